package nestpool

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/owner"
)

// Sharing says whether a request inside a unit of work uses the unit's
// connection. Zero leaves the choice to the pool.
type Sharing int

const (
	// Shareable requests get a handle on the unit's connection, or an error.
	Shareable Sharing = iota + 1
	// Unshareable requests get a connection of their own.
	Unshareable
)

// WithSharing returns a context whose requests ask for s, in place of the
// default of their unit or pool.
func WithSharing(ctx context.Context, s Sharing) context.Context {
	c := derive(ctx)
	c.sharing, c.sharingIn = s, c.unit
	return c
}

// Suspend returns a context that is outside every unit of work, and has the same
// owner. Its requests get connections of their own, as nested requests.
func Suspend(ctx context.Context) context.Context {
	c := derive(ctx)
	c.unit = nil
	return c
}

// A Unit is a unit of work: the requests made with its context share one
// connection. It takes none until the first request, whose class, tag and demand
// for a clean connection the others must match. Handles may overlap on one
// goroutine; a request from another gets [ErrBusy] meanwhile.
type Unit struct {
	pool    *core
	outer   *Unit            // the one that was in the context before, of any pool
	holder  *owner.Ancestors // whom its connection counts against; a pointer keeps Unit comparable
	sharing Sharing

	mu        sync.Mutex
	ended     bool
	enlisting bool
	current   *enlistment
}

// An enlistment is a unit's loan. Unit.mu guards it.
type enlistment struct {
	unit    *Unit
	loan    loan
	want    want
	handles int
	user    int64 // the goroutine that has them
	lost    bool  // the connection must be destroyed
}

// A share is one handle on an enlistment.
type share struct {
	*enlistment
	ended atomic.Bool
}

// BeginUnit starts a unit of work on this pool, which the caller must end. It
// takes no connection yet. The context that it returns has a child owner, against
// which the unit's connection counts, whichever goroutine first uses it.
// sharing is the default for its requests; zero leaves that to ctx and the pool.
func (p *Pool[T]) BeginUnit(ctx context.Context, sharing Sharing) (context.Context, *Unit) {
	c := withToken(ctx, false)
	u := &Unit{pool: p.core, sharing: sharing, outer: c.unit, holder: new(owner.Ancestors)}
	u.holder.Add(c.token.Holder(), p.core.askerOf(&c.scope), p.core.options.Tracking == ByGoroutine)
	c.unit = u
	if !p.core.hasUnits.Load() {
		p.core.hasUnits.Store(true)
	}
	return c, u
}

// UnitOf returns the unit that a request with ctx would belong to, or nil if it
// would get a connection of its own.
func (p *Pool[T]) UnitOf(ctx context.Context) *Unit {
	if !p.core.hasUnits.Load() {
		return nil
	}
	return p.core.unitFor(scopeOf(ctx))
}

// End ends the unit, and does not block. Its connection goes back once the last
// handle has been released, and further requests get [ErrCannotShare].
func (u *Unit) End() { u.drop(func() { u.ended = true }) }

// Discard gives up the unit's connection, to be closed once the last handle has
// been released. Unless the unit has ended, its next request takes a new one.
func (u *Unit) Discard() {
	u.drop(func() {
		if u.current != nil {
			u.current.lost = true
		}
	})
}

func (u *Unit) drop(mark func()) {
	u.mu.Lock()
	mark()
	e := u.current
	u.current = nil
	isLast := e != nil && e.handles == 0
	u.mu.Unlock()
	if isLast {
		e.giveBack()
	}
}

func (e *enlistment) giveBack() {
	if e.lost {
		e.loan.end(conns.Discarded)
	} else {
		e.loan.end(conns.Released)
	}
}

func (s *share) end(why conns.Reason) {
	if s.ended.Swap(true) {
		return
	}
	u := s.unit
	u.mu.Lock()
	s.handles--
	s.lost = s.lost || why != conns.Released
	isLast := s.handles == 0 && u.current != s.enlistment
	u.mu.Unlock()
	if isLast {
		s.giveBack()
	}
}

// unitFor returns the unit that a request belongs to, or nil if it gets a
// connection of its own.
func (p *core) unitFor(s *scope) *Unit {
	if s.unit == nil {
		return nil
	}
	return p.sharedUnit(s)
}

func (p *core) sharedUnit(s *scope) *Unit {
	u, chosenInside := s.unit, s.unit == s.sharingIn
	for u != nil && u.pool != p {
		u = u.outer
		chosenInside = chosenInside || u == s.sharingIn
	}
	if u == nil {
		return nil
	}
	choice := cmp.Or(u.sharing, s.sharing)
	if chosenInside {
		choice = cmp.Or(s.sharing, u.sharing)
	}
	switch force := p.options.ForceSharing; {
	case force == Unshareable && choice != Unshareable:
		return u // to be refused, rather than leave the unit unawares
	case cmp.Or(force, choice, p.options.Sharing) == Unshareable:
		return nil
	}
	return u
}

func cannotShare(why string) error { return fmt.Errorf("%w: %s", ErrCannotShare, why) }

func (u *Unit) acquire(r *request) (loan, error) {
	if u.pool.options.ForceSharing == Unshareable {
		return loan{}, cannotShare("Options.ForceSharing forbids it")
	}
	if r.ctx.Err() != nil {
		return loan{}, u.pool.counters.cancelled(r.ctx)
	}
	user := goroutine.ID()
	l, err := u.join(r.scope.want, user)
	if err != nil {
		return loan{}, err
	}
	if l.conn == nil {
		return u.enlist(r, user)
	}
	u.pool.change(func() {
		if l.isLive() {
			u.pool.counters.Shares++
			u.pool.tellMoveLocked(&l.conn.Slot, InUse, InUse, ReasonShared)
		}
	})
	return l, nil
}

// join returns a further handle, or no loan and no error if the caller is to enlist.
func (u *Unit) join(w want, user int64) (loan, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch e := u.current; {
	case u.ended:
		return loan{}, cannotShare("the unit of work has ended")
	case u.enlisting || e != nil && e.handles > 0 && e.user != user:
		return loan{}, ErrBusy
	case e == nil:
		u.enlisting = true
		return loan{}, nil
	case e.loan.wasReclaimed():
		return loan{}, ErrReclaimed
	case e.lost:
		return loan{}, cannotShare("the unit's connection was discarded")
	case w.class != e.want.class || w.clean && !e.want.clean || w.tag != e.want.tag && w.tag != e.loan.tag():
		return loan{}, cannotShare("the unit's connection has another class or tag, or is not clean")
	default:
		return e.newHandleLocked(user), nil
	}
}

func (u *Unit) enlist(r *request, user int64) (handle loan, err error) {
	var own loan
	defer func() { // deferred, since a driver's hook may panic
		u.mu.Lock()
		u.enlisting = false
		if own.conn != nil && !u.ended {
			u.current = &enlistment{unit: u, loan: own, want: r.scope.want}
			handle = u.current.newHandleLocked(user)
		}
		u.mu.Unlock()
		if own.conn != nil && handle.conn == nil {
			own.end(conns.Released)
			err = cannotShare("the unit of work has ended")
		}
	}()
	r.ancestors = *u.holder // what the asker holds counts toward its level too
	own, err = u.pool.acquireOwn(r)
	return loan{}, err
}

func (e *enlistment) newHandleLocked(user int64) loan {
	e.handles++
	e.user = user
	return loan{e.loan.conn, e.loan.number, &share{enlistment: e}}
}
