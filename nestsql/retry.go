package nestsql

import (
	"maps"
	"sync"
	"sync/atomic"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// maxTries is how often database/sql tries a call that meets driver.ErrBadConn.
// It promises the last try a new connection.
const maxTries = 3

// tries counts those that one call has had. A handle that finds no connection
// idle uses one up to move the wait into Connect, and so owes the call another.
type tries struct {
	passed, failed int
	age            int // see forgetOld
}

func (t tries) isLast() bool { return t.passed+t.failed >= maxTries-1 }

// retries carries tries from one handle to the next, which the same goroutine
// takes a moment later.
type retries struct {
	count       atomic.Int64
	mu          sync.Mutex
	byGoroutine map[int64]tries
}

func (r *retries) expect(t tries, isComing bool) {
	if !isComing {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byGoroutine == nil {
		r.byGoroutine = map[int64]tries{}
	}
	t.age = 0
	r.byGoroutine[goroutine.ID()] = t
	r.count.Store(int64(len(r.byGoroutine)))
}

func (r *retries) take() tries {
	if r.count.Load() == 0 {
		return tries{}
	}
	id := goroutine.ID()
	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.byGoroutine[id]
	delete(r.byGoroutine, id)
	r.count.Store(int64(len(r.byGoroutine)))
	return t
}

// forgetOld drops the retries that have not come for many of the watcher's
// periods, because the call's context ended first. It reports whether any are left.
func (r *retries) forgetOld() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.byGoroutine, func(_ int64, t tries) bool { return t.age >= periodsToArrive })
	for id, t := range r.byGoroutine {
		t.age++
		r.byGoroutine[id] = t
	}
	r.count.Store(int64(len(r.byGoroutine)))
	return len(r.byGoroutine) > 0
}

// triesAgain is told that the use began with a bad connection. It reports whether
// the handle must try again by itself, since database/sql has no try left.
func (h *handle) triesAgain() bool {
	t := &h.tries
	wasLast := t.isLast()
	t.failed++
	switch {
	case !wasLast:
		h.retries = true
	case t.passed > 0:
		t.passed--
		return true
	}
	return false
}

// mayBeLastTry is for ResetSession. Only a caller that queued in database/sql, before
// its limit was adopted, has its last try there. That one can be sent no further.
func (s *source) mayBeLastTry(t *tries) bool {
	if !t.isLast() && !s.sentRound.holds() {
		return false
	}
	s.adoptSettings()
	switch {
	case !t.isLast():
		return s.queuesAgain.Load()
	case s.mayBeQueued.holds():
		return true
	}
	*t = tries{} // they were an earlier call's
	return false
}
