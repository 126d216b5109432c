package nestpool

import (
	"context"
	"errors"
	"iter"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/owner"
)

// A Conn is a small value, good for one loan. Copies stand for the same loan,
// and any goroutine may end it. Once it has ended, Release and Discard do
// nothing, even if someone else now has the connection. The zero Conn is a loan
// that has ended.
type Conn[T any] struct{ loan loan }

// Value returns the connection, or the zero T once it has been given back. One
// that was reclaimed is still returned, but has been cut off.
func (c Conn[T]) Value() (value T) {
	if c.loan.isLive() || c.loan.wasReclaimed() {
		value = unbox[T](c.loan.conn.value)
	}
	return value
}

// Release gives the connection back for others to use. It never waits on the
// network. A unit of work keeps its connection until the unit has ended too.
func (c Conn[T]) Release() { c.loan.end(conns.Released) }

// Discard gives the connection back to be closed. It does not wait for that.
func (c Conn[T]) Discard() {
	c.loan.cutShort()
	c.loan.end(conns.Discarded)
}

// Tag returns the connection's tag, or "" if it has none or the loan has ended.
func (c Conn[T]) Tag() string { return c.loan.tag() }

// SetTag records that the holder has put the connection in the state that tag
// names; see [WithTag]. It does nothing once the loan has ended.
func (c Conn[T]) SetTag(tag string) { c.loan.locked(func() { c.loan.conn.SetTag(tag) }) }

// Resumed reports whether this owner was also the connection's last holder, with
// no reset since, so that what it left there is still usable. An owner gets that
// connection back if it is idle and has the wanted tag.
func (c Conn[T]) Resumed() (resumed bool) {
	c.loan.locked(func() { resumed = c.loan.conn.resumed })
	return resumed
}

// Hijack takes the connection out of the pool for good, and frees its slot. The
// caller must close it. It reports false if the loan had already ended, or
// belongs to a unit of work.
func (c Conn[T]) Hijack() (value T, ok bool) {
	ok = c.loan.hijack()
	if ok {
		value = unbox[T](c.loan.conn.value)
	}
	return value, ok
}

// Report tells the pool of an error that the connection gave; nil is fine. If
// Driver.IsFatal says so, the connection is closed when it comes back, and
// Options.Purge applies to the others. A context's error never starts a purge, but
// shows the pool that a caller ran out of time, which is how it learns of an overload.
func (c Conn[T]) Report(err error) { c.loan.report(err, true) }

// StartWork says that the holder is about to use the connection, which
// ThinkTimeout then leaves alone until EndWork. It returns [ErrReleased] or
// [ErrReclaimed] if the loan has ended, and the connection must then not be
// touched. Each call that returns nil needs an EndWork; such pairs may nest.
func (c Conn[T]) StartWork() error { return c.loan.startWork() }

// EndWork ends what StartWork began.
func (c Conn[T]) EndWork() { c.loan.endWork() }

// A conn is a slot, with its connection and its present loan. The pool's lock guards all but
// the atomic fields.
type conn struct {
	state atomic.Uint64 // of the loan; see loan
	pool  *core
	value box
	wire  *adapter.BrokerSession // only under RouteByLevel

	// These describe the present loan, and are stale between loans.
	grant       grant
	ofOwner     owner.Loan
	lentAt      time.Duration
	thread      thread
	origin      *goroutine.Origin // of its request, if that is known
	begin       *goroutine.Origin // of its transaction, likewise
	wait        queueWait
	resumed     bool // the loan before this one had the same owner
	isNew       bool // it was lent as it was opened
	hadTag      bool // that the requester wants
	isObserved  bool // OnRelease is to be told
	isLeakKnown bool

	activity activity
	seen     observation

	conns.Slot
	workedAt   atomic.Int64 // the clock's reading when work last ended, if ThinkTimeout is on
	sighting   *sighting
	task       task
	visit      func(context.Context, box) error
	closeAfter int // once reclaimed: how many of Abort and the holder are still using it
}

func connOf(slot *conns.Slot) *conn { return slot.Item.(*conn) }

// A loan is one holder's right to a connection. It is live while its number is
// the one in conn.state, whose low bits count the work in progress. Having both
// in one word lets work start without the pool's lock.
type loan struct {
	conn   *conn
	number uint64
	share  *share // set if this is one of several handles on the loan
}

const (
	workMask  = 1<<23 - 1
	reclaimed = workMask + 1 // set in place of a new number
	nextLoan  = reclaimed << 1
)

func (l loan) isHeld() bool { return l.conn != nil && (l.share == nil || !l.share.ended.Load()) }

func (l loan) isLive() bool { return l.isHeld() && l.conn.loanNumber() == l.number }

func (l loan) wasReclaimed() bool { return l.isHeld() && l.conn.state.Load() == l.number|reclaimed }

func (c *conn) loanNumber() uint64 { return c.state.Load() &^ workMask }

func (c *conn) isWorking() bool { return c.state.Load()&workMask > 0 }

