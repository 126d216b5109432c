package nestpool

import (
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/spare"
)

// This file lends the spares, which finish nesting that the pool cannot see. A spare is
// one more primary permit, lent on conditions. Its holder keeps its true level and nobody
// new touches the reserve, so the proof in partition.go holds whoever is picked.
//
// A spare should change nothing for a program that would have finished without it. So a pause
// only lends a connection that is ready, and all that costs more waits for a stall.

// The spares' numbers among the partitions.
const (
	statementSpare = maxPartitions + iota // for single statements, first come first served
	evidenceSpare                         // for a waiter that a holder seems to wait for
	maxSpares      = 2
)

// isProgress is false for a spare and a probe, whose loans must not hide a stall.
func (g grant) isProgress() bool { return g.Partition < statementSpare && g.use != forProbe }

type candidate = spare.Candidate[*waiter]

// A spareNote is what is known of a waiter that may get a spare.
type spareNote struct {
	candidate    // filled in by register
	isRegistered bool
	isStatement  bool
}

// isRegistering is true from when a waiter is woken to register until it has. n may be nil.
func (n *spareNote) isRegistering() bool { return n != nil && !n.isRegistered }

// spares acts on a spare.Policy. The pool's lock guards all but wantsParents.
type spares struct {
	pool       *core
	policy     spare.Policy[*waiter]
	isWatching bool    // it has to hear of changes even if nobody waits
	dialsFor   *waiter // whose context values the last dial for a spare has had

	rows    []*openRows      // that may be moved
	readers map[owner.ID]int // how many moved rows each has open

	holders      []spare.Holder // only to reuse its memory
	nextSurvey   time.Duration
	dumpWantedAt clock.Reading
	isDumping    bool
	cannotDump   bool

	wantsParents atomic.Bool // there is a stall, and a spare goes by evidence
}

// sizes returns those of the two partitions. A pool that knows of no single statements lends all
// its spares by evidence.
func (s *spares) sizes(count int) [maxSpares]int {
	if !s.pool.driver.HasStatements || count == 0 {
		return [maxSpares]int{0, count}
	}
	return [maxSpares]int{1, count - 1}
}

// countLocked returns how many the pool has now, which a hard total may have lowered.
func (s *spares) countLocked() int {
	return s.pool.admission.size(statementSpare) + s.pool.admission.size(evidenceSpare)
}

func (s *spares) describeLocked() diagnose.Spares {
	return diagnose.Spares{Wanted: s.pool.options.Spare, Had: s.countLocked()}
}

// lendLocked is called when no waiter can have a permit. It reports whether it lent a spare.
func (s *spares) lendLocked() bool {
	if !s.watchLocked() {
		return false
	}
	s.passOnFailedDialLocked()
	statement := s.policy.Statement(s.mayHaveLocked)
	if statement != nil && s.pool.admission.hasFree(statementSpare) {
		return s.lendToLocked(statement.Request, statementSpare)
	}
	if s.pool.admission.hasFree(evidenceSpare) {
		if c := s.byEvidenceLocked(); c != nil {
			return s.lendToLocked(c.Request, evidenceSpare)
		}
	}
	s.moveRowsLocked(statement != nil)
	return false
}

// watchLocked brings the policy up to date, and reports whether a spare may be lent now.
func (s *spares) watchLocked() (mayLend bool) {
	p := s.pool
	a, now := &p.admission, p.clock.Now()
	if a.waiting() == 0 {
		s.policy.Rest()
	} else {
		if s.policy.Look(now, a.primaryReturns, s.hasIdleHolderLocked) {
			s.cannotDump = p.options.SkipStackDumps
			for w := range a.waiters() {
				s.askToRegisterLocked(w)
			}
		}
		p.clock.WakeBy(s.policy.NextLook(now))
	}
	isStalled := !p.clock.IsDue(s.policy.StalledUntil())
	s.isWatching = isStalled || a.waiting() > 0
	wantsParents := isStalled && a.size(evidenceSpare) > 0
	if wantsParents != s.wantsParents.Load() {
		s.wantsParents.Store(wantsParents)
	}
	// A primary of one often keeps writers apart, so a pause is not reason enough for a second.
	return s.policy.Len() > 0 && (isStalled || s.policy.IsOpen(now) && a.size(0) > 1)
}

func (s *spares) hasIdleHolderLocked() bool {
	for c := range s.pool.lentLocked() {
		if !s.pool.driver.WorkIsRemote || !c.isWorking() {
			return true
		}
	}
	return false
}

