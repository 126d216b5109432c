package nestpool

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/goroutine"
)

// A request is an acquire that could not be served at once. It waits for a
// permit, then for a connection. The engine's lock guards it until it is finished.
type request struct {
	claim
	class     *class
	since     time.Duration
	arrival   uint64
	admitted  bool
	tooDeepAt int      // the level at which it was found too deep, or 0
	nestedIn  []Holder // for the error of one that left while too deep

	waiting link[*request] // in engine.queued, then engine.admitted
	inLine  link[*request] // in party.members, then class.needy
	party   *party         // set while it waits for a permit
	seat    seat           // set once it has one
	passed  int            // deeper requests that went ahead of it in class.needy
	pending *conn          // being dialled or checked on its behalf

	finished  bool
	loan      loan
	err       error
	ready     chan struct{} // not for a visitor, who polls told
	told      atomic.Bool
	visitor   bool
	started   bool // to wait
	forPermit bool // it had to wait for one
	nextWoken *request
}

// errLeft finishes a request whose context has ended. It never reaches the caller.
var errLeft = errors.New("nestpool: the requester left")

func (p *engine) newRequestLocked(c *claim, k *class) *request {
	r := p.requests.Get().(*request)
	r.claim, r.class, r.since = *c, k, p.clock.now
	if r.visitor = p.clock.isVisitor(p.clock.reading); r.visitor {
		r.done = nil
	} else if r.ready == nil || p.clock.bubbleBorn {
		r.ready = make(chan struct{}, 1)
	}
	return r
}

func (r *request) signal() {
	if r.visitor {
		r.told.Store(true)
	} else {
		r.ready <- struct{}{}
	}
}

// takes reports whether r may have a connection that has just been opened.
func (r *request) takes(c *conn) bool {
	return !isDone(r.done) && (r.mode != adapter.Fresh || c.dialledFor == r.number)
}

// waitAndUnlock blocks until r is finished, and recycles it.
func (p *engine) waitAndUnlock(r *request) (loan, error) {
	p.settleLocked()
	if !r.finished {
		if r.started = true; r.pending == nil || r.pending.task != checking {
			p.countWaitLocked(r)
		}
		if r.forPermit = r.party != nil; r.forPermit {
			p.tally.permitWaits++
		}
		p.noteWaitLocked()
		p.warnOfStallLocked()
	}
	warnedAt := r.tooDeepAt
	p.unlock()
	if warnedAt > 0 {
		p.warnTooDeep(warnedAt)
	}

	done := r.done
	switch {
	case r.visitor:
		for done = r.ctx.Done(); !r.told.Load(); p.poll() {
			if isDone(done) {
				p.leave(r)
			}
		}
		p.cancelOwnDials()
	case done == nil:
		<-r.ready
	default:
		select {
		case <-r.ready:
		case <-r.done:
			p.leave(r)
			<-r.ready
		}
	}
	l, err := r.loan, r.err
	if err == nil && isDone(done) {
		p.passOn(l)
		err = errLeft
	}
	if errors.Is(err, errLeft) {
		l, err = loan{}, p.contextError(r)
	}
	if r.tooDeepAt > warnedAt {
		p.warnTooDeep(r.tooDeepAt)
	}
	*r = request{ready: r.ready}
	p.requests.Put(r)
	return l, err
}

// countWaitLocked is for every wait but that for a ping of an idle connection.
func (p *engine) countWaitLocked(r *request) {
	p.tally.waits += int64(one(!r.waited))
	r.waited = true
}

// cancelOwnDials keeps a visitor from leaving goroutines behind in its bubble.
func (p *engine) cancelOwnDials() {
	me := goroutine.ID()
	p.change(func() {
		for _, c := range p.conns {
			if c.task == dialing && c.starter == me && c.requester == nil {
				c.cancelTask = c.cancelInBubble
				p.abandonLocked(c, ReasonCheckFailed)
			}
		}
	})
}

func (p *engine) leave(r *request) {
	p.lock()
	if !r.finished {
		p.failLocked(r, errLeft)
		p.settleLocked()
	}
	p.unlock()
}

// passOn returns a connection that was granted as its requester left.
func (p *engine) passOn(l loan) {
	p.lock()
	if l.isLive() {
		p.uncountLocked(l.conn)
		l.conn.uses--
		l.conn.unobserved = true
		p.endLoanLocked(l.conn, ReasonReleased)
	}
	p.unlock()
}

// admitLocked grants permits to waiting requests for as long as the gate allows.
func (p *engine) admitLocked() {
	for p.gate.queued > 0 {
		r := p.gate.next()
		if r == nil {
			return
		}
		if level := levelOf(r.party.lineage); p.gate.refuses(level) {
			p.failLocked(r, p.tooDeepErrorLocked(&r.claim, r.party.lineage))
			continue
		}
		if isDone(r.done) {
			p.failLocked(r, errLeft)
			continue
		}
		p.unqueueLocked(r)
		r.seat, r.admitted = p.gate.admit(r), true
		p.admitted.pushBack(&r.waiting, r)
		if p.gate.routed {
			p.rerouteLocked(r)
		}
		p.noteDepthLocked(r, int(r.seat.level))
		p.seekLocked(r)
	}
}

func (p *engine) unqueueLocked(r *request) {
	p.queued.remove(&r.waiting)
	if r.forPermit {
		p.tally.permitWaitTime += p.clock.now - r.since
	}
}

// serveRequestLocked finishes an admitted request with c.
func (p *engine) serveRequestLocked(r *request, c *conn) {
	p.unseekLocked(r)
	p.admitted.remove(&r.waiting)
	r.loan = p.lendLocked(c, r.seat, &r.claim, r.since)
	p.finishLocked(r)
}

// failLocked finishes r with err, whatever it is waiting for.
func (p *engine) failLocked(r *request, err error) {
	if r.party != nil {
		r.seat.level = int32(levelOf(r.party.lineage))
		if p.gate.isTooDeep(int(r.seat.level)) {
			r.nestedIn = p.nestedInLocked(r)
		}
		p.unqueueLocked(r)
		p.gate.dequeue(r)
	} else {
		if c := r.pending; c != nil && c.task == dialing && p.extras.patientDials {
			c.stopRelying() // it may be lost, and the next caller should not inherit it
		}
		p.unseekLocked(r)
		p.admitted.remove(&r.waiting)
		p.gate.giveBack(r.seat)
	}
	if r.waited {
		p.counters.FailedWaits++
		p.counters.FailedWaitTime += p.clock.now - r.since
	}
	r.err = err
	p.finishLocked(r)
}

func (p *engine) finishLocked(r *request) {
	if r.waited {
		p.tally.waitTime += p.clock.now - r.since
	}
	p.unrefLocked(r.class)
	p.warnings.lastWait = p.clock.now
	r.finished = true
	r.nextWoken, p.woken = p.woken, r
}

// level is the level at which r waits, or last waited.
func (r *request) level() int {
	if r.party != nil {
		return levelOf(r.party.lineage)
	}
	return int(r.seat.level)
}
