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
	isOld          bool // see forgetOld
}

func (t tries) isLast() bool { return t.passed+t.failed >= maxTries-1 }

// retries carries tries from one handle to the next, which the same goroutine
// takes a moment later.
type retries struct {
	count       atomic.Int64
	mu          sync.Mutex
	byGoroutine map[int64]tries
}

func (r *retries) expect(t tries) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byGoroutine == nil {
		r.byGoroutine = map[int64]tries{}
	}
	t.isOld = false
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

// forgetOld drops the retries that have not come since it was last called, such
// as those of a sql.Conn. It reports whether any are left.
func (r *retries) forgetOld() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.byGoroutine, func(_ int64, t tries) bool { return t.isOld })
	for id, t := range r.byGoroutine {
		t.isOld = true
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
		h.source.retries.expect(*t)
	case t.passed > 0:
		t.passed--
		return true
	}
	return false
}
