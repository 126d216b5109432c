package integration

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestpgx"
)

// A twin is pgxpool or nestpgx, with hooks and tracers that write down each call.
type twin struct {
	twinPool
	acquire func(context.Context) (twinConn, error)
	allIdle func(context.Context) []twinConn
	stat    func() twinStat

	mu         sync.Mutex
	step       int
	fault      string            // what the next hook that knows it does wrong
	numbers    map[*pgx.Conn]int // in the order of their dials
	open, held int
	log        []string
	background []string // calls whose order within a step is free
}

type (
	twinQueries interface {
		Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
		Query(context.Context, string, ...any) (pgx.Rows, error)
		QueryRow(context.Context, string, ...any) pgx.Row
		SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
		CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
		Begin(context.Context) (pgx.Tx, error)
	}
	twinPool interface {
		twinQueries
		Ping(context.Context) error
		Reset()
		Close()
	}
	twinConn interface {
		twinQueries
		Release()
		Hijack() *pgx.Conn
	}
	twinStat interface {
		AcquireCount() int64
		AcquireDuration() time.Duration
		AcquiredConns() int32
		CanceledAcquireCount() int64
		ConstructingConns() int32
		EmptyAcquireCount() int64
		EmptyAcquireWaitTime() time.Duration
		IdleConns() int32
		MaxConns() int32
		MaxIdleDestroyCount() int64
		MaxLifetimeDestroyCount() int64
		NewConnsCount() int64
		TotalConns() int32
	}
	twinStepKey   struct{}
	twinTracedKey struct{}
)

const twinCap = 6

var errTwinFault = errors.New("the hook failed")

func openStockTwin(t *testing.T, dsn string, random *rand.Rand) *twin {
	w := &twin{numbers: map[*pgx.Conn]int{}}
	config := w.configure(t, dsn, random)
	config.ConnConfig.Tracer = multitracer.New(twinTracer[pgxpool.Pool]{twinQueryTracer{w}, "a"},
		multitracer.New(twinTracer[pgxpool.Pool]{twinQueryTracer{w}, "b"}, twinTracer[pgxpool.Pool]{twinQueryTracer{w}, "c"}))
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	return attachTwin(w, pool, pool.Acquire, pool.AcquireAllIdle, pool.Stat)
}

func openOurTwin(t *testing.T, dsn string, random *rand.Rand) *twin {
	w := &twin{numbers: map[*pgx.Conn]int{}}
	c := w.configure(t, dsn, random)
	config, err := nestpgx.ParseConfig(c.ConnString())
	require.NoError(t, err)
	config.ConnConfig, config.BeforeConnect, config.AfterConnect = c.ConnConfig, c.BeforeConnect, c.AfterConnect
	config.ShouldPing, config.PrepareConn, config.AfterRelease, config.BeforeClose = c.ShouldPing, c.PrepareConn, c.AfterRelease, c.BeforeClose
	config.BeforeAcquire = c.BeforeAcquire //nolint:staticcheck // still supported
	config.ConnConfig.Tracer = multitracer.New(twinTracer[nestpgx.Pool]{twinQueryTracer{w}, "a"},
		multitracer.New(twinTracer[pgxpool.Pool]{twinQueryTracer{w}, "b"}, twinTracer[nestpgx.Pool]{twinQueryTracer{w}, "c"}))
	// docs/pgxpool.md states the purge as a difference.
	config.Options = nestpool.Options{Purge: nestpool.PurgeFailingOnly, Logger: slog.New(slog.DiscardHandler)}
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	return attachTwin(w, pool, pool.Acquire, pool.AcquireAllIdle, pool.Stat)
}

func attachTwin[C twinConn, S twinStat](
	w *twin, pool twinPool, acquire func(context.Context) (C, error), allIdle func(context.Context) []C, stat func() S,
) *twin {
	w.twinPool = pool
	w.stat = func() twinStat { return stat() }
	w.acquire = func(ctx context.Context) (twinConn, error) { return acquire(ctx) }
	w.allIdle = func(ctx context.Context) (conns []twinConn) {
		for _, conn := range allIdle(ctx) {
			conns = append(conns, conn)
		}
		return conns
	}
	return w
}

