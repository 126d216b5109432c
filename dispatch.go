package nestpool

import (
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/diagnose"
)

// This file has what follows every change to a pool: the waiters who may go on are served, the
// lock is dropped, and only then are those waiters woken and the user's callbacks run.

// change runs f under the lock, and deals with what follows from it.
func (p *core) change(f func()) {
	p.lock()
	defer p.unlock()
	f()
	p.dispatchLocked()
	p.tasks.announceLocked()
}

// lock takes the mutex and brings the clock up to date.
func (p *core) lock() {
	now := clock.Read()
	if !p.mu.TryLock() {
		p.contend()
	}
	p.advanceLocked(now)
}

// contend spins for about a microsecond in a crowd. sync.Mutex does not spin while other
// goroutines are ready to run, and going to sleep then costs more than the wait.
func (p *core) contend() {
	for try := 0; try < 1000 && p.isCrowded.Load(); try++ {
		if p.mu.TryLock() {
			return
		}
	}
	p.mu.Lock()
}

func (p *core) advanceLocked(now clock.Reading) {
	p.clock.Advance(now)
	p.conns.SetTime(p.clock.Now())
}

// dispatchLocked hands out whatever the last change has made available.
func (p *core) dispatchLocked() {
	if p.admission.waiting() > 0 || !p.conns.IsSettled() || p.spares.isWatching {
		p.serveLocked()
	}
}

func (p *core) serveLocked() {
	for {
		p.admitWaitersLocked()
		if p.options.Spare > 0 && p.spares.lendLocked() {
			continue
		}
		if p.conns.IsSettled() {
			return
		}
		p.conns.Settle()
		// A request that fails for want of a connection frees a permit for the next.
		if !p.handleConnEventsLocked() {
			p.clock.WakeBy(p.conns.Deadlines.Next())
			return
		}
	}
}

func (p *core) admitWaitersLocked() {
	for p.admission.waiting() > 0 {
		if p.admission.isStrict && p.refuseTooDeepLocked() {
			continue
		}
		w := p.admission.next(p.spares.favouriteLocked(), p.clock.Now())
		if w == nil {
			return
		}
		w.leaveQueueLocked()
		w.admittedLocked(p.admission.admit(w))
	}
}

// refuseTooDeepLocked fails a waiter that has become too deep, and reports whether there was one.
func (p *core) refuseTooDeepLocked() bool {
	w := p.admission.findTooDeep((*waiter).isTooDeepLocked)
	if w != nil {
		w.failLocked(p.reports.tooDeepErrorLocked(&w.request, w.place.level()))
	}
	return w != nil
}

// handleConnEventsLocked reports whether there were any.
func (p *core) handleConnEventsLocked() (hadEvents bool) {
	for e, ok := p.conns.Next(); ok; e, ok = p.conns.Next() {
		hadEvents = true
		switch e.Kind {
		case conns.Filled:
			e.Request.For.(*waiter).filledLocked(e.Slot, e.From == conns.Absent)
		case conns.Failed:
			w := e.Request.For.(*waiter)
			w.endConnRequestLocked()
			w.failLocked(p.reports.noConnectionErrorLocked(&w.request, e.Err))
		case conns.Start:
			p.tasks.startLocked(e.Values, connOf(e.Slot), e.Task)
		case conns.Cancel:
			connOf(e.Slot).task.cancel()
		case conns.Moved:
			p.tellMoveLocked(e.Slot, State(e.From), State(e.To), reasons[e.Reason])
		case conns.WrittenOff:
			p.afterUnlock.warn(diagnose.WrittenOff(e.Slot.ID(), p.conns.WrittenOff()))
		case conns.Held:
			p.monitor.checkHolderLocked(connOf(e.Slot))
		}
	}
	return hadEvents
}

// afterUnlock has what must wait until the lock is dropped.
type afterUnlock struct {
	woken     *waiter // the first of a chain
	callbacks *callbacks
}

// callbacks are for the user's hooks and logger.
type callbacks struct {
	events   []func()
	warnings []diagnose.Warning
}

func (a *afterUnlock) wake(w *waiter) {
	w.nextWoken = a.woken
	a.woken = w
}

func (a *afterUnlock) pending() *callbacks {
	if a.callbacks == nil {
		a.callbacks = new(callbacks)
	}
	return a.callbacks
}

func (a *afterUnlock) tell(event func()) {
	c := a.pending()
	c.events = append(c.events, event)
}

// warn ignores the zero Warning.
func (a *afterUnlock) warn(w diagnose.Warning) {
	if w.Message != "" {
		c := a.pending()
		c.warnings = append(c.warnings, w)
	}
}

func (p *core) unlock() { p.unlockAndRun(true) }

// unlockAndRun drops the mutex, wakes waiters, and starts the user's callbacks. If it may wait, it
// gives those a moment to finish. A caller that is about to wait in the queue must not.
func (p *core) unlockAndRun(mayWait bool) {
	if isCrowded := p.admission.waiting() > 0; isCrowded != p.isCrowded.Load() {
		p.isCrowded.Store(isCrowded)
	}
	todo := p.afterUnlock
	if todo.woken == nil && todo.callbacks == nil {
		p.mu.Unlock()
		return
	}
	p.afterUnlock = afterUnlock{}
	p.mu.Unlock()
	for todo.woken != nil {
		w := todo.woken
		todo.woken = w.nextWoken
		w.nextWoken = nil
		w.signal.Wake()
	}
	if todo.callbacks != nil {
		p.runCallbacks(todo.callbacks, mayWait)
	}
}

func (p *core) runCallbacks(c *callbacks, mayWait bool) {
	if c.events != nil {
		p.callbacks.Run(mayWait, c.events...)
	}
	for _, w := range c.warnings {
		p.callbacks.Warn(mayWait, "nestpool: "+w.Message, w.Args...)
	}
}
