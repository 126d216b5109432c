package integration

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jmoiron/sqlx"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

func concurrently(n int, f func(i int) error) error {
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = f(i) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

const (
	nestingCap     = 4
	nestingCallers = 40
)

// A nester holds a connection, calls meet, and then needs a second.
type nester func(ctx context.Context, meet func()) error

// meetAt returns a barrier that opens for good once n callers have reached it.
func meetAt(n int64) func() {
	var arrived atomic.Int64
	open := make(chan struct{})
	return func() {
		if arrived.Add(1) == n {
			close(open)
		}
		<-open
	}
}

func requireDeadlock(t *testing.T, work nester) {
	t.Helper()
	ctx, cutOff := context.WithCancel(t.Context())
	defer cutOff()
	barrier := meetAt(nestingCap)
	var finished atomic.Int64
	_ = concurrently(nestingCallers, func(int) error {
		err := work(ctx, func() { barrier(); time.AfterFunc(300*time.Millisecond, cutOff) })
		if ctx.Err() == nil {
			finished.Add(1)
		}
		return err
	})
	require.Zero(t, finished.Load(), "the stock pool should hang")
}

func requireFinish(t *testing.T, tg target, work nester) {
	t.Helper()
	peak, barrier := servers.WatchPeak(t, tg.connections), meetAt(nestingCap-1)
	require.NoError(t, concurrently(nestingCallers, func(int) error { return work(t.Context(), barrier) }))
	now, err := tg.connections()
	require.NoError(t, err)
	if most := max(peak(), now); tg.canCount() {
		assert.Equal(t, nestingCap, most)
	}
}

// compareSQL runs a workload on the stock pool and on ours, each with a database of its own.
func compareSQL(t *testing.T, driver string, workload func(*sql.DB) nester) {
	t.Helper()
	requireDeadlock(t, workload(newTarget(t, driver).stock(t, nestingCap)))
	tg := newTarget(t, driver)
	db := tg.ours(t, nestpool.Options{})
	db.SetMaxOpenConns(nestingCap)
	requireFinish(t, tg, workload(db.DB))
}

// sqlDBTX and pgxDBTX are the interfaces that sqlc generates for the two APIs.
type (
	sqlDBTX interface {
		ExecContext(context.Context, string, ...any) (sql.Result, error)
		PrepareContext(context.Context, string) (*sql.Stmt, error)
		QueryContext(context.Context, string, ...any) (*sql.Rows, error)
		QueryRowContext(context.Context, string, ...any) *sql.Row
	}
	pgxDBTX interface {
		Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
		Query(context.Context, string, ...any) (pgx.Rows, error)
		QueryRow(context.Context, string, ...any) pgx.Row
		CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
		SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	}
)

func TestNestingOnEachDriverThroughSqlcsInterface(t *testing.T) {
	selectOne := func(ctx context.Context, db sqlDBTX) error { return db.QueryRowContext(ctx, "select 1").Scan(new(int)) }
	forEachDriver(t, func(t *testing.T, driver string) {
		compareSQL(t, driver, func(db *sql.DB) nester {
			return func(ctx context.Context, meet func()) error {
				tx, err := db.BeginTx(ctx, nil)
				if err != nil {
					return err
				}
				meet()
				return errors.Join(selectOne(ctx, tx), selectOne(ctx, db), tx.Commit())
			}
		})
	})
}

func openGORM(t *testing.T, db *sql.DB) *gorm.DB {
	t.Helper()
	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db}), &gorm.Config{Logger: logger.Discard})
	require.NoError(t, err)
	return orm
}

type visit struct{ ID int }

func TestNestingThroughGORM(t *testing.T) {
	compareSQL(t, "pgx", func(db *sql.DB) nester {
		orm := openGORM(t, db)
		require.NoError(t, orm.AutoMigrate(&visit{}))
		return func(ctx context.Context, meet func()) error {
			return orm.WithContext(ctx).Transaction(func(*gorm.DB) error {
				meet()
				return orm.WithContext(ctx).Create(&visit{}).Error
			})
		}
	})
}

func TestNestingThroughSqlx(t *testing.T) {
	compareSQL(t, "postgres", func(db *sql.DB) nester {
		x := sqlx.NewDb(db, "postgres")
		return func(ctx context.Context, meet func()) error {
			rows, err := x.QueryxContext(ctx, "select 1")
			if err != nil {
				return err
			}
			meet()
			return errors.Join(x.GetContext(ctx, new(int), "select 2"), rows.Close())
		}
	})
}

type pgxPool interface {
	pgxDBTX
	Begin(context.Context) (pgx.Tx, error)
	BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
	Reset()
	Close()
}

func TestNestingThroughPgx(t *testing.T) {
	selectOne := func(ctx context.Context, db pgxDBTX) error { return db.QueryRow(ctx, "select 1").Scan(new(int)) }
	workload := func(db pgxPool, err error) nester {
		require.NoError(t, err)
		t.Cleanup(db.Close)
		return func(ctx context.Context, meet func()) error {
			return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
				meet()
				return errors.Join(selectOne(ctx, tx), selectOne(ctx, db))
			})
		}
	}
	requireDeadlock(t, workload(pgxpool.New(t.Context(), newTarget(t, "pgx").dsn+"&pool_max_conns=4")))
	tg := newTarget(t, "pgx")
	requireFinish(t, tg, workload(nestpgx.New(t.Context(), tg.dsn+"&pool_max_conns=4")))
}