// configure sets a random choice of the hooks.
func (w *twin) configure(t *testing.T, dsn string, random *rand.Rand) *pgxpool.Config {
	c, err := pgxpool.ParseConfig(fmt.Sprint(dsn, "&pool_max_conns=", twinCap))
	require.NoError(t, err)
	c.BeforeConnect = func(ctx context.Context, config *pgx.ConnConfig) error {
		w.called(ctx, "BeforeConnect", nil, config.ConnectTimeout)
		return w.failure("BeforeConnect fails")
	}
	c.ConnConfig.AfterConnect = func(ctx context.Context, _ *pgconn.PgConn) error {
		w.called(ctx, "pgconn's AfterConnect", nil)
		return nil
	}
	c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		err := w.failure("AfterConnect fails")
		if err == nil {
			w.locked(func() { w.numbers[conn], w.open = len(w.numbers)+1, w.open+1 })
		}
		w.called(ctx, "AfterConnect", conn)
		return err
	}
	c.BeforeClose = func(conn *pgx.Conn) {
		w.calledInBackground("BeforeClose", conn)
		w.locked(func() { w.open-- })
	}
	if random.IntN(3) > 0 {
		c.ShouldPing = func(ctx context.Context, params pgxpool.ShouldPingParams) bool {
			w.called(ctx, "ShouldPing", params.Conn)
			if w.failure("the ping fails") != nil {
				return params.Conn.PgConn().Conn().Close() == nil
			}
			return ctx.Value(twinStepKey{}).(int)%2 == 0
		}
	}
	if random.IntN(2) > 0 {
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			w.called(ctx, "PrepareConn", conn)
			if err := w.failure("PrepareConn refuses and fails"); err != nil {
				return false, err
			}
			return w.failure("a refusal") == nil, w.failure("PrepareConn fails")
		}
	}
	if random.IntN(2) > 0 {
		c.BeforeAcquire = func(ctx context.Context, conn *pgx.Conn) bool { //nolint:staticcheck // still supported
			w.called(ctx, "BeforeAcquire", conn)
			return w.failure("a refusal") == nil
		}
	}
	if random.IntN(2) > 0 {
		c.AfterRelease = func(conn *pgx.Conn) bool {
			w.calledInBackground("AfterRelease", conn)
			return w.failure("AfterRelease refuses") == nil
		}
	}
	return c
}

var twinFaults = []string{
	"BeforeConnect fails", "AfterConnect fails", "the ping fails", "a refusal",
	"PrepareConn fails", "PrepareConn refuses and fails", "AfterRelease refuses",
}

func (w *twin) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *twin) failure(fault string) (err error) {
	w.locked(func() {
		if w.fault == fault {
			w.fault, err = "", errTwinFault
		}
	})
	return err
}

func (w *twin) note(values ...any) {
	for i, v := range values {
		if err, ok := v.(error); ok {
			values[i] = kindOfError(err)
		}
	}
	w.locked(func() { w.log = append(w.log, fmt.Sprint("step ", w.step, ": ", values)) })
}

func (w *twin) called(ctx context.Context, name string, conn *pgx.Conn, more ...any) {
	var number int
	w.locked(func() { number = w.numbers[conn] })
	w.note(append([]any{name, "on", number, "for", ctx.Value(twinStepKey{}), ctx.Value(twinTracedKey{})}, more...)...)
}

func (w *twin) calledInBackground(name string, conn *pgx.Conn) {
	w.locked(func() { w.background = append(w.background, fmt.Sprint(name, " on ", w.numbers[conn])) })
}

// settle waits for the pool's background work, and notes that and the figures.
func (w *twin) settle(t *testing.T) {
	var s twinStat
	for start, done := time.Now(), false; !done; time.Sleep(50 * time.Microsecond) {
		s = w.stat()
		w.locked(func() { done = int(s.AcquiredConns()) == w.held && int(s.TotalConns()) == w.open })
		require.Less(t, time.Since(start), 10*time.Second, "the pool does not come to rest")
	}
	var calls []string
	w.locked(func() { calls, w.background = slices.Sorted(slices.Values(w.background)), nil })
	w.note(calls, "acquires", s.AcquireCount(), s.AcquireDuration() > s.EmptyAcquireWaitTime() || s.AcquireCount() == s.EmptyAcquireCount(),
		"empty", s.EmptyAcquireCount(), s.EmptyAcquireWaitTime() > 0, "cancelled", s.CanceledAcquireCount(),
		"conns", s.AcquiredConns(), s.IdleConns(), s.ConstructingConns(), s.TotalConns(), s.MaxConns(),
		"new", s.NewConnsCount(), "expired", s.MaxIdleDestroyCount(), s.MaxLifetimeDestroyCount())
}

// kindOfError is what errors.Is and errors.As can tell, since nestpgx wraps some errors.
func kindOfError(err error) string {
	for _, kind := range []error{errTwinFault, context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, kind) {
			return kind.Error()
		}
	}
	if serverErr := new(*pgconn.PgError); errors.As(err, serverErr) {
		return (*serverErr).Code
	}
	if strings.Contains(err.Error(), "closed pool") {
		return "closed pool"
	}
	return err.Error()
}

type twinQueryTracer struct{ w *twin }

func (q twinQueryTracer) TraceQueryStart(ctx context.Context, conn *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	q.w.called(ctx, "TraceQueryStart", conn, data.SQL)
	return ctx
}

func (q twinQueryTracer) TraceQueryEnd(ctx context.Context, conn *pgx.Conn, data pgx.TraceQueryEndData) {
	q.w.called(ctx, "TraceQueryEnd", conn, data.Err)
}

// A twinTracer is written for the pool P.
type twinTracer[P any] struct {
	twinQueryTracer
	name string
}

func (p twinTracer[P]) TraceAcquireStart(ctx context.Context, _ *P, _ pgxpool.TraceAcquireStartData) context.Context {
	p.w.called(ctx, "TraceAcquireStart "+p.name, nil)
	return context.WithValue(ctx, twinTracedKey{}, p.name)
}

func (p twinTracer[P]) TraceAcquireEnd(ctx context.Context, _ *P, data pgxpool.TraceAcquireEndData) {
	p.w.called(ctx, "TraceAcquireEnd "+p.name, data.Conn, data.Err)
}

func (p twinTracer[P]) TraceRelease(_ *P, data pgxpool.TraceReleaseData) {
	p.w.called(context.Background(), "TraceRelease "+p.name, data.Conn)
}
