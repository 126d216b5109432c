package nestpool

import (
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
)

// A monitor is what the pool's one timer runs. It enforces time limits, reclaims connections,
// and warns of stalls, leaks and overloads. The pool's lock guards it.
type monitor struct {
	pool     *core
	warnings diagnose.Monitor  // says when each is due
	leaks    []diagnose.Holder // found by the present sweep

	lastRelease    time.Duration // of a loan that was no spare
	lastServed     time.Duration // when a waiter last got a permit, or a connection for one
	lastGotPrimary time.Duration // the same, for a primary permit

	stall       Finding // the last that was warned of
	stallAt     time.Duration
	leakedDepth *diagnose.Depth // the last request that leaks made too deep
	leakedLoan  loan            // one of those leaks

	isOverloaded bool
	movingSince  time.Duration // see beginOverloadLocked
}

// sweep enforces every deadline that has passed, and sets the timer for the next.
func (m *monitor) sweep() {
	p := m.pool
	now := clock.Read()
	p.mu.Lock()
	p.tasks.running++
	defer p.tasks.exit()
	defer p.unlock()
	p.clock.Rang(now)
	p.conns.SetTime(p.clock.Now())

	queued, admitted := p.admission.waiting(), p.admitted.Len()
	p.sites.refill()
	p.locks.lookLocked()
	m.watchOverloadLocked()
	m.watchForStallLocked(false)
	m.expireWaitersLocked()
	p.conns.Deadlines.Sweep()
	p.clock.WakeBy(p.admission.endPacing(p.clock.Now()))
	p.dispatchLocked()
	m.warnOfLeaksLocked()
	p.clock.WakeBy(p.conns.Deadlines.Next())
	if p.admission.waiting() != queued || p.admitted.Len() != admitted {
		p.clock.Tick() // those who moved have new deadlines
	}
}

// poll is how a caller in a synctest bubble waits. It stands in for the timer too.
func (m *monitor) poll() {
	p := m.pool
	time.Sleep(clock.PollInterval)
	p.lock()
	isDue := p.clock.Now() >= p.clock.WakeAt()
	p.unlock()
	if isDue {
		m.sweep()
	}
}

func (m *monitor) setTickLocked() {
	p, o := m.pool, &m.pool.options
	shortest := min(p.conns.Deadlines.ShortestTimeout(), o.AcquireTimeout, o.ThinkTimeout, o.StallThreshold, o.LeakThreshold)
	shortest = min(shortest, effective(o.ClassDefaults.UnusedTimeout, Never))
	for _, class := range o.Classes {
		shortest = min(shortest, effective(class.UnusedTimeout, Never))
	}
	p.clock.SetShortest(shortest)
}

// lentLocked follows the start of each loan.
func (m *monitor) lentLocked(c *conn) {
	if c.grant.isProgress() {
		m.warnings.Moved()
	}
	if o := &m.pool.options; o.watchesHolders && c.grant.use != forProbe {
		c.state.Add(1) // as work, so that it is not reclaimed on its way to the requester
		c.isLeakKnown = false
		m.pool.conns.Deadlines.Remind(&c.Slot, c.lentAt+min(o.ThinkTimeout, o.LeakThreshold))
	}
}

// releasedLocked comes before the end of each loan that somebody has had.
func (m *monitor) releasedLocked(c *conn) {
	now := m.pool.clock.Now()
	if c.wait.wasQueued && c.wait.endedAtDeadline(now) {
		m.cutShortLocked(c)
	}
	if c.grant.isProgress() {
		m.lastRelease = now
		m.warnings.Moved()
	}
}

// checkHolderLocked follows a reminder. It takes c from a holder that has done no work
// for ThinkTimeout, and notes a loan that has passed LeakThreshold.
func (m *monitor) checkHolderLocked(c *conn) {
	p := m.pool
	now, leakAt := p.clock.Now(), m.checkForLeakLocked(c)

	// The state is read first: work that ends after that has changed workedAt.
	state := c.state.Load()
	idleSince := c.lentAt
	if at := clock.Reading(c.workedAt.Load()); at != 0 {
		idleSince = max(idleSince, p.clock.TimeOf(at))
	}
	switch {
	case state&workMask == 0 && now < idleSince+p.options.ThinkTimeout:
		p.conns.Deadlines.Remind(&c.Slot, min(leakAt, idleSince+p.options.ThinkTimeout))
	case state&workMask == 0 && c.state.CompareAndSwap(state, state|reclaimed):
		// Either this wins or StartWork does, so work in progress is never cut off.
		m.reclaimLocked(c)
	default:
		p.conns.Deadlines.Remind(&c.Slot, min(leakAt, now+p.options.ThinkTimeout))
	}
}

// checkForLeakLocked returns when to check c again.
func (m *monitor) checkForLeakLocked(c *conn) time.Duration {
	if c.isLeakKnown {
		return forever
	}
	now := m.pool.clock.Now()
	if at := m.warnings.LeakAt(c.lentAt + m.pool.options.LeakThreshold); now < at {
		return at
	}
	if m.pool.locks.confirmedLocked(c) != "" {
		return now + m.pool.options.LeakThreshold
	}
	c.isLeakKnown = true
	m.leaks = append(m.leaks, c.holder(now))
	return forever
}

