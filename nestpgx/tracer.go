package nestpgx

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool/internal/callback"
)

// An AcquireTracer in ConnConfig.Tracer, or in a [multitracer.Tracer] there, is
// told of each acquire.
//
// A tracer written for pgxpool's interface of this name is called too, with a
// nil *pgxpool.Pool, since there is none. If it dereferences that, the pool logs
// a warning and stops calling its pool methods.
type AcquireTracer interface {
	// TraceAcquireStart returns the context for the rest of the acquire.
	TraceAcquireStart(ctx context.Context, pool *Pool, data TraceAcquireStartData) context.Context
	TraceAcquireEnd(ctx context.Context, pool *Pool, data TraceAcquireEndData)
}

// A ReleaseTracer in ConnConfig.Tracer is told of each release, before it
// happens. One written for pgxpool is treated as [AcquireTracer] describes.
type ReleaseTracer interface {
	TraceRelease(pool *Pool, data TraceReleaseData)
}

type (
	// TraceAcquireStartData is passed to TraceAcquireStart.
	TraceAcquireStartData = pgxpool.TraceAcquireStartData
	// TraceAcquireEndData is the outcome of an acquire.
	TraceAcquireEndData = pgxpool.TraceAcquireEndData
	// TraceReleaseData names the connection that is being released.
	TraceReleaseData = pgxpool.TraceReleaseData
)

// tracers are those that take a pool, each on its own, in multitracer's order.
type tracers struct {
	acquireTracers []AcquireTracer
	releaseTracers []ReleaseTracer
}

func (p *Pool) traceAcquireStart(ctx context.Context) context.Context {
	for _, t := range p.acquireTracers {
		ctx = t.TraceAcquireStart(ctx, p, TraceAcquireStartData{})
	}
	return ctx
}

func (p *Pool) traceAcquireEnd(ctx context.Context, data TraceAcquireEndData) {
	for _, t := range p.acquireTracers {
		t.TraceAcquireEnd(ctx, p, data)
	}
}

func (p *Pool) traceRelease(data TraceReleaseData) {
	for _, t := range p.releaseTracers {
		t.TraceRelease(p, data)
	}
}

func findTracers(c *Config) tracers {
	guards := map[any]*nilGuard{} // a tracer stops hearing of acquires and of releases together
	guard := func(tracer any) *nilGuard {
		g := &nilGuard{tracer: tracer, callbacks: callback.Runner{Logger: c.Options.Logger, Pool: c.Options.Name}}
		if reflect.ValueOf(tracer).Comparable() {
			g = cmp.Or(guards[tracer], g)
			guards[tracer] = g
		}
		return g
	}
	return tracers{
		flatten(c.ConnConfig.Tracer,
			func(m *multitracer.Tracer) []pgxpool.AcquireTracer { return m.PoolAcquireTracers },
			func(t pgxpool.AcquireTracer) AcquireTracer { return guard(t) }),
		flatten(c.ConnConfig.Tracer,
			func(m *multitracer.Tracer) []pgxpool.ReleaseTracer { return m.PoolReleaseTracers },
			func(t pgxpool.ReleaseTracer) ReleaseTracer { return guard(t) }),
	}
}

// flatten lists the tracers of one kind. A multitracer has those with pgxpool's
// interface in a list of their own, and those with ours only among its query tracers.
func flatten[Ours, Theirs any](tracer any, listed func(*multitracer.Tracer) []Theirs, adapt func(Theirs) Ours) (all []Ours) {
	switch t := tracer.(type) {
	case *multitracer.Tracer:
		theirs := listed(t)
		for _, member := range t.QueryTracers {
			if ours, ok := member.(Ours); ok {
				all = append(all, ours)
			} else if _, ok := member.(Theirs); ok && len(theirs) > 0 {
				all, theirs = append(all, flatten(theirs[0], listed, adapt)...), theirs[1:]
			}
		}
		for _, member := range theirs {
			all = append(all, flatten(member, listed, adapt)...)
		}
	case Ours:
		all = append(all, t)
	case Theirs: //nolint:gocritic // it takes both type parameters for any
		all = append(all, adapt(t))
	}
	return all
}

// A nilGuard calls a tracer written for pgxpool until it shows that it cannot do without the pool.
type nilGuard struct {
	tracer    any
	callbacks callback.Runner
	tripped   atomic.Bool
}

func (g *nilGuard) TraceAcquireStart(ctx context.Context, _ *Pool, data TraceAcquireStartData) context.Context {
	g.call(func() { ctx = g.tracer.(pgxpool.AcquireTracer).TraceAcquireStart(ctx, nil, data) })
	return ctx
}

func (g *nilGuard) TraceAcquireEnd(ctx context.Context, _ *Pool, data TraceAcquireEndData) {
	g.call(func() { g.tracer.(pgxpool.AcquireTracer).TraceAcquireEnd(ctx, nil, data) })
}

func (g *nilGuard) TraceRelease(_ *Pool, data TraceReleaseData) {
	g.call(func() { g.tracer.(pgxpool.ReleaseTracer).TraceRelease(nil, data) })
}

func (g *nilGuard) call(trace func()) {
	if g.tripped.Load() {
		return
	}
	defer func() {
		v := recover()
		if v == nil {
			return
		}
		if err, ok := v.(runtime.Error); !ok || !strings.Contains(err.Error(), "nil pointer") {
			panic(v)
		}
		if !g.tripped.Swap(true) {
			g.callbacks.Warn(true, "nestpgx: a tracer needs a *pgxpool.Pool, so it hears of no more acquires and releases; "+
				"implement nestpgx.AcquireTracer and nestpgx.ReleaseTracer instead", "tracer", fmt.Sprintf("%T", g.tracer))
		}
	}()
	trace()
}
