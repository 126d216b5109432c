package nestpool

import (
	"context"
	"time"
)

// maxFreshRejections bounds the dials that a hook which refuses everything can cause.
const maxFreshRejections = 3

// borrowPrepared is borrow for a connection that must first pass the driver's
// hooks. The request keeps its permit while it tries others.
func (p *engine) borrowPrepared(ctx context.Context, try bool) (loan, error) {
	since := time.Since(p.epoch)
	l, err := p.borrow(ctx, try)
	for fresh := 0; err == nil; {
		rejection := l.prepare(ctx)
		if rejection == nil {
			return l, nil
		}
		done := ctx.Done()
		p.lock()
		c := l.conn
		if !l.isLive() {
			p.unlock()
			l.end(ReasonDiscarded)
			return loan{}, rejection
		}
		fresh += one(c.uses == 1 && c.born >= since)
		p.counters.Acquires--
		r := p.newRequestLocked(ctx, done, c.class, try)
		r.class.refs++
		r.since, r.seat, c.seat = since, c.seat, seat{} // its arrival of 0 keeps it ahead of the rest
		p.admitted.pushBack(&r.waiting, r)
		c.endLease()
		p.destroyLocked(c, ReasonCheckFailed)
		switch {
		case p.closed:
			p.failLocked(r, ErrClosed)
		case isDone(done):
			p.failLocked(r, errLeft)
		case fresh == maxFreshRejections || p.clock.now >= since+p.options.AcquireTimeout:
			p.failLocked(r, p.causeErrorLocked(r.class, "the driver refused every connection that was tried", rejection))
		default:
			p.seekLocked(r)
		}
		l, err = p.waitAndUnlock(r)
	}
	return loan{}, err
}

// prepare runs the hooks. If they do not return, the loan ends.
func (l loan) prepare(ctx context.Context) error {
	if err := l.startWork(); err != nil {
		return err
	}
	returned := false
	defer func() {
		if !returned {
			l.end(ReasonDiscarded)
		}
	}()
	err := l.conn.pool.driver.BeforeLend(ctx, l.conn.value)
	returned = true
	l.endWork()
	return err
}

func one(b bool) int {
	if b {
		return 1
	}
	return 0
}
