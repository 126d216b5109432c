package nestpool

import (
	"context"
	"time"
)

// This file enforces AcquireTimeout. One that the user has set is exact. The adapters' default
// stands in for a stock pool that has none, so it counts only time in which nothing moves.

// noteQueueMovedLocked follows each permit or connection that goes to a waiter.
func (p *core) noteQueueMovedLocked(s seat) {
	if s.isSpare() {
		return
	}
	p.ledger.queueMovedAt = p.clock.Now()
	if s.quota != nil {
		s.quota.movedAt = p.clock.Now()
	}
}

func (p *core) expireRequestsLocked() {
	hasWaitedLong := func(r *request) bool { return p.clock.IsDue(r.since + p.options.AcquireTimeout) }
	if r := p.oldestWaiterLocked(); r == nil || !hasWaitedLong(r) {
		return
	}
	overdue := p.waitersLocked(hasWaitedLong)
	if p.driver.patientWaits {
		overdue = p.stuckAmongLocked(overdue)
	}
	for _, r := range overdue { // every error describes the pool as it was before any left
		r.err = p.timeoutErrorLocked(r, nil)
	}
	for _, r := range overdue {
		p.failLocked(r, r.err)
		p.gaveUpLocked(&r.wait)
	}
}

// stuckAmongLocked returns the waiters for which nothing has moved for AcquireTimeout. A wait
// does not run out beside a dial that began in time.
func (p *core) stuckAmongLocked(waiters []*request) (stuck []*request) {
	if p.driver.IsDialling != nil && p.driver.IsDialling() {
		p.ledger.queueMovedAt = p.clock.Now()
	}
	dialStart, isDialling, slowDialAt := p.stock.Dialling()
	for _, r := range waiters {
		deadline := max(r.since, slowDialAt, p.lastMoveLocked(r)) + p.options.AcquireTimeout
		if p.clock.IsDue(deadline) && (!isDialling || dialStart >= deadline) {
			stuck = append(stuck, r)
		}
	}
	return stuck
}

// lastMoveLocked returns when the line that r stands in last moved.
func (p *core) lastMoveLocked(r *request) time.Duration {
	switch {
	case r.order != nil:
		return max(r.since+r.inQueue, r.order.LastLoan())
	case r.ticket.Level() == 0 && r.seat.quota.inLine().IsFull():
		return r.seat.quota.movedAt
	}
	return p.ledger.queueMovedAt
}

// isOutOfTimeLocked is for a request that has its permit, and whose connection was refused.
func (p *core) isOutOfTimeLocked(c *claim) bool {
	began := c.since
	if p.driver.patientWaits {
		began += c.inQueue
	}
	return p.clock.Now() >= began+p.options.AcquireTimeout
}

// limitOf returns the longest that a request which began a moment ago will wait.
func (p *core) limitOf(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return min(time.Until(deadline), p.options.AcquireTimeout)
	}
	return p.options.AcquireTimeout
}

// promptly is how soon an adapter's caller hears of a server that refuses connections. On a
// stock pool it would hear at once.
const promptly = 100 * time.Millisecond

// hurryDial shortens the pause between failing dials, so that r has time left for a fallback.
func (p *core) hurryDial(r *request) {
	within := p.limitOf(r.ctx) / 4
	if p.driver.Patient {
		within = min(within, promptly)
	}
	p.change(func() {
		if r.order != nil {
			p.stock.Hurry(&r.order.Order, within)
		}
	})
}
