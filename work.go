package nestpool

import (
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/locks"
)

// This file is the holder's side of the watch for lock cycles: what it does with its loan.

// activity is written by a holder without the pool's lock, and only in a pool that watches locks.
type activity struct {
	statements    atomic.Uint64 // how often work has ever begun on the connection
	worker        atomic.Int64  // the goroutine that began the last, or else took the loan
	isShared      atomic.Bool   // more than one goroutine has used the loan
	isExposed     atomic.Bool   // the holder can use the connection unseen
	inTransaction atomic.Bool
	cancellation  atomic.Pointer[cancellation]
}

// A cancellation records that the pool has had the server cancel a statement in a lock cycle.
type cancellation struct {
	err  *Error        // for the statement, if it does fail
	sent chan struct{} // closed once it cannot hit a later statement
}

// reset starts a loan. It writes only what has changed, since an atomic write is slow.
func (a *activity) reset(holder int64) {
	if a.worker.Load() != holder {
		a.worker.Store(holder)
	}
	if a.isShared.Load() || a.isExposed.Load() || a.inTransaction.Load() || a.cancellation.Load() != nil {
		a.isShared.Store(false)
		a.isExposed.Store(false)
		a.inTransaction.Store(false)
		a.cancellation.Store(nil)
	}
}

func (a *activity) noteWorker() {
	if id := goroutine.ID(); a.worker.Load() != id {
		a.isShared.Store(true)
		a.worker.Store(id)
	}
}

// awaitCancellation follows the end of each piece of work.
func (a *activity) awaitCancellation() {
	if c := a.cancellation.Load(); c != nil {
		<-c.sent
	}
}

// expose counts the rest of the loan as work, since the pool cannot see what is done from now on.
func (l loan) expose() error {
	err := l.startWork()
	if err == nil {
		l.conn.activity.isExposed.Store(true)
	}
	return err
}

// setInTransaction must be called from the user's call that begins or ends one, to find its line.
func (l loan) setInTransaction(isIn bool) {
	if !l.isLive() || !l.conn.pool.locks.isOn || l.conn.activity.inTransaction.Load() == isIn {
		return
	}
	l.conn.activity.inTransaction.Store(isIn)
	if !isIn {
		return
	}
	if origin := l.conn.pool.locks.beginSites.sample(); origin != nil {
		l.locked(func() { l.conn.begin = origin })
	}
}

// explain returns a statement's outcome, as an ErrLockCycle if the pool has cancelled it.
func (l loan) explain(err error) error {
	if !l.isLive() {
		return err
	}
	c := l.conn.activity.cancellation.Load()
	if c == nil {
		return err
	}
	<-c.sent
	isFirstToAsk := l.conn.activity.cancellation.CompareAndSwap(c, nil)
	if !isFirstToAsk || err == nil || !locks.IsCancellation(err) {
		return err
	}
	p := l.conn.pool
	p.change(func() { p.counters.LockCycles++ })
	c.err.Site = goroutine.CallSite()
	c.err.causes = append(c.err.causes, err)
	return c.err
}

// isCancelled reports whether explain has something to say of the last statement.
func (l loan) isCancelled() bool { return l.isLive() && l.conn.activity.cancellation.Load() != nil }

// A moment is the state of a loan. It changes whenever work begins or ends.
type moment struct{ state, statements uint64 }

func (c *conn) moment() moment {
	state := c.state.Load() // first, since work is counted before it shows in the state
	return moment{state, c.activity.statements.Load()}
}

// An observation says when the pool first saw a loan in its present state.
type observation struct {
	moment
	since time.Duration
}
