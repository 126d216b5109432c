package integration

import (
	"context"
	"runtime"
	"sync"
	"testing"
	"time"
	"weak"

	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestpgx"
)

// It needs -race. pgxpool reads MaxConns only in NewWithConfig.
func TestAConfigMayBeResizedForASecondPoolWhileTheFirstIsInUse(t *testing.T) {
	for _, name := range []string{"stock", "guarded"} {
		t.Run(name, func(t *testing.T) {
			config := stockConfig(t, 4)
			if name == "guarded" {
				require.NoError(t, nestpgx.Guard(config, nestpool.Options{}))
			}
			first := openStockPool(t, config)
			var worker sync.WaitGroup
			worker.Go(func() { assert.NoError(t, first.Ping(t.Context())) })
			time.Sleep(200 * time.Millisecond) // the worker goes first, and nothing orders the two
			config.MaxConns = 8
			assert.NoError(t, openStockPool(t, config).Ping(t.Context()))
			worker.Wait()
		})
	}
}

// As an application's own test of its config would.
func TestAGuardedShouldPingMayBeAskedWithoutAConnection(t *testing.T) {
	config := stockConfig(t, 4)
	config.ShouldPing = func(_ context.Context, p pgxpool.ShouldPingParams) bool { return p.IdleDuration > time.Minute }
	openGuarded(t, config, nestpool.Options{})
	assert.NotPanics(t, func() {
		assert.True(t, config.ShouldPing(t.Context(), pgxpool.ShouldPingParams{IdleDuration: time.Hour}))
	})
}

// An offloadingTracer starts its member on another goroutine, and waits for it.
type offloadingTracer struct{ pgxpool.AcquireTracer }

func (o offloadingTracer) TraceAcquireStart(ctx context.Context, pool *pgxpool.Pool, data pgxpool.TraceAcquireStartData) context.Context {
	started := make(chan context.Context)
	go func() { started <- o.AcquireTracer.TraceAcquireStart(ctx, pool, data) }()
	return <-started
}

func TestAWrapperThatStartsTheGuardOnAnotherGoroutineLosesNoPermit(t *testing.T) {
	t.Run("taken out once the pool is made", func(t *testing.T) {
		config := stockConfig(t, 4)
		require.NoError(t, nestpgx.Guard(config, nestpool.Options{Tracking: nestpool.ByContext}))
		plain := config.ConnConfig.Tracer
		wrapped := multitracer.New(plain)
		wrapped.PoolAcquireTracers[0] = offloadingTracer{wrapped.PoolAcquireTracers[0]}
		config.ConnConfig.Tracer = wrapped
		pool := guardedPool{Pool: openStockPool(t, config)}
		config.ConnConfig.Tracer = plain // for the next pool
		require.NoError(t, pool.Ping(t.Context()))
		assert.Zero(t, pool.permitsOut())
	})
	t.Run("put into the guard's multitracer", func(t *testing.T) {
		config := stockConfig(t, 4)
		config.ConnConfig.Tracer = multitracer.New()
		pool := openGuarded(t, config, nestpool.Options{Tracking: nestpool.ByContext}, func() {
			m := config.ConnConfig.Tracer.(*multitracer.Tracer)
			m.PoolAcquireTracers[0] = offloadingTracer{m.PoolAcquireTracers[0]}
		})
		require.NoError(t, pool.Ping(t.Context()))
		assert.Zero(t, pool.permitsOut())
	})
}

func TestAClosedPoolIsCollectedAfterALaterTracersPanic(t *testing.T) {
	later := panickingTracer{multitracer.New(), func(at string) { panic(at) }}
	for how, add := range map[string]func(*multitracer.Tracer) *multitracer.Tracer{
		"wrapped": func(m *multitracer.Tracer) *multitracer.Tracer { return multitracer.New(m, later) },
		"appended": func(m *multitracer.Tracer) *multitracer.Tracer {
			m.PoolAcquireTracers = append(m.PoolAcquireTracers, later)
			return m
		},
	} {
		config := stockConfig(t, 4)
		config.ConnConfig.Tracer = multitracer.New()
		require.NoError(t, nestpgx.Guard(config, nestpool.Options{}))
		config.ConnConfig.Tracer = add(config.ConnConfig.Tracer.(*multitracer.Tracer))
		pool, err := pgxpool.NewWithConfig(t.Context(), config)
		require.NoError(t, err)
		func(pool *pgxpool.Pool) {
			assert.PanicsWithValue(t, "start", func() { _ = pool.Ping(t.Context()) })
		}(pool)
		pool.Close()
		left := weak.Make(pool)
		assert.Eventually(t, func() bool { runtime.GC(); return left.Value() == nil }, 10*time.Second, 10*time.Millisecond, how)
	}
}

// An uncancellingTracer keeps a caller's cancellation from the acquire.
type uncancellingTracer struct{ *multitracer.Tracer }

func (uncancellingTracer) TraceAcquireStart(ctx context.Context, _ *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	return context.WithoutCancel(ctx)
}

func TestGateOfCausesNoWarningBehindATracerThatDropsCancellation(t *testing.T) {
	config := stockConfig(t, 4)
	pool := openGuarded(t, config, nestpool.Options{}, func() {
		config.ConnConfig.Tracer = multitracer.New(uncancellingTracer{multitracer.New()}, config.ConnConfig.Tracer)
	})
	require.NotNil(t, nestpgx.GateOf(pool.Pool))
	assert.Empty(t, pool.log.String())
}

func TestAShouldPingOnAnotherGoroutineCausesNoWarningUnderASecondGuard(t *testing.T) {
	config := stockConfig(t, 4)
	earlier := openGuarded(t, config, nestpool.Options{})
	config = config.Copy()
	pool := openGuarded(t, config, nestpool.Options{}, func() {
		inner := config.ShouldPing
		config.ShouldPing = func(ctx context.Context, params pgxpool.ShouldPingParams) bool {
			answer := make(chan bool, 1)
			go func() { answer <- inner(ctx, params) }()
			return <-answer
		}
	})
	require.NoError(t, pool.Ping(t.Context()))
	assert.Empty(t, earlier.log.String()+pool.log.String())
}
