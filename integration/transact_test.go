package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jmoiron/sqlx"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

type work = func(context.Context) error

// An adapter hides the differences between nestpgx and nestsql.
type adapter struct {
	transact, readOnly func(context.Context, work) error
	exec               func(ctx context.Context, query string) error
	count              func(ctx context.Context, query string) (int, error)
	openRows           func(context.Context) (closeRows func(), err error)
	begin              func(ctx context.Context, query string) (end func(commit bool) error, err error)
	snapshot           func() nestpool.Snapshot
}

func pgxAdapter(t *testing.T, dsn string, o nestpool.Options) adapter {
	t.Helper()
	config, err := nestpgx.ParseConfig(dsn)
	require.NoError(t, err)
	config.Options = o
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(func() {
		if !t.Failed() {
			pool.Close()
		}
	})
	return adapter{
		transact: pool.Transact,
		snapshot: pool.Snapshot,
		readOnly: func(ctx context.Context, f work) error {
			return pool.TransactTx(ctx, pgx.TxOptions{AccessMode: pgx.ReadOnly}, f)
		},
		exec: func(ctx context.Context, query string) error { _, err := pool.Exec(ctx, query); return err },
		count: func(ctx context.Context, query string) (n int, err error) {
			err = pool.QueryRow(ctx, query).Scan(&n)
			return n, err
		},
		openRows: func(ctx context.Context) (func(), error) {
			rows, err := pool.Query(ctx, "select 1") // site: pgx rows
			return rows.Close, err
		},
		begin: func(ctx context.Context, query string) (func(bool) error, error) {
			tx, err := pool.Begin(ctx) // site: pgx begin
			if err == nil {
				_, err = tx.Exec(ctx, query)
			}
			return func(commit bool) error {
				if commit {
					return tx.Commit(ctx)
				}
				return tx.Rollback(ctx)
			}, err
		},
	}
}

func sqlAdapter(db *nestsql.DB) adapter {
	return adapter{
		transact: db.Transact,
		snapshot: db.Snapshot,
		readOnly: func(ctx context.Context, f work) error { return db.TransactTx(ctx, &sql.TxOptions{ReadOnly: true}, f) },
		exec:     func(ctx context.Context, query string) error { _, err := db.ExecContext(ctx, query); return err },
		count: func(ctx context.Context, query string) (n int, err error) {
			err = db.QueryRowContext(ctx, query).Scan(&n)
			return n, err
		},
		openRows: func(ctx context.Context) (func(), error) {
			rows, err := db.QueryContext(ctx, "select 1") // site: sql rows
			return func() { _ = rows.Close() }, err
		},
		begin: func(ctx context.Context, query string) (func(bool) error, error) {
			tx, err := db.BeginTx(ctx, nil) // site: sql begin
			if err == nil {
				_, err = tx.ExecContext(ctx, query)
			}
			return func(commit bool) error {
				if commit {
					return tx.Commit()
				}
				return tx.Rollback()
			}, err
		},
	}
}

func newAdapter(t *testing.T, kind, dsn string, o nestpool.Options) adapter {
	t.Helper()
	if kind == "nestpgx" {
		return pgxAdapter(t, dsn, o)
	}
	return sqlAdapter(target{driver: kind, dsn: dsn}.ours(t, o))
}

var errDeclined = errors.New("declined")

func TestExactlyTheGoodOrdersAndAllAuditRowsAreStored(t *testing.T) {
	for _, kind := range []string{"nestpgx", "pgx"} {
		db := servers.SharedPostgres(t).NewDatabase(t, "create table orders (id int); create table audit (id int)")
		a := newAdapter(t, kind, db.DSN, nestpool.Options{Primary: 2, Reserved: []int{1}, Strict: true})
		require.NoError(t, concurrently(500, func(id int) error {
			want := []error{nil, errDeclined}[id%2]
			err := a.transact(t.Context(), func(ctx context.Context) error {
				require.NoError(t, a.exec(ctx, fmt.Sprintf("insert into orders values (%d)", id)))
				require.NoError(t, a.exec(nestpool.Suspend(ctx), fmt.Sprintf("insert into audit values (%d)", id)))
				return want
			})
			if errors.Is(err, want) {
				return nil
			}
			return fmt.Errorf("order %d: %w", id, err)
		}))
		assert.Equal(t, 250, db.Int(t, "select count(*) from orders"))
		assert.Equal(t, 250, db.Int(t, "select count(distinct id) from orders where id % 2 = 0"))
		assert.Equal(t, 500, db.Int(t, "select count(distinct id) from audit"))
		assert.EqualValues(t, 3, a.snapshot().Stats.Dials)
	}
}

