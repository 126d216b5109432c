package nestpool

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/callback"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/owner"
)

// This file has the way of a request, from acquire to release:
//
//	who is asking?  ->  may they have a permit?  ->  which connection?  ->  a loan
//	owner.go            admission.go                 internal/conns         conn.go
//
// A request that lacks a permit or a connection becomes a waiter (waiter.go), and is served when
// some later change to the pool ends in dispatchLocked (dispatch.go).

// A Pool lends connections of type T. Make one with [New]. It is safe for
// concurrent use.
type Pool[T any] struct{ core *core }

// A core is a pool without its type. mu guards the fields below it, and a method whose name ends
// in Locked needs it. Whoever changes a part calls dispatchLocked, and then unlock.
type core struct {
	options     Options // with defaults applied
	driver      hooks
	callbacks   callback.Runner
	freeWaiters sync.Pool   // of *waiter
	isCrowded   atomic.Bool // requests were in the queue at the last unlock
	hasUnits    atomic.Bool // BeginUnit has been called

	sites sampler // of requests, for the warnings that need a line without TrackCallers

	mu          sync.Mutex
	isClosed    bool
	clock       clock.Clock
	admission   admission
	conns       conns.Set
	admitted    heap.Heap[*waiter] // those that have a permit and no connection, the oldest first
	afterUnlock afterUnlock
	counters    counters

	// These point back to the core. The way of a request can be read without them.
	tasks   tasks     // runs the driver's hooks on the pool's own goroutines
	spares  spares    // lends the spares
	monitor monitor   // enforces time limits, and warns
	locks   lockWatch // looks for cycles through a database lock
	reports reports   // words errors and statistics
}

// New returns an empty pool, or an error that names the bad field. It does not
// wait for any connection to open.
func New[T any](d Driver[T], o Options) (*Pool[T], error) {
	p := &core{driver: hooksOf(d)}
	attachAdapter[T](p, &o)
	dropsSpares := o.RouteByLevel && o.Spare > 0 && o.Spare <= maxSpares
	if dropsSpares {
		o.Spare = 0
	}
	o.applyDefaults()
	if err := o.validate(&p.driver); err != nil {
		return nil, err
	}
	p.options = o
	p.callbacks.Logger, p.callbacks.Pool = o.Logger, diagnose.Clip(o.Name)
	p.freeWaiters.New = func() any { return &waiter{pool: p} }
	p.tasks.pool, p.spares.pool, p.monitor.pool, p.reports.pool = p, p, p, p
	p.locks.init(p)
	p.sites.refill()
	p.sites.takesAll.Store(o.TrackCallers || o.ThinkTimeout != forever)
	p.admission.init(&p.options)
	p.admission.resize(o.Primary, o.Reserved, p.spares.sizes(o.Spare))
	p.conns.Init(p.connsConfig())
	p.conns.SetCap(p.admission.capacity)
	p.clock.Start(p.monitor.sweep)
	p.monitor.setTickLocked()
	if !p.conns.IsSettled() {
		p.change(func() {}) // opens the minimums
	}
	openPools.add(p)
	if dropsSpares {
		p.callbacks.Warn(true, "nestpool: Options.Spare is ignored, since a pool that routes by level has no spares")
	}
	for _, fault := range goroutine.Faults() {
		p.callbacks.Warn(true, "nestpool: with this release of Go, "+fault)
	}
	return &Pool[T]{p}, nil
}

// Acquire borrows a connection, which the caller must release.
//
// It blocks until one is free, ctx ends, AcquireTimeout passes or the pool
// closes. Cancelling ctx wins over a grant that races it, and has no effect once
// Acquire has returned. A timeout, ctx's deadline included, is an [*Error] that
// matches [ErrTimeout]; ctx's own error stays matchable too.
//
// Inside a [Unit] it returns a handle on the unit's connection.
func (p *Pool[T]) Acquire(ctx context.Context) (Conn[T], error) {
	l, err := p.core.acquire(ctx, adapter.Usual)
	return Conn[T]{l}, err
}

// TryAcquire is like Acquire, but returns [ErrNoneFree] rather than wait for a
// permit or a dial. If only a connection was lacking, it starts to open one for
// a later call. It does wait for the driver's checks of an idle connection.
func (p *Pool[T]) TryAcquire(ctx context.Context) (Conn[T], error) {
	l, err := p.core.acquire(ctx, adapter.Try)
	return Conn[T]{l}, err
}

// Do borrows a connection for the duration of fn, and returns fn's error or
// that of [Pool.Acquire]. The context that fn gets has a child owner, so
// requests made with it are known to be nested. All of fn counts as work, and
// its error is reported as by [Conn.Report]. If fn panics, the connection is
// destroyed and the panic goes on.
func (p *Pool[T]) Do(ctx context.Context, fn func(context.Context, T) error) error {
	inner := withToken(ctx, false)
	if inner.token.Holder() == inner.token { // unless all loans count against ctx's token; see WithJointOwner
		ctx = inner
	}
	c, err := p.Acquire(ctx)
	if err != nil {
		return err
	}
	return c.loan.use(func() error {
		err := fn(inner, c.Value())
		c.loan.reportFrom(inner, err)
		return err
	})
}

