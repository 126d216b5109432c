package nestpgx

import (
	"cmp"
	"context"
	"log/slog"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// An AcquireTracer in ConnConfig.Tracer is told of each acquire.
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

// tracers hides which kind of tracer is set. A field is nil if there is none.
type tracers struct {
	traceAcquire func(context.Context) (context.Context, func(*pgx.Conn, error))
	traceRelease func(*pgx.Conn)
}

func (p *Pool) findTracers() (found tracers) {
	guard := &nilGuard{logger: p.config.Options.Logger}
	switch t := p.config.ConnConfig.Tracer.(type) {
	case AcquireTracer:
		found.traceAcquire = func(ctx context.Context) (context.Context, func(*pgx.Conn, error)) {
			ctx = t.TraceAcquireStart(ctx, p, TraceAcquireStartData{})
			return ctx, func(conn *pgx.Conn, err error) { t.TraceAcquireEnd(ctx, p, TraceAcquireEndData{Conn: conn, Err: err}) }
		}
	case pgxpool.AcquireTracer:
		found.traceAcquire = func(ctx context.Context) (context.Context, func(*pgx.Conn, error)) {
			guard.call(func() { ctx = t.TraceAcquireStart(ctx, nil, TraceAcquireStartData{}) })
			return ctx, func(conn *pgx.Conn, err error) {
				guard.call(func() { t.TraceAcquireEnd(ctx, nil, TraceAcquireEndData{Conn: conn, Err: err}) })
			}
		}
	}
	switch t := p.config.ConnConfig.Tracer.(type) {
	case ReleaseTracer:
		found.traceRelease = func(conn *pgx.Conn) { t.TraceRelease(p, TraceReleaseData{Conn: conn}) }
	case pgxpool.ReleaseTracer:
		found.traceRelease = func(conn *pgx.Conn) { guard.call(func() { t.TraceRelease(nil, TraceReleaseData{Conn: conn}) }) }
	}
	return found
}

// A nilGuard calls a tracer until it shows that it cannot do without a pgxpool.Pool.
type nilGuard struct {
	logger  *slog.Logger
	tripped atomic.Bool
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
			cmp.Or(g.logger, slog.Default()).Warn("nestpgx: the tracer needs a *pgxpool.Pool, so acquires and releases " +
				"are no longer traced; implement nestpgx.AcquireTracer and nestpgx.ReleaseTracer instead")
		}
	}()
	trace()
}