// lentLocked yields the connections that have a holder.
func (p *core) lentLocked() iter.Seq[*conn] {
	return func(yield func(*conn) bool) {
		for slot := range p.conns.Slots() {
			if slot.IsLent() && !yield(connOf(slot)) {
				return
			}
		}
	}
}

// accept hands a loan to its requester, which is when it counts.
func (l loan) accept(r *request) {
	p := l.conn.pool
	p.counters.countAcquire(l.conn, r)
	if p.options.watchesHolders {
		l.endWork()
	}
}

// endLoan returns the permit that c's holder had.
func (c *conn) endLoan() grant {
	c.advanceState()
	return c.detachGrant()
}

// advanceState ends every copy of the present loan.
func (c *conn) advanceState() { c.state.Store(c.loanNumber() + nextLoan) }

func (c *conn) detachGrant() grant {
	c.grant.owner.Detach(&c.ofOwner)
	return c.grant
}

func (l loan) end(why conns.Reason) {
	if l.share != nil {
		l.share.end(why)
	} else if l.conn != nil {
		l.conn.pool.release(l, why)
	}
}

func (l loan) hijack() (ok bool) {
	if l.conn == nil || l.share != nil {
		return false
	}
	c, p, held := l.conn, l.conn.pool, untimed
	p.change(func() {
		ok = l.isLive()
		if ok {
			held = p.countReleaseLocked(c)
			p.giveBackLocked(c.endLoan())
			p.conns.Hijack(&c.Slot)
		}
	})
	p.tellTime(p.options.Timers.Hold, held)
	return ok
}

func (l loan) startWork() error {
	if l.conn == nil {
		return ErrReleased
	}
	c, p := l.conn, l.conn.pool
	if p.locks.isOn && l.isLive() {
		c.activity.statements.Add(1) // before the pin, so that this work is never taken for the last
		c.activity.noteWorker()
	}
	err := l.pin()
	if err == nil && !p.counters.seesWork.Load() {
		p.counters.seesWork.Store(true)
	}
	return err
}

// pin keeps the loan from being reclaimed until endWork.
func (l loan) pin() error {
	for l.isHeld() {
		state := l.conn.state.Load()
		if state&^workMask != l.number {
			break
		}
		if state&workMask == workMask || l.conn.state.CompareAndSwap(state, state+1) {
			return nil
		}
	}
	if l.wasReclaimed() {
		return ErrReclaimed
	}
	return ErrReleased
}

func (l loan) endWork() {
	if l.isLive() && l.conn.pool.options.ThinkTimeout != forever {
		l.conn.workedAt.Store(int64(clock.Read()))
	}
	for l.conn != nil {
		state := l.conn.state.Load()
		isAtWork := state&^workMask == l.number && state&workMask > 0
		if !isAtWork {
			return
		}
		if l.conn.state.CompareAndSwap(state, state-1) {
			l.conn.activity.awaitCancellation()
			return
		}
	}
}

// use runs fn as one piece of work, and ends the loan.
func (l loan) use(fn func() error) error {
	why := conns.Discarded // unless fn returns
	defer func() { l.end(why) }()
	if err := l.startWork(); err != nil {
		return err
	}
	err := fn()
	l.endWork()
	why = conns.Released
	return err
}

// locked runs f under the pool's lock, unless the loan has ended.
func (l loan) locked(f func()) {
	if l.conn == nil {
		return
	}
	l.conn.pool.mu.Lock()
	defer l.conn.pool.mu.Unlock()
	if l.isLive() {
		f()
	}
}

func (l loan) tag() (tag string) {
	l.locked(func() { tag = l.conn.Tag() })
	return tag
}

// report dooms the connection if err is fatal, and says whether it was.
func (l loan) report(err error, mayPurge bool) (fatal bool) {
	if err == nil || !l.isLive() {
		return false
	}
	l.cutShort()
	c, p := l.conn, l.conn.pool
	var ours *Error // a nested request failed, which says nothing of this connection
	if p.driver.IsFatal == nil || errors.As(err, &ours) || !p.driver.IsFatal(err) {
		return false
	}
	mayPurge = mayPurge && !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded)
	onlyChecks := p.options.Purge == PurgeCheckAll || p.driver.choseNoPurge && p.driver.MayBeOneSession != nil && p.driver.MayBeOneSession(err)
	p.change(func() {
		// If a purge has doomed it already, or made it suspect, this is the same outage.
		if !l.isLive() || !c.Doom(conns.Fatal) || !mayPurge || p.options.Purge == PurgeFailingOnly {
			return
		}
		isNewOutage := !c.IsSuspect()
		if isNewOutage {
			p.counters.countPurge(c.Born(), p.clock.Now())
		}
		if !onlyChecks {
			p.conns.Retire(c.Class().Name, conns.Purged)
		} else if isNewOutage {
			p.conns.Suspect(c.Class().Name)
		}
	})
	return true
}

// reportFrom reports the error of a Do callback that was given ctx, unless it
// only passes on what a nested Do has reported for another connection.
func (l loan) reportFrom(ctx *scopedContext, err error) {
	if err != nil && !errors.Is(err, ctx.token.Fatal()) && l.report(err, ctx.Err() == nil) {
		ctx.token.NoteFatal(err)
	}
}
