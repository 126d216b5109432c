package integration

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestpgx"
)

// The caller never holds more than one of the pool's connections.
func TestAStrictGuardNeverRefusesACallerForWhatItHasHijacked(t *testing.T) {
	pool := openGuarded(t, stockConfig(t, 16), nestpool.Options{Strict: true, Reserved: []int{}})
	var callers sync.WaitGroup
	for range 8 {
		callers.Go(func() {
			for range 20 {
				if c, err := pool.Acquire(t.Context()); assert.NoError(t, err) {
					assert.NoError(t, c.Hijack().Close(t.Context()))
				}
			}
		})
	}
	callers.Wait()
}

// The freeing of a hijacked connection's permit is held up in OnRelease, which may take 50 ms.
func TestAStrictGuardRefusesNobodyWhileHijackedPermitsAreBeingFreed(t *testing.T) {
	pool := openGuarded(t, stockConfig(t, 8), nestpool.Options{
		Strict: true, Reserved: []int{}, OnRelease: func(nestpool.ReleaseEvent) { time.Sleep(20 * time.Millisecond) },
	})
	var callers, hijacked sync.WaitGroup
	hijacked.Add(3)
	for range 3 {
		callers.Go(func() {
			c, err := pool.Acquire(t.Context())
			if hijacked.Done(); !assert.NoError(t, err) {
				return
			}
			hijacked.Wait()
			assert.NoError(t, c.Hijack().Close(t.Context()))
			time.Sleep(10 * time.Millisecond)
			assert.NoError(t, pool.Ping(t.Context()))
		})
	}
	callers.Wait()
}

func TestGateOfIsNoRequestThoughThePoolIsFirstUsedMeanwhile(t *testing.T) {
	config, probing, used := stockConfig(t, 4), make(chan struct{}), make(chan struct{})
	var isPastFirst atomic.Bool
	config.ConnConfig.Tracer = panickingTracer{multitracer.New(), func(at string) {
		if at == "start" && !isPastFirst.Swap(true) {
			close(probing)
			<-used
		}
	}}
	pool := openGuarded(t, config, nestpool.Options{OnAcquire: func(e nestpool.AcquireEvent) { assert.NoError(t, e.Err) }})
	var prober sync.WaitGroup
	prober.Go(func() { nestpgx.GateOf(pool.Pool) })
	<-probing
	conn, err := pool.Acquire(t.Context())
	close(used)
	require.NoError(t, err)
	defer conn.Release()
	prober.Wait()
	assert.Zero(t, pool.stats().Cancels)
}

// A samplingTracer passes on only the acquires that are sampled.
type samplingTracer struct {
	*multitracer.Tracer
	isSampled *atomic.Bool
}

func (s samplingTracer) TraceAcquireStart(ctx context.Context, pool *pgxpool.Pool, data pgxpool.TraceAcquireStartData) context.Context {
	if !s.isSampled.Load() {
		return ctx
	}
	return s.Tracer.TraceAcquireStart(ctx, pool, data)
}

func TestAnAcquireThatPassesTheGuardByIsReportedOnAKnownConnection(t *testing.T) {
	config, isSampled := stockConfig(t, 4), new(atomic.Bool)
	pool := openGuarded(t, config, nestpool.Options{}, func() {
		config.ConnConfig.Tracer = samplingTracer{multitracer.New(config.ConnConfig.Tracer), isSampled}
	})
	isSampled.Store(true)
	require.NoError(t, pool.Ping(t.Context()))
	isSampled.Store(false)
	require.NoError(t, pool.Ping(t.Context()))
	assert.Contains(t, pool.log.String(), "not guarded")
}

// It needs -race. The caches are off, as behind PgBouncer, so that pgx itself has no race.
func TestAFailedBatchMayBeClosedAfterItsRollback(t *testing.T) {
	for _, name := range []string{"stock", "guarded"} {
		t.Run(name, func(t *testing.T) {
			config := stockConfig(t, 2)
			c := config.ConnConfig
			c.DefaultQueryExecMode, c.StatementCacheCapacity, c.DescriptionCacheCapacity = pgx.QueryExecModeExec, 0, 0
			if name == "guarded" {
				require.NoError(t, nestpgx.Guard(config, nestpool.Options{}))
			}
			pool := openStockPool(t, config)
			var callers sync.WaitGroup
			for range 4 {
				callers.Go(func() {
					for range 100 {
						tx, err := pool.Begin(t.Context())
						if !assert.NoError(t, err) {
							return
						}
						var batch pgx.Batch
						batch.Queue("select $1::int", make(chan int)) // it cannot be encoded
						results := tx.SendBatch(t.Context(), &batch)
						_, err = results.Exec()
						assert.Error(t, err)
						_ = tx.Rollback(t.Context())
						_ = results.Close() // as a defer would
					}
				})
			}
			callers.Wait()
		})
	}
}
