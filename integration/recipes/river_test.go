package recipes

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

const jobs = 100

type orderArgs struct{}

func (orderArgs) Kind() string { return "order" }

// startRiver works a queue of jobs that each hold a transaction, call crowd and query the pool.
func startRiver(t *testing.T, pool *pgxpool.Pool, crowd func()) (stop func()) {
	ctx, quiet := t.Context(), slog.New(slog.DiscardHandler)
	migrator, err := rivermigrate.New(riverpgxv5.New(pool), &rivermigrate.Config{Logger: quiet})
	require.NoError(t, err)
	_, err = migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)
	require.NoError(t, err)

	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(ctx context.Context, _ *river.Job[orderArgs]) error {
		return orderWithPgx(pool)(ctx, crowd)
	}))
	riverConfig := &river.Config{
		Logger:            quiet,
		Workers:           workers,
		Queues:            map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 30}},
		FetchCooldown:     10 * time.Millisecond,
		FetchPollInterval: 50 * time.Millisecond,
	}
	client, err := river.NewClient(riverpgxv5.New(pool), riverConfig)
	require.NoError(t, err)

	batch := make([]river.InsertManyParams, jobs)
	for i := range batch {
		batch[i].Args = orderArgs{}
	}
	_, err = client.InsertMany(ctx, batch)
	require.NoError(t, err)
	require.NoError(t, client.Start(ctx))
	stop = func() { assert.NoError(t, client.StopAndCancel(context.Background())) }
	t.Cleanup(stop)
	return stop
}

func awaitJobs(t *testing.T, shop *servers.Database) {
	t.Helper()
	require.Eventually(t, func() bool {
		return shop.Int(t, "select count(*) from river_job where state = 'completed'") == jobs
	}, patience, 10*poll)
	assert.Equal(t, 1, shop.Int(t, "select max(attempt) from river_job"))
	assert.Equal(t, jobs, shop.Int(t, "select count(*) from orders"))
	assert.Equal(t, jobs, shop.Int(t, "select count(*) from audit"))
}

func TestRiverHangsOnAStockPool(t *testing.T) {
	shop := newShop(t)
	pool, err := pgxpool.New(t.Context(), smallDSN(shop))
	require.NoError(t, err)
	t.Cleanup(pool.Close)

	var holders atomic.Int32
	full := func() bool { return holders.Load() >= pool.Stat().MaxConns() }
	crowd := barrier(t.Context(), full)
	startRiver(t, pool, func() { holders.Add(1); crowd() })

	require.Eventually(t, full, patience, poll)
	time.Sleep(300 * time.Millisecond) // a chance to make progress
	assert.Equal(t, pool.Stat().MaxConns(), holders.Load())
	assert.Zero(t, shop.Int(t, "select count(*) from audit"))
}

func TestRiverFinishesOnAGuardedPool(t *testing.T) {
	shop := newShop(t)
	pool := openGuarded(t, shop.DSN)
	gate := nestpgx.GateOf(pool)
	stop := startRiver(t, pool, barrier(t.Context(), func() bool { return isCrowded(gate) }))

	awaitJobs(t, shop)
	stop()
	assertNestedAndDrained(t, gate)
}

// listenerSpy notes the backend that last ran LISTEN.
type listenerSpy struct{ pid atomic.Uint32 }

func (s *listenerSpy) TraceQueryStart(ctx context.Context, conn *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	if strings.HasPrefix(data.SQL, "LISTEN") {
		s.pid.Store(conn.PgConn().PID())
	}
	return ctx
}

func (*listenerSpy) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestRiverFinishesOnAGuardedPoolWhenItsListenerIsTerminated(t *testing.T) {
	shop := newShop(t)
	config, err := pgxpool.ParseConfig(smallDSN(shop))
	require.NoError(t, err)
	var listener listenerSpy
	config.ConnConfig.Tracer = &listener
	require.NoError(t, nestpgx.Guard(config, nestpool.Options{Spare: 2}))
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	gate := nestpgx.GateOf(pool)

	// Halfway, the workers pause in their transactions until the listener is gone.
	var started atomic.Int32
	var terminated atomic.Bool
	pause := barrier(t.Context(), terminated.Load)
	stop := startRiver(t, pool, func() {
		if started.Add(1) > jobs/2 {
			pause()
		}
	})
	require.Eventually(t, func() bool {
		return started.Load() > jobs/2 && isCrowded(gate) && listener.pid.Load() != 0
	}, patience, poll)
	first := listener.pid.Load()
	require.Equal(t, 1, shop.Int(t, fmt.Sprintf("select pg_terminate_backend(%d)::int", first)))
	terminated.Store(true)

	awaitJobs(t, shop)
	require.Eventually(t, func() bool { return listener.pid.Load() != first }, patience, poll, "River listens again")
	stop()
	assertNestedAndDrained(t, gate) // so both hijacked connections gave their permits back
}
