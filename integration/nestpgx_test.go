package integration

import (
	"context"
	"database/sql/driver"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

// openNestpgx returns a pool of maxConns on a database with an empty table
// items(n).
func openNestpgx(t *testing.T, maxConns int32, changes ...func(*nestpgx.Config)) *nestpgx.Pool {
	t.Helper()
	config, err := nestpgx.ParseConfig(servers.SharedPostgres(t).NewDatabase(t).DSN)
	require.NoError(t, err)
	setup, err := pgx.ConnectConfig(t.Context(), config.ConnConfig)
	require.NoError(t, err)
	_, err = setup.Exec(t.Context(), "drop table if exists items; create table items (n int primary key)")
	require.NoError(t, errors.Join(err, setup.Close(t.Context())))

	config.MaxConns = maxConns
	for _, change := range changes {
		change(config)
	}
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(func() {
		if !t.Failed() { // Close would wait for what a failed test still holds
			pool.Close()
		}
	})
	return pool
}

func requireHeld(t *testing.T, pool *nestpgx.Pool, want int) {
	t.Helper()
	require.Equal(t, want, pool.Snapshot().Stats.InUse)
}

func storedItems(t *testing.T, pool *nestpgx.Pool) []int {
	t.Helper()
	var items []int
	require.NoError(t, pool.QueryRow(t.Context(), "select array(select n from items order by n)").Scan(&items))
	return items
}

func TestNestpgxOneShotCallsReleaseOnReturn(t *testing.T) {
	ctx, pool := t.Context(), openNestpgx(t, 1)
	require.NoError(t, pool.Ping(ctx))
	tag, err := pool.Exec(ctx, "insert into items values ($1)", 1)
	require.NoError(t, err)
	require.EqualValues(t, 1, tag.RowsAffected())
	_, err = pool.Exec(ctx, "insert into items values (1)")
	require.ErrorContains(t, err, "23505")
	copied, err := pool.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"n"}, pgx.CopyFromRows([][]any{{2}, {3}}))
	require.NoError(t, err)
	require.EqualValues(t, 2, copied)
	require.NoError(t, pool.AcquireFunc(ctx, func(conn *nestpgx.Conn) error { return conn.Ping(ctx) }))

	require.Equal(t, []int{1, 2, 3}, storedItems(t, pool))
	requireHeld(t, pool, 0)
	require.EqualValues(t, 1, pool.Snapshot().Stats.Dials)
}

func TestNestpgxRowsHoldTheirConnectionUntilTheyEnd(t *testing.T) {
	ctx, pool := t.Context(), openNestpgx(t, 1)
	for _, end := range []func(pgx.Rows){
		pgx.Rows.Close,
		func(rows pgx.Rows) {
			got, err := pgx.CollectRows(rows, pgx.RowTo[int])
			require.NoError(t, err)
			require.Equal(t, []int{1, 2}, got)
		},
		func(rows pgx.Rows) {
			require.Equal(t, []bool{true, true, false}, []bool{rows.Next(), rows.Next(), rows.Next()})
			require.EqualValues(t, 2, rows.CommandTag().RowsAffected())
		},
		func(rows pgx.Rows) {
			require.True(t, rows.Next())
			require.Error(t, rows.Scan(new(time.Time)))
			require.Error(t, rows.Err())
		},
	} {
		rows, err := pool.Query(ctx, "select generate_series(1, 2)")
		require.NoError(t, err)
		requireHeld(t, pool, 1)
		end(rows)
		requireHeld(t, pool, 0)
	}

	rows, err := pool.Query(ctx, "select nonsense")
	require.Error(t, err)
	require.Equal(t, err, rows.Err())
	row := pool.QueryRow(ctx, "select n from items")
	requireHeld(t, pool, 1)
	require.ErrorIs(t, row.Scan(new(int)), pgx.ErrNoRows)
	requireHeld(t, pool, 0)
	require.EqualValues(t, 1, pool.Snapshot().Stats.Dials)
}

type panickingValue struct{}

func (panickingValue) Value() (driver.Value, error) { panic("in Value") }
func (*panickingValue) Scan(any) error              { panic("in Scan") }

