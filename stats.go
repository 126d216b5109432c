package nestpool

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/diagnose"
)

// Stats are a pool's figures at one moment. Counts and times of type int64 and
// time.Duration run from the pool's creation.
type Stats struct {
	Name string
	Cap  int // the most connections that may exist, opening and closing ones included

	MinIdle, MaxIdle int // the limits on idle connections

	Open     int // Idle + InUse
	Idle     int
	InUse    int
	Opening  int
	Closing  int
	PeakOpen int

	Waiting      int              // requests waiting for a permit or a connection
	OldestWaiter time.Duration    // how long the first of them has waited
	Partitions   []PartitionStats // the primary, then the reserved ones

	// Overloaded says that connections change hands, but so slowly that callers give up.
	// It stays set for twenty times their wait after the last did, and at least a second.
	Overloaded bool

	Acquires     int64 // that succeeded
	Waits        int64 // requests that had to wait for more than a ping, whatever came of it
	FailedWaits  int64 // those of them that got no connection
	Timeouts     int64 // AcquireTimeout or a context's deadline ended the wait
	Cancels      int64 // the context was cancelled, or had ended before the call
	QueueFull    int64 // requests refused by MaxWaiting
	Purges       int64 // started by a fatal error
	TooDeep      int64 // requests deeper than the last partition
	Ownerless    int64 // requests with no owner, whose nesting the pool cannot see
	Rescues      int64 // requests that were lent a spare
	PassedOver   int64 // permits that went past the oldest first request, under overload
	DeepestLevel int   // at which a connection was lent

	Shares      int64 // further handles on a unit's connection, which Acquires leaves out
	ClassHits   int64 // acquires served by a connection that their class already had
	ClassMisses int64 // acquires served by one that had just been opened
	TagHits     int64 // requests for a tag that got a connection which had it
	TagMisses   int64

	Dials        int64
	DialFailures int64
	WriteOffs    int64 // slots that were freed though a hook had not returned
	Closes       map[Reason]int64

	WaitTime       time.Duration
	FailedWaitTime time.Duration // the part of WaitTime that ended without a connection
	DialTime       time.Duration

	// HoldTime adds up the loans that have ended. Unless TrackCallers or OnRelease
	// is set, a release does not read the clock, and each may be up to 100 ms off.
	HoldTime time.Duration
}

// PartitionStats count one partition's permits.
type PartitionStats struct {
	Size  int
	InUse int
	Peak  int

	// Waiting counts the requests at this level that have no permit yet. Those
	// that are too deep count toward the last partition.
	Waiting int
}

// A Snapshot is a pool's state at one moment.
type Snapshot struct {
	Stats         Stats
	Holders       []Holder  // the longest first
	Waiters       []Waiter  // the longest first, and at most 100
	Nestings      []Nesting // the commonest first; only with TrackCallers
	LastDialError string    // of a class whose last dial failed, or ""
}

// A Holder is one loan.
type Holder struct {
	Conn       int64 // as in Transition
	Class, Tag string
	Level      int
	Held       time.Duration
	Working    bool   // between StartWork and EndWork
	Site       string // "file:line" of the acquire; only with TrackCallers

	// Blocked says where the last stall warning found the goroutine that took this
	// loan, as in "[sync.Mutex.Lock] at cart.go:88", or is "".
	Blocked string
}

// A Waiter is a request that has no connection yet.
type Waiter struct {
	Class    string
	Level    int
	Waited   time.Duration
	Admitted bool   // it has a permit, and waits for a dial or a check
	Site     string // only with TrackCallers
}

// A Nesting counts the requests made at Inner while their owner, or an ancestor,
// held a connection taken at Outer. A pool keeps the first 1,000 such pairs.
type Nesting struct {
	Outer, Inner string
	Count        int64
}

// A ledger counts each thing once, where it is final. Its Stats has only the figures
// that no other part keeps.
type ledger struct {
	acquires, servedWaits, servedWaitTime atomic.Int64 // the shortcut counts in Stats.Acquires, under the lock

	lastRequest  int64
	queued       int64 // requests that have waited for a permit
	queuedTime   time.Duration
	lastRelease  time.Duration
	movingSince  time.Duration // see beginOverloadLocked
	queueMovedAt time.Duration // see noteQueueMovedLocked
	Stats

	cancels, classMisses, tagHits, tagMisses atomic.Int64
	seesWork                                 atomic.Bool // holders call StartWork

	transitions int64
	leaks       []diagnose.Holder // found by the present sweep
	survey      survey
}

