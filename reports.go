package nestpool

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/owner"
)

// reports describe a pool, for Stats and Snapshot here and for errors in errors.go. The pool's
// lock guards them.
type reports struct {
	pool   *core
	survey survey
}

// A survey lets a crowd of requests that time out together share one look at the holders.
type survey struct {
	longest []diagnose.Holder
	doubt   diagnose.Doubt
	holders map[int64]bool // their goroutines
	until   time.Duration
}

// A sighting is where a dump found the goroutine that took a loan.
type sighting struct {
	goroutine.Entry // zero if it had ended
	loan            uint64
}

func (r *reports) statsLocked() Stats {
	p := r.pool
	n, f := &p.counters, p.conns.Figures()
	s := n.Stats
	s.Name, s.Cap = p.options.Name, p.admission.capacity
	s.MinIdle, s.MaxIdle = p.options.MinIdle, f.MaxIdle
	s.Idle, s.InUse = f.Idle, f.InUse
	s.Open, s.PeakOpen = f.Idle+f.InUse, f.PeakOpen
	s.Opening, s.Closing = f.Opening, f.Closing
	s.Dials, s.DialFailures, s.DialTime = f.Dials, f.DialFailures, f.DialTime
	s.WriteOffs = f.WriteOffs
	s.ClassMisses = n.classMisses.Load() // before Acquires, which includes them
	s.TagHits, s.TagMisses = n.tagHits.Load(), n.tagMisses.Load()
	s.Acquires, s.Cancels = n.acquires.Load(), n.cancels.Load()
	s.ClassHits = s.Acquires - s.ClassMisses
	s.Overloaded, s.PassedOver = p.monitor.isOverloaded, p.admission.passedOver()
	s.Waiting, s.Partitions = p.waitingLocked(), r.partitionsLocked()
	s.Saturation = min(1, float64(s.Partitions[0].InUse)/float64(s.Partitions[0].Size))
	if w := p.oldestWaiterLocked(); w != nil {
		s.OldestWaiter = p.clock.Now() - w.since
	}
	for why, count := range f.Closes {
		if count > 0 {
			if s.Closes == nil {
				s.Closes = map[Reason]int64{}
			}
			s.Closes[reasons[why]] = count
		}
	}
	return s
}

func (r *reports) partitionsLocked() []PartitionStats {
	return convert(r.pool.admission.describe(), func(p diagnose.Partition) PartitionStats { return PartitionStats(p) })
}

func (r *reports) snapshotLocked() Snapshot {
	p := r.pool
	return Snapshot{
		Stats:         r.statsLocked(),
		Holders:       exported(r.holdersLocked()),
		Waiters:       r.waitersLocked(),
		Nestings:      convert(p.monitor.warnings.Nestings(), func(n diagnose.Nesting) Nesting { return Nesting(n) }),
		LastDialError: p.conns.Dialer.AnyDialError(),
		Findings:      r.findingsLocked(),
	}
}

func (r *reports) findingsLocked() (findings []Finding) {
	const maxCycles = 5
	p, m := r.pool, &r.pool.monitor
	for _, call := range p.locks.reportedLocked() {
		f := Finding{"lock cycle", call.report.String() + "; " + call.report.Advice()}
		if len(findings) < maxCycles && !slices.Contains(findings, f) {
			findings = append(findings, f)
		}
	}
	isExplained := p.locks.confirmedLocked(nil) != ""
	if m.stall.Kind != "" && !isExplained && m.warnings.IsStalledSince(m.stallAt) && p.waitingLocked() > 0 {
		findings = append(findings, m.stall)
	}
	if m.leakedLoan.isLive() {
		findings = append(findings, Finding{"leak", m.leakedDepth.Advice()})
	}
	return findings
}

// depthLocked describes a request that is too deep, whether or not its goroutine has examined that yet.
func (r *reports) depthLocked(asker *request, level int) *diagnose.Depth {
	if asker.depth != nil && asker.depth.Level == level {
		return asker.depth
	}
	return &diagnose.Depth{Level: level, Reserved: r.pool.admission.reserved(), Site: asker.origin.Site()}
}

// locatedLocked describes loans with every line that is known, the longest first.
func (r *reports) locatedLocked(loans []*conn) []diagnose.Holder {
	return diagnose.Sort(convert(loans, func(c *conn) diagnose.Holder {
		h := c.holder(r.pool.clock.Now())
		h.Site = cmp.Or(c.origin.Site(), c.begin.Site())
		h.Path = c.origin.Path()
		return h
	}))
}

