package nestpool

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
)

// A Pool lends connections of type T. Make one with [New]. It is safe for
// concurrent use.
type Pool[T any] struct{ engine *engine }

// New returns an empty pool, or an error that names the bad field. It does not
// wait for any connection to open.
func New[T any](d Driver[T], o Options) (*Pool[T], error) {
	p, h := new(Pool[T]), hooksOf(d)
	x := extrasOf(p, &h, &o)
	o.applyDefaults()
	if err := o.validate(&h); err != nil {
		return nil, err
	}
	p.engine = newEngine(h, x, o)
	return p, nil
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
	h, err := p.engine.acquire(ctx, false, adapter.Usual)
	return Conn[T]{h}, err
}

// TryAcquire is like Acquire, but returns [ErrNoneFree] rather than wait for a
// permit or a dial. If only a connection was lacking, it starts to open one for
// a later call. It does wait for the driver's checks of an idle connection.
func (p *Pool[T]) TryAcquire(ctx context.Context) (Conn[T], error) {
	h, err := p.engine.acquire(ctx, true, adapter.Usual)
	return Conn[T]{h}, err
}

// BeginUnit starts a unit of work on this pool, which the caller must end. It
// takes no connection yet. The context that it returns has a child owner, against
// which the unit's connection counts, whichever goroutine first uses it.
// sharing is the default for its requests; zero leaves that to ctx and the pool.
func (p *Pool[T]) BeginUnit(ctx context.Context, sharing Sharing) (context.Context, *Unit) {
	return p.engine.beginUnit(ctx, sharing)
}

// UnitOf returns the unit that a request with ctx would belong to, or nil if it
// would get a connection of its own.
func (p *Pool[T]) UnitOf(ctx context.Context) *Unit { return p.engine.unitFor(scopeOf(ctx)) }

// AcquireIdle borrows every idle connection of ctx's class as it is, for a
// health check: it neither blocks nor runs the driver's checks. The loans have no
// owner and may take reserved permits, so release them without acquiring more.
// Under RouteByLevel it borrows only at the first level.
func (p *Pool[T]) AcquireIdle(ctx context.Context) []Conn[T] {
	var conns []Conn[T]
	for _, l := range p.engine.borrowIdle(ClassOf(ctx)) {
		conns = append(conns, Conn[T]{l})
	}
	return conns
}

// Do borrows a connection for the duration of fn, and returns fn's error or
// that of [Pool.Acquire]. The context that fn gets has a child owner, so
// requests made with it are known to be nested. All of fn counts as work, and
// its error is reported as by [Conn.Report]. If fn panics, the connection is
// destroyed and the panic goes on.
func (p *Pool[T]) Do(ctx context.Context, fn func(context.Context, T) error) error {
	inner := withToken(ctx, false)
	if inner.token.holder() == inner.token {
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

// Warm opens connections of ctx's class until it has n, or the cap is reached.
// It blocks until they are open, a dial fails or ctx ends, and so finds a bad
// address at start-up. They are then subject to UnusedTimeout like any others.
// Under RouteByLevel it first opens one for each further level.
func (p *Pool[T]) Warm(ctx context.Context, n int) error { return p.engine.warm(ctx, n) }

// Purge closes every idle connection, and each one in use when it comes back.
// It does not wait for that, and the pool stays open.
func (p *Pool[T]) Purge() {
	p.engine.change(func() { p.engine.retireLocked(ReasonPurged, everyConn) })
}

// Resize sets new values of Options.Primary and Options.Reserved, with the same
// defaults and checks. It does not block: a pool that has more in use than its
// new size drains as connections come back, and the guarantee holds throughout
// for the depth that the new partitions cover.
func (p *Pool[T]) Resize(primary int, reserved []int) error {
	return p.engine.resize(primary, reserved)
}

// SetAgeTimeout changes Options.AgeTimeout, also for connections that are open.
func (p *Pool[T]) SetAgeTimeout(d time.Duration) {
	p.engine.retune(func(o *Options) { o.AgeTimeout = effective(d, defaultAgeTimeout) })
}

// SetUnusedTimeout changes Options.UnusedTimeout, also for connections that are idle.
func (p *Pool[T]) SetUnusedTimeout(d time.Duration) {
	p.engine.retune(func(o *Options) { o.UnusedTimeout = effective(d, defaultUnusedTimeout) })
}

// SetMaxIdle has the pool close idle connections beyond n, or beyond MinIdle if
// that is more. A negative n keeps none. Zero, the default, is no limit.
func (p *Pool[T]) SetMaxIdle(n int) { p.engine.change(func() { p.engine.maxIdle = n }) }

// Stats returns the pool's figures, all taken at one moment.
func (p *Pool[T]) Stats() Stats {
	p.engine.lock()
	defer p.engine.unlock()
	return p.engine.statsLocked()
}

// Snapshot returns the pool's figures, holders and waiters, all taken at one moment.
func (p *Pool[T]) Snapshot() Snapshot { return p.engine.snapshot() }

// Close fails waiting and future requests with [ErrClosed], cancels dials and
// closes connections as they come back. It blocks until all are closed, or until
// ctx ends, and then its [*Error] says what is still out. Releasing after that
// is safe, and so is calling Close again.
func (p *Pool[T]) Close(ctx context.Context) error { return p.engine.close(ctx) }
