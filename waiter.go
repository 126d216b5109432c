package nestpool

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/container/heap"
)

// A waiter is a request that could not be served at once. Whoever has the pool's lock moves it
// from state to state, and wakes its goroutine when it is done.
type waiter struct {
	pool *core
	request
	state waitState

	place place        // while it needs a permit
	grant grant        // from then on
	conn  *connRequest // while it waits for a connection
	spare *spareNote   // nil unless it may get a spare

	loan    loan // the outcome, once it is done
	err     error
	ifChild *childHint // nil unless it may replace the summary of err

	signal    clock.Signal
	nextWoken *waiter // see afterUnlock
}

type waitState uint8

const (
	needsPermit waitState = iota
	needsConn
	done
)

type connRequest struct {
	conns.Request
	inAdmitted heap.Node[*waiter]
}

// newWaiterLocked copies r, so that a request which never waits needs no memory of its own.
func (p *core) newWaiterLocked(r *request, state waitState) *waiter {
	w := p.freeWaiters.Get().(*waiter)
	w.request = *r
	w.state = state
	p.counters.lastWaiter++
	w.number = p.counters.lastWaiter
	w.signal.Reset(&p.clock)
	return w
}

// recycle leaves nothing in w that it would keep alive.
func (w *waiter) recycle() {
	w.ctx, w.scope, w.wait.Context = nil, nil, nil
	w.grant, w.spare = grant{}, nil
	w.loan, w.err, w.ifChild = loan{}, nil, nil
	w.pool.freeWaiters.Put(w)
}

// waitForPermitAndUnlock puts r in the queue, unless it may not wait.
func (p *core) waitForPermitAndUnlock(r *request, limit *classLimit) (loan, error) {
	if err := p.queueRefusalLocked(r, limit); err != nil {
		p.admission.dropIfUnused(limit)
		p.unlock()
		return loan{}, err
	}
	w := p.newWaiterLocked(r, needsPermit)
	w.wait.Since = w.since
	// A unit's first user takes a permit for another owner, which may be waiting itself.
	levelMayChange := w.level > 0 || !w.ancestors.IsAlone() || p.hasUnits.Load()
	p.admission.join(w, limit, levelMayChange)
	p.counters.queued++
	p.counters.countWait(&w.request)
	p.noteTooDeepLocked(&w.request, w.level)
	return w.waitAndUnlock(r)
}

func (p *core) queueRefusalLocked(r *request, limit *classLimit) error {
	if r.mode.IsTry() {
		return ErrNoneFree
	}
	most := p.options.MaxWaiting
	if r.level == 0 && most > 0 && p.admission.firstRequestsAhead(limit) >= most && !p.spares.isReaderLocked(&r.ancestors) {
		p.counters.QueueFull++
		return ErrQueueFull
	}
	return nil
}

// waitForConnAndUnlock is for a request that has got its permit at once.
func (p *core) waitForConnAndUnlock(r *request, g grant) (loan, error) {
	w := p.newWaiterLocked(r, needsConn)
	w.grant = g
	if w.mode != adapter.IfIdle { // that counts only once it is served
		p.noteTooDeepLocked(&w.request, w.level)
	}
	w.askForConnLocked(false)
	return w.waitAndUnlock(r)
}

// leaveQueueLocked comes just before w gets a permit, or fails for want of one.
func (w *waiter) leaveQueueLocked() {
	p := w.pool
	w.inQueue = p.clock.Now() - w.since
	w.wait.wasQueued = w.place.level() == 0
	p.counters.queuedTime += w.inQueue
	p.spares.forgetLocked(w)
}

// admittedLocked gives w a connection for its permit if one is ready, and else asks for one.
func (w *waiter) admittedLocked(g grant) {
	p := w.pool
	w.state = needsConn
	w.grant = g
	p.monitor.waiterServedLocked(g)
	p.noteTooDeepLocked(&w.request, int(g.Level))
	slot := p.takeIdleLocked(&w.request, int(g.Level))
	if slot == nil {
		w.askForConnLocked(false)
		return
	}
	w.finishLocked(p.lendLocked(slot, g, &w.request), nil)
}