func (l *ledger) accepted(c *conn, asked *claim) {
	l.acquires.Add(1)
	if asked.hasWaited {
		l.servedWaits.Add(1)
		l.servedWaitTime.Add(int64(asked.waited))
	}
	if c.isNew {
		l.classMisses.Add(1)
	}
	if tag := asked.scope.tag; tag != "" && c.hadTag {
		l.tagHits.Add(1)
	} else if tag != "" {
		l.tagMisses.Add(1)
	}
}

// cancelled answers a request whose context had ended before it was made.
func (l *ledger) cancelled(ctx context.Context) error {
	l.cancels.Add(1)
	return ctx.Err()
}

func (l *ledger) beganToWait(r *request) {
	r.isQueued = r.ticket.IsWaiting()
	if r.isQueued {
		l.queued++
	}
	if r.isQueued || r.order.HasWaited() {
		l.countWait(&r.claim)
	}
}

func (l *ledger) countWait(c *claim) {
	if !c.hasWaited {
		c.hasWaited = true
		l.Waits++
	}
}

func (l *ledger) failed(c *claim, now time.Duration) {
	if c.hasWaited {
		l.FailedWaits++
		l.FailedWaitTime += now - c.since
	}
}

func (l *ledger) leftQueue(r *request) {
	if r.isQueued {
		l.queuedTime += r.inQueue
	}
}

// Stats returns the pool's figures, all taken at one moment.
func (p *Pool[T]) Stats() Stats {
	p.core.lock()
	defer p.core.unlock()
	return p.core.statsLocked()
}

func (p *core) statsLocked() Stats {
	l, f := &p.ledger, p.stock.Figures()
	s := l.Stats
	s.Name, s.Cap, s.MinIdle, s.MaxIdle = p.options.Name, p.gate.capacity, p.options.MinIdle, f.MaxIdle
	s.Open, s.Idle, s.InUse, s.Opening, s.Closing, s.PeakOpen = f.Idle+f.InUse, f.Idle, f.InUse, f.Opening, f.Closing, f.PeakOpen
	s.Dials, s.DialFailures, s.WriteOffs, s.DialTime = f.Dials, f.DialFailures, f.WriteOffs, f.DialTime
	s.ClassMisses, s.TagHits, s.TagMisses, s.Cancels = l.classMisses.Load(), l.tagHits.Load(), l.tagMisses.Load(), l.cancels.Load()
	s.Acquires += l.acquires.Load()
	s.PassedOver = p.gate.queue.PassedOver()
	s.ClassHits = s.Acquires - s.ClassMisses
	s.Waiting, s.Partitions = p.waitingLocked(), p.gate.stats()
	if r := p.oldestWaiterLocked(); r != nil {
		s.OldestWaiter = p.clock.Now() - r.since
	}
	for why, n := range f.Closes {
		if n > 0 {
			if s.Closes == nil {
				s.Closes = map[Reason]int64{}
			}
			s.Closes[reasons[why]] = n
		}
	}
	return s
}

func (g *gate) describe() []diagnose.Partition {
	shown := g.count
	for k, part := range g.partitions[:maxPartitions] {
		if part.out > 0 {
			shown = max(shown, k+1) // it may have been removed, and be draining
		}
	}
	parts := make([]diagnose.Partition, shown)
	for k, part := range g.partitions[:shown] {
		parts[k] = diagnose.Partition{Size: part.size, InUse: part.out, Peak: part.peak}
	}
	parts[0].Waiting = g.queue.Len() // with those that a class's maximum holds back
	for level := 1; level <= g.count; level++ {
		parts[0].Waiting -= g.queue.WaitingAt(level)
		parts[min(level, g.count-1)].Waiting += g.queue.WaitingAt(level)
	}
	return parts
}

func (g *gate) stats() []PartitionStats {
	return convert(g.describe(), func(p diagnose.Partition) PartitionStats { return PartitionStats(p) })
}

func convert[A, B any](from []A, f func(A) B) []B {
	to := slices.Grow([]B(nil), len(from))
	for _, a := range from {
		to = append(to, f(a))
	}
	return to
}

func exported(holders []diagnose.Holder) []Holder {
	return convert(holders, func(h diagnose.Holder) Holder { return Holder(h.Loan) })
}

// Snapshot returns the pool's figures, holders and waiters, all taken at one moment.
func (p *Pool[T]) Snapshot() Snapshot { return p.core.snapshot() }