// lendToLocked leaves w in the queue until a connection is ready. So w loses nothing if
// the dial fails, or if a primary permit comes back first.
func (s *spares) lendToLocked(w *waiter, partition int) (lent bool) {
	p := s.pool
	want := w.want()
	if w.mode != adapter.Fresh && !p.conns.Dialer.Prefill(w.ctx, p.keyOf(w.scope.class, 0), &want) {
		s.dialsFor = w
		return false
	}
	if partition == evidenceSpare {
		s.policy.Helped(p.clock.Now())
	}
	p.counters.Rescues++
	w.leaveQueueLocked()
	g := p.admission.admitTo(w, partition)
	if w.spare.isStatement {
		g.use = forStatement
	}
	w.admittedLocked(g)
	return true
}

// passOnFailedDialLocked sends a candidate whose dial has failed to the back, since its own
// context values may be the cause.
func (s *spares) passOnFailedDialLocked() {
	if w := s.dialsFor; w != nil && !s.canConnectLocked(w) {
		s.forgetLocked(w)
		s.addCandidateLocked(w)
	}
}

func (s *spares) canConnectLocked(w *waiter) bool {
	return s.pool.conns.Dialer.MayPrefill(s.pool.keyOf(w.scope.class, 0))
}

func (s *spares) mayHaveLocked(c *candidate) bool {
	w := c.Request
	isHeldBack := w.place.isHeldBack() && !c.HasRows
	return !isHeldBack && !s.pool.admission.refuses(w.place.level()) && s.canConnectLocked(w)
}

// favouriteLocked returns the first request that should get the next primary permit, or nil.
// Fresh requests would otherwise take each one, and then wait for their own children.
func (s *spares) favouriteLocked() *waiter {
	if s.policy.Len() == 0 || !s.pool.admission.isPrimaryOpen() {
		return nil
	}
	mayHavePrimary := func(c *candidate) bool { return c.Request.place.level() == 0 && !c.Request.place.isHeldBack() }
	c := s.policy.Reader(mayHavePrimary)
	if now := s.pool.clock.Now(); c == nil && s.policy.IsOpen(now) && now >= s.nextSurvey {
		c = s.policy.Best(s.surveyLocked(), mayHavePrimary)
	}
	if c == nil {
		return nil
	}
	return c.Request
}

// askToRegisterLocked wakes a waiter, since only its own goroutine can find out what it is.
func (s *spares) askToRegisterLocked(w *waiter) {
	if w.spare == nil && (s.policy.IsOpen(s.pool.clock.Now()) || s.isReaderLocked(&w.ancestors)) {
		w.spare = new(spareNote)
		s.policy.Expect(1)
		w.signal.SetEarly(true)
		s.pool.afterUnlock.wake(w)
	}
}

// register makes w a candidate. It runs on w's goroutine, and reports whether w is done by then.
func (s *spares) register(w *waiter) (isDone bool) {
	p := s.pool
	c := candidate{Request: w}
	timeLeft := p.timeLeft(w.ctx)
	isStatement := w.mode == adapter.Statement || p.driver.IsStatement != nil && p.driver.IsStatement()
	if p.options.Spare == maxSpares || !p.driver.HasStatements {
		c.HoldsElsewhere = openPools.holdsElsewhere(p, w.scope)
		c.Path = goroutine.Path()
		c.Parent = goroutine.Parent()
	}

	p.lock()
	s.policy.Expect(-1)
	c.Goroutine = w.thread.goroutine
	c.Limit = min(timeLeft+p.clock.Now()-w.since, p.options.AcquireTimeout)
	*w.spare = spareNote{candidate: c, isRegistered: true, isStatement: isStatement && !w.ancestors.HasFirstUser()}
	w.signal.SetEarly(false)
	w.thread.parent = c.Parent
	switch {
	case w.state == needsPermit:
		s.addCandidateLocked(w)
	case w.state == done && w.err == nil:
		w.loan.conn.thread.parent = c.Parent
	}
	isDone = w.state == done
	p.dispatchLocked()
	p.unlockAndRun(false)
	return isDone
}

// addCandidateLocked lets a reader have the first spare for anything if there is no second,
// or if the gap that its rows have left has made it too deep.
func (s *spares) addCandidateLocked(w *waiter) {
	a, c := &s.pool.admission, &w.spare.candidate
	needsFirstSpare := a.size(evidenceSpare) == 0 || a.isTooDeep(w.place.level())
	c.HasRows = c.HasRows || s.isReaderLocked(&w.ancestors)
	c.IsStatement = w.spare.isStatement || c.HasRows && needsFirstSpare
	s.policy.Add(c)
}

// forgetLocked is for a waiter that is in the queue, and may or may not be a candidate.
func (s *spares) forgetLocked(w *waiter) {
	if w.spare != nil && w.spare.isRegistered {
		s.policy.Remove(&w.spare.candidate)
	}
	if s.dialsFor == w {
		s.dialsFor = nil
	}
}

// gaveUpLocked is for a waiter that is about to fail in the queue.
func (s *spares) gaveUpLocked(w *waiter) {
	now := s.pool.clock.Now()
	s.policy.GaveUp(now, now-w.since)
}