func TestNestpgxAPanicLeaksNoConnection(t *testing.T) {
	ctx, pool := t.Context(), openNestpgx(t, 1)
	for _, call := range []func(){
		func() { _, _ = pool.Exec(ctx, "select $1::int", panickingValue{}) },
		func() { _, _ = pool.Query(ctx, "select $1::int", panickingValue{}) },
		func() { _ = pool.QueryRow(ctx, "select 1").Scan(&panickingValue{}) },
		func() { _ = pool.AcquireFunc(ctx, func(*nestpgx.Conn) error { panic("in f") }) },
	} {
		require.Panics(t, call)
		requireHeld(t, pool, 0)
		require.NoError(t, pool.Ping(ctx))
	}
}

func TestNestpgxATransactionReleasesAtItsEndAndASavepointDoesNot(t *testing.T) {
	ctx, pool := t.Context(), openNestpgx(t, 1)
	tx, err := pool.Begin(ctx)
	require.NoError(t, err)
	_, err = tx.Exec(ctx, "insert into items values (1)")
	require.NoError(t, err)
	require.Error(t, pgx.BeginFunc(ctx, tx, func(savepoint pgx.Tx) error {
		_, err := savepoint.Exec(ctx, "insert into items values (2), (1)")
		return err
	}))
	requireHeld(t, pool, 1)
	savepoint, err := tx.Begin(ctx)
	require.NoError(t, err)
	require.NoError(t, tx.Commit(ctx))
	requireHeld(t, pool, 0)
	require.Same(t, pgx.ErrTxClosed, tx.Rollback(ctx))
	require.Same(t, pgx.ErrTxClosed, savepoint.Rollback(ctx))

	tx, err = pool.BeginTx(ctx, pgx.TxOptions{AccessMode: pgx.ReadOnly})
	require.NoError(t, err)
	_, err = tx.Exec(ctx, "insert into items values (3)")
	require.ErrorContains(t, err, "25006")
	require.ErrorIs(t, tx.Commit(ctx), pgx.ErrTxCommitRollback)

	_, err = pool.BeginTx(ctx, pgx.TxOptions{BeginQuery: "nonsense"})
	require.Error(t, err)
	requireHeld(t, pool, 0)
	require.Equal(t, []int{1}, storedItems(t, pool))
}

func TestNestpgxABatchReleasesOnCloseUnlessItBeganATransaction(t *testing.T) {
	ctx, pool := t.Context(), openNestpgx(t, 1)
	batch := &pgx.Batch{}
	batch.Queue("insert into items values (1)")
	batch.Queue("select count(*) from items")
	results := pool.SendBatch(ctx, batch)
	_, err := results.Exec()
	require.NoError(t, err)
	var count int
	require.NoError(t, results.QueryRow().Scan(&count))
	require.Equal(t, 1, count)
	require.Nil(t, results.Tx())
	requireHeld(t, pool, 1)
	require.NoError(t, results.Close())
	requireHeld(t, pool, 0)

	for sql, succeeds := range map[string]bool{"insert into items values (2)": true, "nonsense": false} {
		batch = &pgx.Batch{}
		batch.BeginTx(pgx.TxOptions{})
		batch.Queue(sql)
		results = pool.SendBatch(ctx, batch)
		require.Equal(t, succeeds, results.Close() == nil)
		requireHeld(t, pool, 1)
		require.Equal(t, succeeds, results.Tx().Commit(ctx) == nil)
		requireHeld(t, pool, 0)
	}
	require.Equal(t, []int{1, 2}, storedItems(t, pool))
}

func TestNestpgxUseAfterReleaseIsRefused(t *testing.T) {
	ctx, pool := t.Context(), openNestpgx(t, 1)
	conn, err := pool.Acquire(ctx)
	require.NoError(t, err)
	tx, err := conn.Begin(ctx)
	require.NoError(t, err)
	rows, err := tx.Query(ctx, "select 1")
	require.NoError(t, err)
	conn.Release()

	next, err := pool.Acquire(ctx)
	require.NoError(t, err)
	defer next.Release()
	conn.Release()
	requireHeld(t, pool, 1)

	require.Nil(t, conn.Conn())
	require.ErrorIs(t, conn.Ping(ctx), nestpool.ErrReleased)
	require.ErrorIs(t, conn.QueryRow(ctx, "select 1").Scan(), nestpool.ErrReleased)
	require.ErrorIs(t, conn.SendBatch(ctx, &pgx.Batch{}).Close(), nestpool.ErrReleased)
	require.False(t, rows.Next())
	require.ErrorIs(t, rows.Err(), nestpool.ErrReleased)
	require.ErrorIs(t, tx.Commit(ctx), nestpool.ErrReleased)
	require.NoError(t, next.Ping(ctx))
}