// waitersLocked returns the longest first.
func (r *reports) waitersLocked() []Waiter {
	const maxListed = 100
	inQueue := 0
	waiters := r.pool.oldWaitersLocked(func(w *waiter) bool {
		if w.state == needsPermit {
			inQueue++
		}
		return inQueue <= maxListed
	})
	slices.SortStableFunc(waiters, func(a, b *waiter) int {
		return cmp.Or(cmp.Compare(a.since, b.since), cmp.Compare(a.number, b.number))
	})
	return convert(waiters[:min(len(waiters), maxListed)], func(w *waiter) Waiter {
		return Waiter{
			Class: w.scope.class, Level: w.currentLevel(), Waited: r.pool.clock.Now() - w.since,
			Admitted: w.state == needsConn, Site: r.pool.trackedSite(w.origin),
		}
	})
}

func (c *conn) holder(now time.Duration) diagnose.Holder {
	h := diagnose.Holder{Loan: diagnose.Loan{
		Conn: c.ID(), Class: c.Class().Name, Tag: c.Tag(), Level: int(c.grant.Level),
		Held: now - c.lentAt, Working: c.isWorking(), Site: c.pool.trackedSite(c.origin),
		Owner: owner.Describe(c.grant.owner.ID()), Session: c.pool.locks.sessionLocked(c),
	}}
	if s := c.sighting; s != nil && s.loan == c.loanNumber() {
		h.Blocked = "[" + cmp.Or(s.State, "ended") + "]" + diagnose.AtSite("", s.Site)
		// A goroutine that blocks inside a database call waits for the server or the pool, not for
		// another goroutine.
		waitsForServer := (s.IsInCall || h.Working && c.pool.driver.WorkIsRemote) && !strings.HasPrefix(s.State, "sync.")
		h.WaitsInGo = s.WaitsInGo() && !waitsForServer
		h.IsBusy = s.IsBusy()
	}
	return h
}

// holdersLocked returns the longest first.
func (r *reports) holdersLocked() (holders []diagnose.Holder) {
	atWork := map[int64]bool{} // by goroutine
	for c := range r.pool.lentLocked() {
		if c.isWorking() {
			atWork[c.thread.goroutine] = true
		}
	}
	for c := range r.pool.lentLocked() {
		if c.grant.use != forProbe {
			h := c.holder(r.pool.clock.Now())
			h.WorksOnAnother = atWork[c.thread.goroutine]
			holders = append(holders, h)
		}
	}
	return diagnose.Sort(holders)
}

// locateHoldersLocked takes in a dump, which may be nil, for the loans that began by the given time.
func (r *reports) locateHoldersLocked(all map[int64]goroutine.Entry, by time.Duration) {
	r.survey = survey{}
	for c := range r.pool.lentLocked() {
		if all != nil && c.lentAt <= by {
			c.sighting = &sighting{all[c.thread.goroutine], c.loanNumber()}
		}
	}
}

func (r *reports) surveyLocked() survey {
	const fewHolders, life = 32, 100 * time.Millisecond
	p := r.pool
	if p.clock.Now() >= r.survey.until || p.admission.capacity <= fewHolders {
		holders := r.holdersLocked()
		r.survey = survey{diagnose.Longest(holders), diagnose.Suspect(holders, p.driver.WorkIsRemote), map[int64]bool{}, p.clock.Now() + life}
		for c := range p.lentLocked() {
			r.survey.holders[c.thread.goroutine] = true
		}
	}
	return r.survey
}

// heldByLocked lists what a request's owner and its ancestors hold, as far as anyone would read.
func (r *reports) heldByLocked(asker *request) (held []*conn) {
	for item := range r.pool.admission.loans(&asker.ancestors) {
		held = append(held, item.(*conn))
		if len(held) == 2*maxPartitions {
			break
		}
	}
	return held
}

func (r *reports) nestedInLocked(asker *request) []diagnose.Holder {
	now := r.pool.clock.Now()
	return diagnose.Sort(convert(r.heldByLocked(asker), func(c *conn) diagnose.Holder { return c.holder(now) }))
}

// outerOriginLocked returns where the deepest of those was taken. It is nil if the owner has a permit,
// but no connection yet.
func (r *reports) outerOriginLocked(asker *request) *goroutine.Origin {
	held := r.heldByLocked(asker)
	if len(held) == 0 {
		return nil
	}
	return slices.MaxFunc(held, func(a, b *conn) int { return cmp.Compare(a.grant.Level, b.grant.Level) }).origin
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
