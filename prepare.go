package nestpool

import (
	"errors"

	"github.com/nestpool/nestpool/internal/adapter"
)

// maxFreshRejections bounds the dials that a hook which refuses everything can cause.
const maxFreshRejections = 3

// prepare has a loan pass the driver's hooks. If it fails them, the request
// keeps its permit while it tries other connections.
func (p *engine) prepare(asked *claim, l loan) (_ loan, err error) {
	for fresh := 0; err == nil; {
		rejection := l.runHooks(asked)
		if rejection == nil {
			return l, nil
		}
		p.lock()
		c := l.conn
		if !l.isLive() {
			p.unlock()
			l.end(ReasonDiscarded)
			return loan{}, rejection
		}
		fresh += one(c.uses == 1 && c.born >= c.askedAt)
		p.uncountLocked(c)
		// The retry counts the whole wait afresh.
		p.tally.waits -= int64(one(c.waitedFor))
		if c.waitedFor {
			p.tally.waitTime -= c.lentAt - c.askedAt
		}
		if asked.number == 0 {
			p.lastClaim++
			asked.number = p.lastClaim
		}
		r := p.newRequestLocked(asked, c.class)
		r.class.refs++
		r.since, r.seat, c.seat = c.askedAt, c.seat, seat{} // its arrival of 0 keeps it ahead of the rest
		r.admitted = true
		p.admitted.pushBack(&r.waiting, r)
		c.endLease()
		c.stuck = errors.Is(rejection, adapter.ErrStuck)
		if errors.Is(rejection, adapter.ErrOverdue) && p.driver.Ping != nil {
			p.suspectLocked(c.class.name)
		}
		p.destroyLocked(c, ReasonCheckFailed)
		switch {
		case p.closed:
			p.failLocked(r, ErrClosed)
		case isDone(asked.done):
			p.failLocked(r, errLeft)
		case fresh == maxFreshRejections || p.clock.now >= r.since+p.options.AcquireTimeout:
			p.failLocked(r, p.causeErrorLocked(r.class, "the driver refused every connection that was tried", rejection))
		default:
			p.seekLocked(r)
		}
		l, err = p.waitAndUnlock(r)
	}
	return loan{}, err
}

// runHooks ends the loan if they do not return.
func (l loan) runHooks(asked *claim) error {
	if err := l.startWork(); err != nil {
		return err
	}
	returned := false
	defer func() {
		if l.endWork(); !returned {
			l.locked(func() { l.conn.unobserved = true })
			l.end(ReasonDiscarded)
		}
	}()
	err := l.conform(asked.ctx, &asked.scope.want)
	if hook := l.conn.pool.extras.beforeLend; err == nil && hook != nil {
		err = hook(asked.ctx, l.conn.value, l.conn.ownDial)
	}
	returned = true
	return err
}

func one(b bool) int {
	if b {
		return 1
	}
	return 0
}