func TestNestpgxAnUnsoundConnectionIsFullyClosedBeforeItIsReplaced(t *testing.T) {
	for name, spoil := range map[string]func(context.Context, *nestpgx.Conn) error{
		"closed": func(ctx context.Context, conn *nestpgx.Conn) error { return conn.Conn().Close(ctx) },
		"busy": func(ctx context.Context, conn *nestpgx.Conn) error {
			_, err := conn.Query(ctx, "select 1")
			return err
		},
		"in a transaction": func(ctx context.Context, conn *nestpgx.Conn) error {
			_, err := conn.Exec(ctx, "begin; insert into items values (1)")
			return err
		},
		"interrupted": func(ctx context.Context, conn *nestpgx.Conn) error {
			ctx, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
			defer cancel()
			if _, err := conn.Exec(ctx, "select pg_sleep(10)"); !errors.Is(err, context.DeadlineExceeded) {
				return errors.Join(errors.New("not interrupted"), err)
			}
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			var previous atomic.Pointer[pgx.Conn]
			ctx, pool := t.Context(), openNestpgx(t, 1, func(config *nestpgx.Config) {
				config.BeforeClose = previous.Store
				config.BeforeConnect = func(context.Context, *pgx.ConnConfig) error {
					if conn := previous.Load(); conn != nil {
						select {
						case <-conn.PgConn().CleanupDone():
						default:
							return errors.New("the previous connection is still closing")
						}
					}
					return nil
				}
			})
			require.NoError(t, pool.AcquireFunc(ctx, func(conn *nestpgx.Conn) error { return spoil(ctx, conn) }))
			require.Empty(t, storedItems(t, pool))
			require.NotNil(t, previous.Load())
			require.EqualValues(t, 2, pool.Snapshot().Stats.Dials)
		})
	}
}

func TestNestpgxAFailedAfterConnectClosesTheConnection(t *testing.T) {
	refusal := errors.New("wrong schema version")
	var refused atomic.Pointer[pgx.Conn]
	pool := openNestpgx(t, 1, func(config *nestpgx.Config) {
		config.AfterConnect = func(_ context.Context, conn *pgx.Conn) error {
			refused.Store(conn)
			return refusal
		}
	})
	require.ErrorIs(t, pool.Ping(t.Context()), refusal)
	pool.Close()
	require.True(t, refused.Load().IsClosed())
	require.ErrorIs(t, pool.Ping(t.Context()), nestpool.ErrClosed)
}

func TestNestpgxNestedCallsFinishWithinTheCapThoughTheContextIsLost(t *testing.T) {
	const requests, maxConns = 200, 3
	ctx, pool := t.Context(), openNestpgx(t, maxConns)
	errRolledBack := errors.New("rolled back")
	outcomes := make([]error, requests)
	var wg sync.WaitGroup
	for n := range requests {
		wg.Go(func() {
			outcomes[n] = pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				if _, err := tx.Exec(ctx, "insert into items values ($1)", -1-n); err != nil {
					return err
				}
				if _, err := pool.Exec(context.Background(), "insert into items values ($1)", n); err != nil {
					return err
				}
				return errRolledBack
			})
		})
	}
	wg.Wait()

	var want []int
	for n, err := range outcomes {
		require.ErrorIs(t, err, errRolledBack)
		want = append(want, n)
	}
	require.Equal(t, want, storedItems(t, pool))
	require.LessOrEqual(t, pool.Snapshot().Stats.Dials, int64(maxConns))
}

func TestAGrantThatLosesToACancellationNeverShowsInStat(t *testing.T) {
	pool := openNestpgx(t, 1)
	for range 200 {
		held, err := pool.Acquire(t.Context())
		require.NoError(t, err)
		before := pool.Stat()
		ctx, cancel := context.WithCancel(t.Context())
		failed := make(chan error)
		go func() { _, err := pool.Acquire(ctx); failed <- err }()
		for pool.Snapshot().Stats.Waiting == 0 {
			runtime.Gosched()
		}
		cancel()
		held.Release()
		during := pool.Stat()
		require.ErrorIs(t, <-failed, context.Canceled)
		require.Equal(t, before.AcquireDuration(), during.AcquireDuration())
		require.Equal(t, before.EmptyAcquireCount(), during.EmptyAcquireCount())
	}
}