func TestAnUnusedUnitSendsNoBegin(t *testing.T) {
	db := servers.NewPostgres(t, "log_statement=all").NewDatabase(t)
	begins := func() int { return strings.Count(strings.ToLower(db.Server.Log()), "statement: begin") }
	for used, kind := range []string{"nestpgx", "pgx"} {
		a := newAdapter(t, kind, db.DSN, nestpool.Options{})
		require.NoError(t, a.transact(t.Context(), func(ctx context.Context) error { return a.exec(nestpool.Suspend(ctx), "select 1") }))
		assert.Equal(t, used, begins())
		require.NoError(t, a.transact(t.Context(), func(ctx context.Context) error { return a.exec(ctx, "select 1") }))
		assert.Equal(t, used+1, begins())
	}
}

// transactCases each run inside Transact after a row has been inserted.
var transactCases = map[string]struct {
	body   func(context.Context, *testing.T, adapter, context.CancelFunc) error
	err    error
	stored int
}{
	"sees its own writes": {stored: 1, body: func(ctx context.Context, t *testing.T, a adapter, _ context.CancelFunc) error {
		n, err := a.count(ctx, "select count(*) from t")
		assert.Equal(t, 1, n)
		return err
	}},
	"error": {err: errDeclined, body: func(context.Context, *testing.T, adapter, context.CancelFunc) error { return errDeclined }},
	"panic": {err: errDeclined, body: func(context.Context, *testing.T, adapter, context.CancelFunc) error { panic(errDeclined) }},
	"cancel": {err: context.Canceled, body: func(_ context.Context, _ *testing.T, _ adapter, cancel context.CancelFunc) error {
		cancel()
		return nil
	}},
	"inner joins": {stored: 2, body: func(ctx context.Context, _ *testing.T, a adapter, _ context.CancelFunc) error {
		return a.transact(ctx, func(ctx context.Context) error { return a.exec(ctx, "insert into t values (2)") })
	}},
	"inner failure ignored": {err: nestpgx.ErrRollbackOnly, body: func(ctx context.Context, _ *testing.T, a adapter, _ context.CancelFunc) error {
		_ = a.transact(ctx, func(context.Context) error { return errDeclined })
		return nil
	}},
	"inner with other options": {stored: 1, body: func(ctx context.Context, t *testing.T, a adapter, _ context.CancelFunc) error {
		assert.ErrorIs(t, a.readOnly(ctx, func(context.Context) error { return nil }), nestpool.ErrCannotShare)
		return nil
	}},
	"savepoints": {stored: 2, body: func(ctx context.Context, t *testing.T, a adapter, _ context.CancelFunc) error {
		for _, commit := range []bool{false, true} {
			end, err := a.begin(ctx, "insert into t values (2)")
			require.NoError(t, err)
			require.NoError(t, end(commit))
		}
		return nil
	}},
	"savepoint left open": {err: nestsql.ErrRollbackOnly, body: func(ctx context.Context, _ *testing.T, a adapter, _ context.CancelFunc) error {
		_, err := a.begin(ctx, "insert into t values (2)")
		return err
	}},
	"busy": {stored: 1, body: func(ctx context.Context, t *testing.T, a adapter, _ context.CancelFunc) error {
		closeRows, err := a.openRows(ctx)
		require.NoError(t, err)
		assert.ErrorIs(t, a.exec(ctx, "select 1"), nestpool.ErrBusy)
		assert.ErrorIs(t, concurrently(1, func(int) error { return a.exec(ctx, "select 1") }), nestpool.ErrBusy)
		closeRows()
		return concurrently(1, func(int) error { return a.exec(ctx, "select 1") })
	}},
	"rows left open": {stored: 1, body: func(ctx context.Context, _ *testing.T, a adapter, _ context.CancelFunc) error {
		_, err := a.openRows(ctx)
		return err
	}},
}