// askForConnLocked leads to filledLocked or to a failure. A retry goes ahead of the others.
func (w *waiter) askForConnLocked(isRetry bool) {
	p, level := w.pool, int(w.grant.Level)
	w.conn = &connRequest{Request: conns.Request{
		For: w, Want: w.want(), Class: p.keyOf(w.scope.class, level), Values: w.ctx, Level: level, Number: w.number,
		Again: isRetry, Fresh: w.mode == adapter.Fresh, Try: w.mode.IsTry(), OpenLater: w.mode == adapter.Try,
	}}
	p.admitted.Set(&w.conn.inAdmitted, w, int64(w.since))
	p.conns.Place(&w.conn.Request)
}

func (w *waiter) filledLocked(slot *conns.Slot, isNew bool) {
	w.endConnRequestLocked()
	l := w.pool.lendLocked(slot, w.grant, &w.request)
	l.conn.isNew = isNew
	if w.mode == adapter.IfIdle {
		w.pool.noteTooDeepLocked(&w.request, w.level)
	}
	w.pool.monitor.waiterServedLocked(w.grant)
	w.finishLocked(l, nil)
}

func (w *waiter) endConnRequestLocked() {
	if w.conn.HasWaited() {
		w.pool.counters.countWait(&w.request)
	}
	w.pool.admitted.Remove(&w.conn.inAdmitted)
	w.conn = nil
}

// failLocked finishes w with err, whatever it is waiting for.
func (w *waiter) failLocked(err error) {
	p := w.pool
	if w.state == needsPermit {
		p.spares.gaveUpLocked(w)
		w.leaveQueueLocked()
		p.admission.leave(w)
	} else {
		if w.conn != nil {
			p.conns.Withdraw(&w.conn.Request)
			w.endConnRequestLocked()
		}
		p.giveBackLocked(w.grant)
	}
	p.counters.countFailure(&w.request, p.clock.Now()-w.since)
	w.finishLocked(loan{}, err)
}

// giveUpLocked fails a waiter whose context has ended, for the given causes.
func (w *waiter) giveUpLocked(causes []error) {
	w.failLocked(w.pool.reports.leftErrorLocked(w, causes))
	w.pool.monitor.gaveUpLocked(&w.wait)
}

func (w *waiter) finishLocked(l loan, err error) {
	p := w.pool
	if w.hasWaited {
		waited := p.clock.Now() - w.since
		p.counters.WaitTime += waited - w.waited // a retry has had some of it counted
		w.waited = waited
	}
	p.monitor.warnings.WaitEnded(p.clock.Now())
	w.loan, w.err = l, err
	w.state = done
	if !w.spare.isRegistering() { // or it is awake, and about to look
		p.afterUnlock.wake(w)
	}
}

// waitAndUnlock blocks until w is done, copies what came of it to r, and recycles it.
func (w *waiter) waitAndUnlock(r *request) (loan, error) {
	p := w.pool
	p.dispatchLocked()
	if w.state != done {
		w.beginWaitLocked()
	}
	warnedAt := w.tooDeepAt
	if warnedAt > 0 {
		p.monitor.warnTooDeepLocked(&w.request)
	}
	isBackingOff := w.conn != nil && p.conns.Dialer.IsBackingOff(&w.conn.Request)
	p.unlockAndRun(w.state == done)
	if isBackingOff {
		w.hurryDial()
	}

	w.sleep()
	if w.tooDeepAt > warnedAt {
		p.change(func() { p.monitor.warnTooDeepLocked(&w.request) })
	}
	if w.err == nil && w.ctx.Err() != nil { // a cancellation wins over a grant that races it
		w.passOn()
	}
	w.ifChild.apply(w.err)
	l, err := w.loan, w.err
	*r = w.request
	w.recycle()
	return l, err
}

func (w *waiter) beginWaitLocked() {
	p := w.pool
	if w.conn != nil && w.conn.HasWaited() {
		p.counters.countWait(&w.request)
	}
	p.monitor.watchForStallLocked(p.waitingLocked() == 1)
	if w.state == needsPermit && p.options.Spare > 0 {
		p.spares.askToRegisterLocked(w)
	}
}