func (m *monitor) warnOfLeaksLocked() {
	if m.leaks != nil {
		m.pool.afterUnlock.warn(m.warnings.Leaked(m.pool.clock.Now(), m.leaks))
		m.leaks = nil
	}
}

func (m *monitor) reclaimLocked(c *conn) {
	p := m.pool
	c.closeAfter = 2
	p.afterUnlock.warn(m.warnings.Reclaimed(p.clock.Now(), p.reports.locatedLocked([]*conn{c})[0]))
	held := p.countReleaseLocked(c)
	if timer := p.options.Timers.Hold; timer != nil {
		p.afterUnlock.tell(func() { p.tellTime(timer, held) })
	}
	p.giveBackLocked(c.detachGrant())
	p.conns.Reclaim(&c.Slot)
}

// closeReclaimedLocked runs when the holder lets go.
func (m *monitor) closeReclaimedLocked(c *conn) {
	c.advanceState()
	if m.pool.driver.Abort != nil {
		m.pool.tasks.closeAbortedLocked(c)
	}
}

// warnTooDeepLocked must run on the requester's goroutine, to find its call site.
func (m *monitor) warnTooDeepLocked(r *request) {
	m.examineDepthLocked(r, r.tooDeepAt)
	m.pool.afterUnlock.warn(m.warnings.TooDeep(r.depth))
}

// examineDepthLocked notes what the owner holds, and whether that looks like a leak. It reads the
// stack, so it must run on the requester's goroutine.
func (m *monitor) examineDepthLocked(r *request, level int) {
	p := m.pool
	below := slices.DeleteFunc(p.reports.heldByLocked(r), func(c *conn) bool { return int(c.grant.Level) >= level })
	r.depth = &diagnose.Depth{
		Level: level, Reserved: p.admission.reserved(), Site: goroutine.CallSite(), Held: p.reports.locatedLocked(below),
		IsKeptAlive: r.scope.token == nil && goroutine.IsKeptAlive(),
	}
	if r.depth.IsLeak() {
		m.leakedDepth = r.depth
		m.leakedLoan = loan{conn: below[0], number: below[0].loanNumber()}
	} else if r.depth.IsKeptAlive {
		p.sites.takeAll() // to have evidence the next time
	}
}

// watchForStallLocked is told whether the only waiter has just arrived.
func (m *monitor) watchForStallLocked(isAlone bool) {
	p := m.pool
	if p.waitingLocked() > 0 && p.clock.IsDue(m.warnings.StallAt(p.clock.Now(), p.options.StallThreshold, isAlone)) {
		m.endOverloadLocked()
		m.warnOfStallLocked()
	}
}

func (m *monitor) warnOfStallLocked() {
	p := m.pool
	now, threshold := p.clock.Now(), p.options.StallThreshold
	stall := m.describeStallLocked()
	stall.For = m.warnings.Stalled(now)
	p.clock.WakeBy(m.warnings.StallAt(now, threshold, false))
	if p.options.SkipStackDumps || !m.warnings.WantsDump(now, stall.Holders) {
		m.tellStallLocked(stall, now)
		return
	}
	var all map[int64]goroutine.Entry
	dump := func() error {
		all = goroutine.DumpForWarning(threshold / 2)
		return nil
	}
	p.tasks.spawnLocked("", dump, func(error) {
		p.reports.locateHoldersLocked(all, now)
		if holders := p.reports.holdersLocked(); len(holders) > 0 {
			stall.Holders = holders
		}
		m.tellStallLocked(stall, now)
	})
}

func (m *monitor) tellStallLocked(stall *diagnose.Stall, at time.Duration) {
	stall.LockCycle = m.pool.locks.confirmedLocked(nil)
	m.stall.Kind, m.stall.Advice = stall.Explain()
	m.stallAt = at
	m.pool.afterUnlock.warn(stall.Warning())
}

func (m *monitor) describeStallLocked() *diagnose.Stall {
	p := m.pool
	s := &diagnose.Stall{
		Waiting:      p.waitingLocked(),
		Partitions:   p.admission.describe(),
		Holders:      p.reports.holdersLocked(),
		Spares:       p.spares.describeLocked(),
		SeesWork:     p.counters.seesWork.Load(),
		WorkIsRemote: p.driver.WorkIsRemote,
	}
	if w := p.admitted.First(); w != nil && w.grant.use != forProbe {
		last := p.conns.Dialer.LastDialError(w.conn.Class)
		// A dial that began a moment ago did not cause the stall.
		s.AwaitsServer = last.Err != nil || p.admission.waiting() == 0 || p.clock.Now()-w.since >= p.options.StallThreshold/2
		s.DialError = last.Text
	}
	if w := p.admission.findTooDeep((*waiter).isTooDeepLocked); w != nil {
		s.TooDeep = p.reports.depthLocked(&w.request, w.place.level())
	}
	return s
}