// A request is what a caller asks for, and what has come of it so far.
type request struct {
	ctx       context.Context
	scope     *scope // what ctx says: owner, class, tag and unit
	mode      adapter.Mode
	ancestors owner.Ancestors
	thread    thread
	level     int               // at the time of asking
	since     time.Duration     // the time of asking
	origin    *goroutine.Origin // nil unless it is sampled, as all are with TrackCallers
	outer     *goroutine.Origin // of the loan that it is nested in; only with TrackCallers

	// These stay zero unless it becomes a waiter.
	number    int64 // rises with each waiter
	hasWaited bool  // for more than a ping
	waited    time.Duration
	inQueue   time.Duration   // the part of that before it had a permit
	tooDeepAt int             // the level at which it was found too deep
	depth     *diagnose.Depth // what was found then
	wait      queueWait
}

// A thread is the goroutine that asked, and the one that started it, if that is known.
type thread struct{ goroutine, parent int64 }

func (p *core) acquire(ctx context.Context, mode adapter.Mode) (loan, error) {
	r := &request{ctx: ctx, scope: scopeOf(ctx), mode: mode}
	if unit := p.unitFor(r.scope); unit != nil {
		return unit.acquire(r)
	}
	return p.acquireOwn(r)
}

// acquireOwn gets a connection that is not shared with a unit yet, and counts the outcome.
func (p *core) acquireOwn(r *request) (loan, error) {
	r.origin = p.sites.sample()
	var began clock.Reading
	if p.options.OnAcquire != nil {
		began = clock.Read()
	}
	l, err := p.borrow(r)
	if r.mode == adapter.IfIdle {
		if err == ErrNoneFree { //nolint:errorlint // wrapped, it is a hook's failure
			return l, err // the adapter asks again, and that request is the one to count
		}
		p.countLate(r)
	}
	if err == nil {
		l.accept(r)
	}
	if p.options.OnAcquire != nil {
		p.tellAcquire(r, l, err, time.Duration(clock.Read()-began))
	}
	return l, err
}

// borrow gets a permit, and a connection that passes the driver's hooks.
func (p *core) borrow(r *request) (loan, error) {
	if err := p.identify(r); err != nil {
		return loan{}, err
	}
	l, err := p.ask(r)
	for refusedNew := 0; err == nil && l.conn.needsHooks(r); {
		refusal := l.prepare(r)
		if refusal == nil {
			break
		}
		l, err = p.retry(r, l, refusal, &refusedNew)
	}
	return l, err
}

// identify finds out who is asking. It runs the context's own code, so it comes before the lock.
func (p *core) identify(r *request) error {
	s := r.scope
	switch {
	case r.ctx.Err() != nil:
		return p.counters.cancelled(r.ctx)
	case slices.Contains(s.hookOf, p):
		return errAcquireInHook
	case len(s.class) > maxName || len(s.tag) > maxName:
		return errLongName
	}
	asker := p.askerOf(s)
	r.ancestors.Add(s.token, asker, p.options.Tracking == ByGoroutine)
	r.thread.goroutine = asker.Goroutine
	if asker.Goroutine == 0 {
		r.thread.goroutine = goroutine.ID()
	}
	if p.spares.wantsParents.Load() {
		r.thread.parent = goroutine.Parent()
	}
	if p.isCrowded.Load() {
		r.wait.readContext(r.ctx)
	}
	return nil
}

// ask gets a permit and a connection, at once or after a wait.
func (p *core) ask(r *request) (loan, error) {
	p.lock()
	r.level = p.admission.level(&r.ancestors)
	r.since = p.clock.Now()
	if p.options.TrackCallers || r.ancestors.Holder() == 0 {
		p.countRequestLocked(r)
	}
	if p.isClosed || p.admission.refuses(r.level) {
		if err := p.refusalLocked(r); err != nil {
			p.unlock()
			return loan{}, err
		}
	}

	var limit *classLimit
	if p.admission.hasLimits() && !p.spares.isReaderLocked(&r.ancestors) {
		limit = p.admission.limitOf(r.scope.class)
	}
	g, hasPermit := p.admission.try(r, limit)
	if !hasPermit {
		return p.waitForPermitAndUnlock(r, limit)
	}
	slot := p.takeIdleLocked(r, r.level)
	if slot == nil {
		return p.waitForConnAndUnlock(r, g)
	}
	l := p.lendLocked(slot, g, r)
	if p.admission.isTooDeep(r.level) && p.noteTooDeepLocked(r, r.level) {
		p.monitor.warnTooDeepLocked(r)
	}
	p.dispatchLocked()
	p.unlock()
	return l, nil
}

