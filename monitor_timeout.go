package nestpool

import "time"

// This file enforces AcquireTimeout. One that the user has set is exact. The adapters' default
// stands in for a stock pool that has none, so it counts only time in which nothing moves.

// waiterServedLocked follows each permit or connection that goes to a waiter.
func (m *monitor) waiterServedLocked(g grant) {
	if !g.isProgress() {
		return
	}
	now := m.pool.clock.Now()
	m.lastServed = now
	if g.Partition == 0 {
		m.lastGotPrimary = now
	}
	if g.limit != nil && g.Level == 0 {
		g.limit.movedAt = now
	}
}

func (m *monitor) expireWaitersLocked() {
	p := m.pool
	hasWaitedLong := func(w *waiter) bool { return p.clock.IsDue(w.since + p.options.AcquireTimeout) }
	if w := p.oldestWaiterLocked(); w == nil || !hasWaitedLong(w) {
		return
	}
	overdue := p.oldWaitersLocked(hasWaitedLong)
	if p.driver.patientWaits {
		overdue = m.stuckAmongLocked(overdue)
	}
	for _, w := range overdue { // every error describes the pool as it was before any left
		w.err = p.reports.timeoutErrorLocked(w, nil)
	}
	for _, w := range overdue {
		w.failLocked(w.err)
		m.gaveUpLocked(&w.wait)
	}
}

// stuckAmongLocked returns the waiters for which nothing has moved for AcquireTimeout. A wait
// does not run out beside a dial that began in time.
func (m *monitor) stuckAmongLocked(waiters []*waiter) (stuck []*waiter) {
	p := m.pool
	if p.driver.IsDialling != nil && p.driver.IsDialling() {
		m.lastServed, m.lastGotPrimary = p.clock.Now(), p.clock.Now()
	}
	dialStart, isDialling, slowDialAt := p.conns.Dialer.Dialling()
	for _, w := range waiters {
		deadline := max(w.since, slowDialAt, m.lastMoveLocked(w)) + p.options.AcquireTimeout
		if p.clock.IsDue(deadline) && (!isDialling || dialStart >= deadline) {
			stuck = append(stuck, w)
		}
	}
	return stuck
}

// lastMoveLocked returns when another waiter last got something that w could have used.
func (m *monitor) lastMoveLocked(w *waiter) time.Duration {
	switch {
	case w.state == needsConn:
		return max(w.since+w.inQueue, w.conn.LastLoan())
	case m.pool.admission.refuses(w.place.level()):
		return w.since // it can use nothing but its own owner's loan
	case w.place.isHeldBack():
		return w.place.limit.movedAt
	case w.place.level() == 0:
		return m.lastGotPrimary
	}
	return m.lastServed
}

// isOutOfTimeLocked is for a request that has its permit, and whose connection was refused.
func (m *monitor) isOutOfTimeLocked(r *request) bool {
	p := m.pool
	began := r.since
	if p.driver.patientWaits {
		began += r.inQueue
	}
	return p.clock.Now() >= began+p.options.AcquireTimeout
}