func TestTransact(t *testing.T) {
	for _, kind := range append([]string{"nestpgx"}, drivers...) {
		a := newAdapter(t, kind, newTarget(t, kind).dsn, nestpool.Options{Primary: 1, Reserved: []int{}})
		require.NoError(t, a.exec(t.Context(), "create table t (n int)"))
		for name, tc := range transactCases {
			t.Run(kind+" "+name, func(t *testing.T) {
				require.NoError(t, a.exec(t.Context(), "delete from t"))
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				var kept context.Context
				err := func() (err error) {
					defer func() {
						if v := recover(); v != nil {
							err = v.(error)
						}
					}()
					return a.transact(ctx, func(ctx context.Context) error {
						kept = context.WithoutCancel(ctx)
						require.NoError(t, a.exec(ctx, "insert into t values (1)"))
						return tc.body(ctx, t, a, cancel)
					})
				}()
				assert.ErrorIs(t, err, tc.err)
				assert.ErrorIs(t, a.exec(kept, "insert into t values (3)"), nestpool.ErrCannotShare)
				n, err := a.count(t.Context(), "select count(*) from t")
				require.NoError(t, err)
				assert.Equal(t, tc.stored, n)
			})
		}
		assert.EqualValues(t, 1, a.snapshot().Stats.Dials, "every clean-up left the connection usable")
	}
}

func TestGoroutinesThatRaceForTheSharedConnection(t *testing.T) {
	for _, kind := range []string{"nestpgx", "pgx"} {
		db := servers.SharedPostgres(t).NewDatabase(t, "create table t (n int)")
		a := newAdapter(t, kind, db.DSN, nestpool.Options{})
		assert.ErrorContains(t, a.readOnly(t.Context(), func(ctx context.Context) error { return a.exec(ctx, "delete from t") }), "25006")
		require.NoError(t, a.transact(t.Context(), func(ctx context.Context) error {
			return concurrently(20, func(int) (err error) {
				for err = nestpool.ErrBusy; errors.Is(err, nestpool.ErrBusy); {
					err = a.exec(ctx, "insert into t values (1)")
				}
				return err
			})
		}))
		assert.Equal(t, 20, db.Int(t, "select count(*) from t"))
		assert.Equal(t, 1, db.Int(t, "select count(distinct xmin::text) from t"))
	}
}

func TestGORMAndSqlxJoinTransact(t *testing.T) {
	db := newTarget(t, "pgx").ours(t, nestpool.Options{Primary: 1, Reserved: []int{}})
	orm, x := openGORM(t, db.DB), sqlx.NewDb(db.DB, "pgx")
	require.NoError(t, orm.AutoMigrate(&visit{}))
	for stored, outcome := range []error{errDeclined, nil} {
		assert.Equal(t, outcome, db.Transact(t.Context(), func(ctx context.Context) error {
			require.NoError(t, orm.WithContext(ctx).Create(&visit{}).Error)
			var visits []visit
			require.NoError(t, x.SelectContext(ctx, &visits, "select id from visits"))
			assert.Len(t, visits, 1)
			return outcome
		}))
		var n int64
		require.NoError(t, orm.Model(&visit{}).Count(&n).Error)
		assert.EqualValues(t, stored, n)
	}
}

func TestAStatementStillRunningAtTheEndIsCutOffAndPurgesNothing(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t)
	a, result := pgxAdapter(t, db.DSN, nestpool.Options{}), make(chan error)
	assert.ErrorIs(t, a.transact(t.Context(), func(ctx context.Context) error {
		go func() { result <- a.exec(ctx, "select pg_sleep(5)") }()
		eventually(t, "the statement runs", func() bool {
			return db.Int(t, "select count(*) from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()") == 1
		})
		return nil
	}), nestpool.ErrBusy)
	assert.Error(t, <-result)
	assert.Zero(t, a.snapshot().Stats.Purges)
	assert.Zero(t, a.snapshot().Stats.InUse)
}