// sleep returns when w is done. It is woken once before that if it is to register for a spare.
func (w *waiter) sleep() {
	p := w.pool
	for isDone := false; !isDone; {
		if !w.signal.Wait(w.ctx.Done(), p.monitor.poll) {
			w.leave()
			w.signal.Wait(nil, p.monitor.poll)
		}
		isDone = !w.signal.IsEarly() || p.spares.register(w)
	}
	if w.signal.IsPolled() {
		p.tasks.cancelOwnDials()
	}
}

// leave fails a waiter whose context has ended, unless it is done already.
func (w *waiter) leave() {
	causes := causesOf(w.ctx)
	p := w.pool
	p.lock()
	if w.state != done {
		w.giveUpLocked(causes)
		p.dispatchLocked()
	}
	p.unlock()
}

// passOn returns a connection that was granted as its requester left.
func (w *waiter) passOn() {
	causes := causesOf(w.ctx)
	p, c := w.pool, w.loan.conn
	p.change(func() {
		p.giveBackLocked(c.endLoan())
		p.conns.PutBack(&c.Slot)
		p.counters.countFailure(&w.request, w.waited)
		w.loan, w.err = loan{}, p.reports.leftErrorLocked(w, causes)
		p.monitor.gaveUpLocked(&w.wait)
	})
}

// promptly is how soon an adapter's caller hears of a server that refuses connections. On a
// stock pool it would hear at once.
const promptly = 100 * time.Millisecond

// hurryDial shortens the pause between failing dials, so that the caller has time left for a fallback.
func (w *waiter) hurryDial() {
	p := w.pool
	within := p.timeLeft(w.ctx) / 4
	if p.driver.Patient {
		within = min(within, promptly)
	}
	p.change(func() {
		if w.conn != nil {
			p.conns.Dialer.Hurry(&w.conn.Request, within)
		}
	})
}

// timeLeft returns the longest that a request which began a moment ago will wait.
func (p *core) timeLeft(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return min(time.Until(deadline), p.options.AcquireTimeout)
	}
	return p.options.AcquireTimeout
}

// currentLevel is the level at which w waits for a permit, or got one.
func (w *waiter) currentLevel() int {
	if w.state == needsPermit {
		return w.place.level()
	}
	return int(w.grant.Level)
}

// isTooDeepLocked is false for a waiter that only seems so.
func (w *waiter) isTooDeepLocked() bool {
	if w.state != needsPermit {
		return w.tooDeepAt > 0
	}
	level := w.place.level()
	return w.pool.admission.isTooDeep(level) && !w.pool.isLevelOverstatedLocked(&w.request, level)
}

// isLevelOverstatedLocked reports whether a request is too deep only by loans that are on their way
// back, such as a cancelled transaction's, or by rows that were moved. A strict pool lets it wait.
func (p *core) isLevelOverstatedLocked(r *request, level int) bool {
	if p.admission.hasGap(&r.ancestors) {
		level--
	}
	if p.driver.isLeaving != nil && level <= 4*maxPartitions {
		for held := range p.admission.loans(&r.ancestors) {
			if p.driver.isLeaving(held.(*conn).value) {
				level--
			}
		}
	}
	return !p.admission.isTooDeep(level)
}

// noteTooDeepLocked counts a request that is too deep, once, and reports whether it did.
func (p *core) noteTooDeepLocked(r *request, level int) bool {
	if r.tooDeepAt != 0 || !p.admission.isTooDeep(level) || p.isLevelOverstatedLocked(r, level) {
		return false
	}
	p.counters.TooDeep++
	r.tooDeepAt = level
	return true
}

// waitingLocked counts the requests that wait for a permit or a connection.
func (p *core) waitingLocked() int { return p.admission.waiting() + p.admitted.Len() }

// oldWaitersLocked returns those that are chosen, which must be the older ones.
func (p *core) oldWaitersLocked(isChosen func(*waiter) bool) []*waiter {
	found := p.admitted.Front(nil, isChosen)
	for w := range p.admission.waiters() {
		if !isChosen(w) {
			break
		}
		found = append(found, w)
	}
	return found
}

// oldestWaiterLocked returns nil if nobody waits.
func (p *core) oldestWaiterLocked() *waiter {
	oldest := p.admitted.First()
	for w := range p.admission.waiters() {
		if oldest == nil || w.since < oldest.since {
			return w
		}
		break
	}
	return oldest
}