func (p *core) snapshot() Snapshot {
	const maxListed = 100
	p.lock()
	defer p.unlock()
	listed := 0
	waiters := p.waitersLocked(func(r *request) bool {
		if r.order == nil {
			listed++
		}
		return listed <= maxListed
	})
	slices.SortStableFunc(waiters, func(a, b *request) int { return cmp.Or(cmp.Compare(a.since, b.since), cmp.Compare(a.number, b.number)) })
	return Snapshot{
		Stats:   p.statsLocked(),
		Holders: exported(p.holdersLocked()),
		Waiters: convert(waiters[:min(len(waiters), maxListed)], func(r *request) Waiter {
			return Waiter{r.scope.class, r.currentLevel(), p.clock.Now() - r.since, r.order != nil, r.site}
		}),
		Nestings:      convert(p.monitor.Nestings(), func(n diagnose.Nesting) Nesting { return Nesting(n) }),
		LastDialError: p.stock.AnyDialError(),
	}
}

// waitersLocked returns the requests that are chosen, which must be the older ones.
func (p *core) waitersLocked(chosen func(*request) bool) []*request {
	found := p.ordered.Front(nil, chosen)
	for r := range p.gate.queue.All() {
		if !chosen(r) {
			break
		}
		found = append(found, r)
	}
	return found
}

func (p *core) oldestWaiterLocked() *request {
	oldest := p.ordered.First()
	for r := range p.gate.queue.All() {
		if oldest == nil || r.since < oldest.since {
			oldest = r
		}
		break
	}
	return oldest
}

// currentLevel is the level at which r waits, or was admitted.
func (r *request) currentLevel() int {
	if r.ticket.IsWaiting() {
		return r.ticket.Level()
	}
	return int(r.seat.Level)
}

func (c *conn) holder(now time.Duration) diagnose.Holder {
	h := diagnose.Holder{Loan: diagnose.Loan{
		Conn: c.ID(), Class: c.Class().Name, Tag: c.Tag(), Level: int(c.seat.Level),
		Held: now - c.lentAt, Working: c.lease.Load()&workMask > 0, Site: c.site,
	}}
	if s := c.sighting; s != nil && s.loan == c.lease.Load()&^workMask {
		h.Blocked = "[" + cmp.Or(s.State, "ended") + "]" + diagnose.AtSite("", s.Site)
		// A driver at work may wait in a select, but for the server.
		h.WaitsInGo = s.WaitsInGo() && (!h.Working || !c.pool.driver.WorkIsRemote || strings.HasPrefix(s.State, "sync."))
	}
	return h
}

// holdersLocked returns the longest first.
func (p *core) holdersLocked() (holders []diagnose.Holder) {
	for slot := range p.stock.Slots() {
		if slot.IsLent() {
			holders = append(holders, connOf(slot).holder(p.clock.Now()))
		}
	}
	return diagnose.Sort(holders)
}

// A survey lets a crowd of requests that time out together share one look at the holders.
type survey struct {
	longest []diagnose.Holder
	doubt   diagnose.Doubt
	until   time.Duration
}

func (p *core) surveyHoldersLocked() survey {
	const fewHolders, life = 32, 100 * time.Millisecond
	if s := &p.ledger.survey; p.clock.Now() >= s.until || p.gate.capacity <= fewHolders {
		holders := p.holdersLocked()
		*s = survey{diagnose.Longest(holders), diagnose.Suspect(holders, p.driver.WorkIsRemote), p.clock.Now() + life}
	}
	return p.ledger.survey
}

// nestedInLocked lists what c's owner and its ancestors hold, as far as anyone would read.
func (p *core) nestedInLocked(c *claim) []Holder {
	var holders []diagnose.Holder
	for held := range p.gate.owners.Loans(&c.lineage) {
		holders = append(holders, held.(*conn).holder(p.clock.Now()))
		if len(holders) == 2*maxPartitions {
			break
		}
	}
	return exported(diagnose.Sort(holders))
}

func (p *core) countNestingLocked(c *claim) {
	var outer *conn // stays nil if the owner has a permit, but no connection yet
	seen := 0
	for held := range p.gate.owners.Loans(&c.lineage) {
		if held := held.(*conn); outer == nil || held.seat.Level > outer.seat.Level {
			outer = held
		}
		seen++
		if seen == 2*maxPartitions {
			break
		}
	}
	if outer != nil {
		p.monitor.Nested(outer.site, c.site)
	}
}
