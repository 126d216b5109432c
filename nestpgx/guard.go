package nestpgx

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/callback"
)

// Guard gives the guarantee to every real [pgxpool.Pool] that is made from config, for
// libraries that take no other type. Call it last, before [pgxpool.NewWithConfig]: it
// works through the tracer and ShouldPing, which may be wrapped later but not replaced.
// A later Guard takes the place of an earlier one.
//
// Put the pool's size in Options.Primary. If MaxConns was never chosen, Guard then raises it to
// make room for the reserve and the spares. Otherwise MaxConns is the total, and is split as the
// package documentation says. Guard takes pool_spare, pool_reserved, pool_lock_cycle_timeout and
// pool_first_come_first_served out of the connection string; o wins over them.
//
// The options about
// admission and diagnosis apply: Name, Primary, Reserved, Spare, MaxWaiting, FirstComeFirstServed,
// Tracking, Strict, TrackCallers, AcquireTimeout, StallThreshold, LockCycleTimeout, LeakThreshold, SkipStackDumps,
// Logger, OnAcquire, OnRelease and Timers.Hold. OnTransition and Timers.Dial are ignored. Any other is an error, since
// pgxpool manages the connections, and config is then left as it was.
func Guard(config *pgxpool.Config, o nestpool.Options) error {
	if config == nil || config.ConnConfig == nil {
		return errors.New("nestpgx: Guard needs a Config from pgxpool.ParseConfig")
	}
	o.OnTransition, o.Timers.Dial = nil, nil
	o.Reserved = slices.Clone(o.Reserved)
	o.Tracking = cmp.Or(o.Tracking, nestpool.ByGoroutine)
	params := maps.Clone(config.ConnConfig.RuntimeParams)
	if err := takeGuardParameters(params, &o); err != nil {
		return err
	}
	total, err := guardedTotal(config, &o)
	if err != nil {
		return err
	}
	if err := checkGuardOptions(o, total); err != nil {
		return err
	}
	g := &guard{options: o, number: lastGuard.Add(1), callbacks: callback.Runner{Logger: o.Logger, Pool: o.Name}}
	if !isMaxConnsChosen(config) {
		g.ownTotal = total
	}
	config.MaxConns = total
	config.ConnConfig.RuntimeParams = params
	config.ConnConfig.Tracer = g.chain(config.ConnConfig.Tracer)
	config.ShouldPing = g.shouldPing(config.ShouldPing)
	return nil
}

// A noTracer has no tracers, and so does nothing. It supplies the methods that pgx adds to its interfaces.
type noTracer = multitracer.Tracer

// A guard is a tracer that takes a permit for each acquire, from its pool's Gate.
type guard struct {
	noTracer

	options   nestpool.Options
	number    int64
	ownTotal  int32 // MaxConns, unless the user chose that
	callbacks callback.Runner
	latest    atomic.Pointer[Gate] // most guards have one pool
	gates     sync.Map             // keeps each *Gate, as a key, for as long as its pool
	bindings  sync.Map             // of *binding, by *pgx.Conn
	warned    atomic.Bool
}

var lastGuard atomic.Int64

func (g *guard) chain(users pgx.QueryTracer) pgx.QueryTracer {
	if users == nil {
		return g
	}
	t, w := multitracer.New(users, g), &wrapper{guard: g, users: multitracer.New(users)}
	if len(w.PoolAcquireTracers) > 0 {
		t.PoolAcquireTracers = []pgxpool.AcquireTracer{w}
	}
	if len(w.PoolReleaseTracers) > 0 {
		t.PoolReleaseTracers = []pgxpool.ReleaseTracer{w}
	}
	return t
}

// shouldPing notices an acquire that no guard has seen.
func (g *guard) shouldPing(users func(context.Context, ShouldPingParams) bool) func(context.Context, ShouldPingParams) bool {
	return func(ctx context.Context, params ShouldPingParams) bool {
		if ctx.Value(anyGuard{}) == nil && !g.warned.Load() && !hasGuardsTracer(params.Conn) && !g.warned.Swap(true) {
			g.callbacks.Warn(true, "nestpgx: the pool is not guarded, since its tracer was replaced after Guard; call Guard last")
		}
		if users != nil {
			return users(ctx, params)
		}
		return params.IdleDuration > time.Second // as pgxpool does
	}
}

// hasGuardsTracer is for a ShouldPing that is called on another goroutine than its acquire.
func hasGuardsTracer(conn *pgx.Conn) bool {
	return conn != nil && guardOf(conn.Config().Tracer) != nil
}

// guardOf returns the guard that made a tracer, or nil.
func guardOf(tracer pgx.QueryTracer) *guard {
	chained, isChain := tracer.(*multitracer.Tracer)
	if !isChain {
		g, _ := tracer.(*guard)
		return g
	}
	for _, t := range slices.Backward(chained.QueryTracers) {
		if g := guardOf(t); g != nil {
			return g
		}
	}
	return nil
}

func (g *guard) TraceAcquireStart(ctx context.Context, pool *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	if pool == nil { // a nestpgx.Pool has been given the tracer
		return ctx
	}
	gate := g.latest.Load()
	if !gate.surelyServes(pool) {
		gate = g.gateFor(pool)
	}
	if gate.guard != g || probes.Load() > 0 && ctx.Err() != nil && ctx.Value(probe{}) != nil {
		return ctx
	}
	if gate.isProbing.Load() && ctx.Value(forLockProbe{}) == gate {
		return &acquireContext{Context: context.WithValue(ctx, forLockProbe{}, nil), gate: gate, pool: pool, isOver: true}
	}
	permit, err := gate.permits.Acquire(ctx)
	acquire := &acquireContext{Context: ctx, permit: permit, gate: gate, pool: pool}
	if err != nil {
		return refusal{acquire, err}
	}
	return acquire
}

// TraceAcquireEnd goes by the connection, since pgxpool reports no error after a hook's panic.
// ctx may also come from an outer acquire, or from one that is long over.
func (g *guard) TraceAcquireEnd(ctx context.Context, pool *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	acquire, ok := ctx.Value(g).(*acquireContext)
	if ok && acquire.pool == pool && !acquire.isOver {
		acquire.isOver = true
		acquire.bind(data.Conn, data.Err)
	}
}

func (g *guard) TraceRelease(_ *pgxpool.Pool, data pgxpool.TraceReleaseData) {
	g.bindingOf(data.Conn).free()
}

type users = multitracer.Tracer

// A wrapper calls the user's tracer itself, so that a span covers the wait and a panic loses no permit.
type wrapper struct {
	guard *guard
	*users
}

func (w *wrapper) TraceAcquireStart(ctx context.Context, pool *pgxpool.Pool, data pgxpool.TraceAcquireStartData) context.Context {
	if pool != nil {
		w.guard.gateFor(pool) // first, so that an earlier guard inside finds itself replaced
	}
	return w.guard.TraceAcquireStart(w.users.TraceAcquireStart(ctx, pool, data), pool, data)
}

func (w *wrapper) TraceAcquireEnd(ctx context.Context, pool *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	w.guard.TraceAcquireEnd(ctx, pool, data)
	stranded := data.Conn // by a panic, after which nobody can release it
	defer func() { w.guard.bindingOf(stranded).free() }()
	w.users.TraceAcquireEnd(ctx, pool, data)
	stranded = nil
}

func (w *wrapper) TraceRelease(pool *pgxpool.Pool, data pgxpool.TraceReleaseData) {
	defer w.guard.TraceRelease(pool, data)
	w.users.TraceRelease(pool, data)
}