// refusalLocked returns why a closed or strict pool refuses a request, or nil if it may wait.
func (p *core) refusalLocked(r *request) error {
	switch {
	case p.isClosed:
		return ErrClosed
	case r.mode == adapter.IfIdle:
		return ErrNoneFree
	case !p.isLevelOverstatedLocked(r, r.level):
		p.monitor.examineDepthLocked(r, r.level)
		return p.reports.tooDeepErrorLocked(r, r.level)
	}
	return nil
}

// takeIdleLocked returns an idle connection that is ready for r, or nil.
func (p *core) takeIdleLocked(r *request, level int) *conns.Slot {
	if r.mode == adapter.Fresh {
		return nil
	}
	want := r.want()
	return p.conns.Take(p.keyOf(r.scope.class, level), &want)
}

// keyOf names the connections that serve a class at a level.
func (p *core) keyOf(class string, level int) conns.Key {
	if !p.options.RouteByLevel {
		level = 0
	}
	return conns.Key{Name: class, Route: level}
}

// lendLocked starts a loan. It is counted as an acquire only in accept.
func (p *core) lendLocked(slot *conns.Slot, g grant, to *request) loan {
	c := connOf(slot)
	c.grant = g
	c.lentAt = p.clock.Now()
	c.thread = to.thread
	c.origin, c.begin = to.origin, nil
	if p.locks.isOn {
		c.activity.reset(to.thread.goroutine)
	}
	c.wait.wasQueued = false
	if to.wait.wasQueued { // nothing else of it is read otherwise
		c.wait = to.wait
	}
	c.isNew = false
	c.hadTag = c.Tag() == to.scope.tag
	c.isObserved = true
	c.resumed = g.owner != nil && slot.LastOwner() == g.owner.ID()
	g.owner.Attach(&c.ofOwner)
	if g.Level > 0 {
		p.counters.DeepestLevel = max(p.counters.DeepestLevel, int(g.Level))
	}
	l := loan{conn: c, number: c.state.Load()}
	p.monitor.lentLocked(c)
	return l
}

// maxRefusedNew bounds the dials that a hook which refuses everything can cause.
const maxRefusedNew = 3

// retry destroys a connection that a hook has refused, and waits for another. The request keeps its permit.
func (p *core) retry(r *request, l loan, refusal error, refusedNew *int) (loan, error) {
	var causes []error
	if r.ctx.Err() != nil {
		causes = causesOf(r.ctx)
	}
	p.lock()
	slot := &l.conn.Slot
	why := conns.CheckFailed
	if isRecall(refusal) {
		why = conns.Evicted
	} else if slot.Uses() == 0 && slot.Born() >= r.since {
		*refusedNew++
	}
	w := p.newWaiterLocked(r, needsConn)
	w.grant = l.conn.endLoan()
	p.conns.Return(slot, 0, why)
	switch {
	case p.isClosed:
		w.failLocked(ErrClosed)
	case causes != nil:
		w.giveUpLocked(causes)
	case *refusedNew == maxRefusedNew || why == conns.CheckFailed && p.monitor.isOutOfTimeLocked(r):
		p.counters.ConnectErrors++
		w.failLocked(p.reports.causeErrorLocked(slot.Class(), "the driver refused every connection that was tried", refusal))
	default:
		w.askForConnLocked(true)
	}
	return w.waitAndUnlock(r)
}

// release ends a loan. Any reason but conns.Released destroys the connection.
func (p *core) release(l loan, why conns.Reason) {
	if p.isCrowded.Load() {
		p.lock() // it reads the clock first, since others are waiting for the lock
	} else {
		p.mu.Lock()
		if l.isLive() && p.releaseNeedsTimeLocked() {
			p.advanceLocked(clock.Read())
		}
	}
	c, held := l.conn, untimed
	switch {
	case l.isLive():
		holder := c.grant.owner.ID()
		held = p.countReleaseLocked(c)
		if c.grant.Level > 0 {
			p.paceLocked(c)
		}
		p.giveBackLocked(c.endLoan())
		p.conns.Return(&c.Slot, holder, why)
		p.dispatchLocked()
		p.tasks.announceLocked()
	case l.wasReclaimed():
		p.monitor.closeReclaimedLocked(c)
	}
	p.unlock()
	if p.options.Timers.Hold != nil {
		p.tellTime(p.options.Timers.Hold, held)
	}
}

// releaseNeedsTimeLocked is false if the clock's last reading, at most a tick old, will do.
func (p *core) releaseNeedsTimeLocked() bool {
	return !p.clock.IsFresh() || p.options.timesLoans || p.driver.AfterRelease != nil || p.waitingLocked() > 0
}

// paceLocked may keep the permit of a nested loan a moment, for the next nested request. The pool's
// timer ends that moment, and a caller in a synctest bubble cannot set the timer.
func (p *core) paceLocked(c *conn) {
	if !p.clock.IsCallerInBubble() {
		p.clock.WakeBy(p.admission.pace(c.grant, p.clock.Now()-c.lentAt, p.clock.Now()))
	}
}

func (p *core) giveBackLocked(g grant) {
	if p.admission.giveBack(g) {
		p.conns.SetCap(p.admission.capacity)
	}
}
