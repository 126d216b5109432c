package nestpool

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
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

	// Saturation is the share of the primary permits that are out, from 0 to 1. At 1, a request
	// that is not nested has to wait.
	Saturation float64

	// Overloaded says that connections change hands, but so slowly that callers give up.
	// After the last caller has given up, it stays set for twenty times as long as such callers
	// waited, and for at least a second.
	Overloaded bool

	Acquires      int64 // that succeeded
	Waits         int64 // requests that had to wait for more than a ping, whatever came of it
	FailedWaits   int64 // those of them that got no connection
	Timeouts      int64 // AcquireTimeout or a context's deadline ended the wait
	Cancels       int64 // the context was cancelled, or had ended before the call
	QueueFull     int64 // requests refused by MaxWaiting
	ConnectErrors int64 // requests that failed because no connection could be opened, or pass the driver's hooks
	TooDeepErrors int64 // requests refused with ErrTooDeep
	LockCycles    int64 // calls that failed with ErrLockCycle
	Purges        int64 // started by a fatal error
	TooDeep       int64 // requests deeper than the last partition
	Ownerless     int64 // requests with no owner, whose nesting the pool cannot see
	Rescues       int64 // requests that were lent a spare
	PassedOver    int64 // permits that went past the oldest first request, under overload
	DeepestLevel  int   // at which a connection was lent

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

	// HoldTime adds up the loans that have ended. Unless TrackCallers, OnRelease or Timers.Hold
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
	Findings      []Finding // what is wrong, as far as the pool has warned of it
}

// A Finding is a stall or a lock cycle that still lasts, or a leak that has made requests too deep.
type Finding struct {
	Kind   string // as in the warning, such as "leak" or "lock cycle"
	Advice string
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

	Owner   string // such as "goroutine 7" or "token 12", or "" if it has none
	Session int64  // the server's id for the connection, such as its pid in pg_stat_activity, or 0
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

// Stats returns the pool's figures, all taken at one moment.
func (p *Pool[T]) Stats() Stats {
	p.core.lock()
	defer p.core.unlock()
	return p.core.reports.statsLocked()
}

// Snapshot returns the pool's figures, holders and waiters, all taken at one moment.
func (p *Pool[T]) Snapshot() Snapshot {
	p.core.lock()
	defer p.core.unlock()
	return p.core.reports.snapshotLocked()
}

// counters count each thing once, where it is final. The pool's lock guards all but the atomic ones.
type counters struct {
	Stats // only the figures that no other part keeps

	lastWaiter  int64
	lastPurge   time.Duration
	transitions int64
	queued      int64 // requests that have waited for a permit
	queuedTime  time.Duration

	acquires, servedWaits, servedWaitTime    atomic.Int64
	cancels, classMisses, tagHits, tagMisses atomic.Int64
	seesWork                                 atomic.Bool // holders call StartWork
}

// isCounted is false for the pool's own request, by which it asks the server about locks.
func (r *request) isCounted() bool { return r.mode != adapter.Probe }

// countRequestLocked comes as a request is made, so that one which hangs is counted too.
func (p *core) countRequestLocked(r *request) {
	if r.level > 0 && p.options.TrackCallers {
		r.outer = p.reports.outerOriginLocked(r)
	}
	if r.mode != adapter.IfIdle {
		p.countOwnerLocked(r)
	}
}

// countLate is for a request that would not have counted had it found nothing idle.
func (p *core) countLate(r *request) {
	if r.thread.goroutine != 0 && (r.ancestors.Holder() == 0 || r.outer != nil) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.countOwnerLocked(r)
	}
}

func (p *core) countOwnerLocked(r *request) {
	if r.ancestors.Holder() == 0 {
		p.counters.Ownerless++
	} else if r.outer.Site() != "" {
		p.monitor.warnings.Nested(r.outer.Site(), r.origin.Site())
	}
}

// countReleaseLocked is for a loan that is about to end, and that somebody has had. It returns
// the time for Timers.Hold.
func (p *core) countReleaseLocked(c *conn) (held time.Duration) {
	if c.grant.use == forProbe {
		return untimed
	}
	held = p.clock.Now() - c.lentAt
	p.counters.HoldTime += held
	p.monitor.releasedLocked(c)
	if !c.isObserved {
		return untimed
	}
	if p.options.OnRelease != nil {
		p.tellReleaseLocked(c, held)
	}
	return held
}

func (n *counters) countAcquire(c *conn, r *request) {
	n.acquires.Add(1)
	if r.hasWaited {
		n.servedWaits.Add(1)
		n.servedWaitTime.Add(int64(r.waited))
	}
	if c.isNew {
		n.classMisses.Add(1)
	}
	switch {
	case r.scope.tag == "":
	case c.hadTag:
		n.tagHits.Add(1)
	default:
		n.tagMisses.Add(1)
	}
}

// cancelled answers a request whose context had ended before it was made.
func (n *counters) cancelled(ctx context.Context) error {
	n.cancels.Add(1)
	return ctx.Err()
}

// countPurge is for a fatal error of a connection that was opened at the given time. A server ends
// its sessions one by one, so one may pass its check and then die of the same outage.
func (n *counters) countPurge(born, now time.Duration) {
	isSameOutage := n.Purges > 0 && born < n.lastPurge && now-n.lastPurge < time.Second
	if !isSameOutage {
		n.Purges++
		n.lastPurge = now
	}
}

func (n *counters) countWait(r *request) {
	if !r.hasWaited && r.isCounted() {
		r.hasWaited = true
		n.Waits++
	}
}

func (n *counters) countFailure(r *request, waited time.Duration) {
	if r.hasWaited {
		n.FailedWaits++
		n.FailedWaitTime += waited
	}
}
