package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/DATA-DOG/go-sqlmock"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nesthttp"
	"github.com/nestpool/nestpool/nestsql"
)

// swapStale is long enough for both the pool and pgx to check an idle connection.
const swapStale = 1100 * time.Millisecond

func swapPgx(t *testing.T, dsn string, options ...stdlib.OptionOpenDB) driver.Connector {
	t.Helper()
	config, err := pgx.ParseConfig(dsn)
	require.NoError(t, err)
	return stdlib.GetConnector(*config, options...)
}

func swapOpen(t *testing.T, c driver.Connector, o nestpool.Options) *nestsql.DB {
	t.Helper()
	o.Logger = slog.New(slog.DiscardHandler)
	db, err := nestsql.OpenDB(c, o)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

func swapExec(t *testing.T, db *nestsql.DB, statement string) {
	t.Helper()
	_, err := db.ExecContext(t.Context(), statement)
	require.NoError(t, err, statement)
}

// swapOnEach has n callers hold a connection each, all at once.
func swapOnEach(t *testing.T, db *nestsql.DB, n int, f func(*sql.Conn) error) {
	t.Helper()
	meet := meetAt(int64(n))
	require.NoError(t, concurrently(n, func(int) error {
		conn, err := db.Conn(t.Context())
		meet()
		if err != nil {
			return err
		}
		return errors.Join(f(conn), conn.Close())
	}))
}

type swapTenantKey struct{}

// swapTenants sets each session's tenant in pgx's hooks. Each tenant makes one query.
type swapTenants struct {
	mu     sync.Mutex
	setUps map[*pgx.Conn][]string
}

func (s *swapTenants) open(t *testing.T, dsn string) *nestsql.DB {
	s.setUps = map[*pgx.Conn][]string{}
	adopt := func(ctx context.Context, conn *pgx.Conn) error {
		tenant, _ := ctx.Value(swapTenantKey{}).(string)
		s.mu.Lock()
		past := s.setUps[conn]
		s.setUps[conn] = append(past, tenant)
		s.mu.Unlock()
		assert.NotEmpty(t, tenant, "a hook ran for nobody")
		assert.False(t, len(past) > 0 && past[len(past)-1] == tenant, "a session was set up twice for %s", tenant)
		_, err := conn.Exec(ctx, "select set_config('app.tenant', $1, false)", tenant)
		return err
	}
	return swapOpen(t, swapPgx(t, dsn, stdlib.OptionAfterConnect(adopt), stdlib.OptionResetSession(adopt)), nestpool.Options{Primary: 4})
}

func swapQueryAs(ctx context.Context, db *nestsql.DB, tenant string) error {
	var got string
	err := db.QueryRowContext(context.WithValue(ctx, swapTenantKey{}, tenant), "select current_setting('app.tenant')").Scan(&got)
	if err == nil && got != tenant {
		return fmt.Errorf("%s ran as %s", tenant, got)
	}
	return err
}

func TestTenantHooksRunOnceForEachLoan(t *testing.T) {
	dsn := newTarget(t, "pgx").dsn
	t.Run("during the first dials", func(t *testing.T) {
		for range 8 {
			var tenants swapTenants
			db := tenants.open(t, dsn)
			require.NoError(t, concurrently(12, func(i int) error { return swapQueryAs(t.Context(), db, fmt.Sprint("tenant", i)) }))
			require.NoError(t, db.Close())
		}
	})
	t.Run("after idling", func(t *testing.T) {
		var tenants swapTenants
		db := tenants.open(t, dsn)
		require.NoError(t, swapQueryAs(t.Context(), db, "alice"))
		time.Sleep(swapStale)
		require.NoError(t, swapQueryAs(t.Context(), db, "bob"))
		assert.Len(t, tenants.setUps, 1)
	})
}

func TestClosedStatementsLeaveTheServer(t *testing.T) {
	for _, name := range []string{"pgx", "postgres", "mysql"} {
		t.Run(name, func(t *testing.T) {
			tg := newTarget(t, name)
			db := tg.ours(t, nestpool.Options{Primary: 3})
			var statements []*sql.Stmt
			for i := range 5 {
				stmt, err := db.Prepare(fmt.Sprintf("select %d as marked", i))
				require.NoError(t, err)
				statements = append(statements, stmt)
			}
			// Open rows force each statement onto three sessions.
			for _, stmt := range statements {
				meet := meetAt(3)
				require.NoError(t, concurrently(3, func(int) error {
					row := stmt.QueryRow()
					meet()
					return row.Scan(new(int))
				}))
			}
			for _, stmt := range statements {
				require.NoError(t, stmt.Close())
			}
			if name == "mysql" { // its count is global, so the pool can stay untouched
				watcher := tg.stock(t, 1)
				eventually(t, "no statement is left", func() bool {
					var left int
					return watcher.QueryRow("show global status like 'Prepared_stmt_count'").Scan(new(string), &left) == nil && left == 0
				})
				return
			}
			swapOnEach(t, db, 3, func(conn *sql.Conn) error {
				var left int
				err := conn.QueryRowContext(t.Context(), "select count(*) from pg_prepared_statements where statement like '% as marked'").Scan(&left)
				assert.Zero(t, left)
				return err
			})
		})
	}
}

func TestNoOldPlanOutlivesAMigration(t *testing.T) {
	const text = "select * from widgets"
	columns := func(rows *sql.Rows, err error) string {
		if err != nil {
			return err.Error()
		}
		names, err := rows.Columns()
		return fmt.Sprint(names, errors.Join(err, rows.Close()))
	}
	type pool interface {
		Prepare(string) (*sql.Stmt, error)
		Query(string, ...any) (*sql.Rows, error)
	}
	prepare := func(t *testing.T, db pool) *sql.Stmt {
		stmt, err := db.Prepare(text)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, stmt.Close()) })
		return stmt
	}
	for name, after := range map[string]func(*testing.T, pool, *sql.Stmt) string{
		"a query after Close": func(t *testing.T, db pool, old *sql.Stmt) string {
			require.NoError(t, old.Close())
			return columns(db.Query(text))
		},
		"a query before Close": func(_ *testing.T, db pool, _ *sql.Stmt) string { return columns(db.Query(text)) },
		"a Prepare after Close": func(t *testing.T, db pool, old *sql.Stmt) string {
			require.NoError(t, old.Close())
			return columns(prepare(t, db).Query())
		},
		"a Prepare before Close": func(t *testing.T, db pool, _ *sql.Stmt) string { return columns(prepare(t, db).Query()) },
	} {
		t.Run(name, func(t *testing.T) {
			forEachDriver(t, func(t *testing.T, name string) {
				tg := newTarget(t, name)
				migrator := tg.stock(t, 1)
				migrate := func(statement string) {
					_, err := migrator.Exec(statement)
					require.NoError(t, err)
				}
				// pgx finds open statements by their text on any pool, so the stock pool sets the standard.
				outcome := func(db pool) string {
					migrate("drop table if exists widgets")
					migrate("create table widgets (a int)")
					old := prepare(t, db)
					require.Equal(t, "[a] <nil>", columns(old.Query()))
					migrate("alter table widgets add b int")
					return after(t, db, old)
				}
				assert.Contains(t, []string{"[a b] <nil>", outcome(tg.stock(t, 1))}, outcome(tg.ours(t, nestpool.Options{})))
			})
		})
	}
}

// MySQL binds a statement to the database in use, and its driver prepares every query that has arguments.
func TestAPlainQueryFollowsUSE(t *testing.T) {
	here, there := newTarget(t, "mysql"), newTarget(t, "mysql")
	db, other := here.ours(t, nestpool.Options{}), there.ours(t, nestpool.Options{})
	swapExec(t, db, "create table place as select 'here' as name")
	swapExec(t, other, "create table place as select 'there' as name")
	var otherName, got string
	require.NoError(t, other.QueryRow("select database()").Scan(&otherName))

	const text = "select name from place where 1 = ?"
	stmt, err := db.Prepare(text)
	require.NoError(t, err)
	swapExec(t, db, "use "+otherName)
	require.NoError(t, db.QueryRow(text, 1).Scan(&got))
	assert.Equal(t, "there", got)
	assert.NoError(t, stmt.Close())
}

// lib/pq's COPY statement has state, and serves once.
func TestWorkersCopyWithLibPq(t *testing.T) {
	copyRow := func(ctx context.Context, prepare func(context.Context, string) (*sql.Stmt, error)) error {
		stmt, err := prepare(ctx, "COPY numbers (n) FROM STDIN")
		if err != nil {
			return err
		}
		_, rowErr := stmt.ExecContext(ctx, 1)
		_, flushErr := stmt.ExecContext(ctx)
		return errors.Join(rowErr, flushErr, stmt.Close())
	}
	for name, load := range map[string]func(context.Context, *nestsql.DB) error{
		"Tx": func(ctx context.Context, db *nestsql.DB) error {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			return errors.Join(copyRow(ctx, tx.PrepareContext), tx.Commit())
		},
		"Transact": func(ctx context.Context, db *nestsql.DB) error {
			return db.Transact(ctx, func(ctx context.Context) error { return copyRow(ctx, db.PrepareContext) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			db := newTarget(t, "postgres").ours(t, nestpool.Options{Primary: 3})
			swapExec(t, db, "create table numbers (n int)")
			require.NoError(t, concurrently(4, func(int) (err error) {
				for i := 0; i < 50 && err == nil; i++ {
					err = load(t.Context(), db)
				}
				return err
			}))
			var n int
			require.NoError(t, db.QueryRow("select count(*) from numbers").Scan(&n))
			assert.Equal(t, 200, n)
		})
	}
}

// SQLite ends the transaction itself in these cases, so the ROLLBACK that follows fails.
func TestAnInMemoryDatabaseSurvivesANeedlessRollback(t *testing.T) {
	for name, statement := range map[string]string{
		"conflict":  "insert or rollback into t values (1)",
		"interrupt": "insert into t with recursive c(n) as (select 2 union all select n + 1 from c) select n from c",
	} {
		t.Run(name, func(t *testing.T) {
			db := target{driver: "sqlite", dsn: ":memory:"}.ours(t, nestpool.Options{})
			db.SetMaxOpenConns(1)
			swapExec(t, db, "create table t (n int primary key); insert into t values (1)")
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			defer cancel()
			require.Error(t, db.Transact(ctx, func(ctx context.Context) error {
				_, err := db.ExecContext(ctx, statement)
				return err
			}))
			var n int
			require.NoError(t, db.QueryRow("select count(*) from t").Scan(&n))
			assert.Equal(t, 1, n)
		})
	}
}

func TestSettingsMadeThroughGORMReachThePool(t *testing.T) {
	for name, c := range map[string]struct {
		set    func(*sql.DB)
		closed func(sql.DBStats) int64
	}{
		"lifetime":  {func(db *sql.DB) { db.SetConnMaxLifetime(300 * time.Millisecond) }, func(s sql.DBStats) int64 { return s.MaxLifetimeClosed }},
		"idle time": {func(db *sql.DB) { db.SetConnMaxIdleTime(300 * time.Millisecond) }, func(s sql.DBStats) int64 { return s.MaxIdleTimeClosed }},
		"idle":      {func(db *sql.DB) { db.SetMaxIdleConns(0) }, func(s sql.DBStats) int64 { return s.MaxIdleClosed }},
	} {
		t.Run(name, func(t *testing.T) {
			tg := newTarget(t, "pgx")
			db := tg.ours(t, nestpool.Options{})
			orm := openGORM(t, db.DB)
			inner, err := orm.DB()
			require.NoError(t, err)
			c.set(inner)
			require.NoError(t, orm.Exec("select 1").Error)
			eventually(t, "the session ends", func() bool {
				n, err := tg.connections()
				return err == nil && n == 0 && c.closed(db.Stats()) > 0
			})
		})
	}
	t.Run("limit", func(t *testing.T) {
		var log sharedLog
		db := newTarget(t, "pgx").ours(t, nestpool.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		orm := openGORM(t, db.DB)
		inner, err := orm.DB()
		require.NoError(t, err)
		inner.SetMaxOpenConns(3)
		require.NoError(t, concurrently(20, func(int) error {
			tx := orm.Begin()
			return errors.Join(orm.Exec("select 1").Error, tx.Commit().Error)
		}))
		assert.Equal(t, 3, db.Stats().MaxOpenConnections)
		assert.LessOrEqual(t, db.Snapshot().Stats.PeakOpen, 3)
		assert.Empty(t, log.String())
	})
}

func TestCloseReturnsTheDriversError(t *testing.T) {
	// sqlmock forgets a name when its last connection closes, so its own DB stays open.
	keeper, mock, err := sqlmock.NewWithDSN(t.Name())
	require.NoError(t, err)
	defer func() { _ = keeper.Close() }()
	db, err := nestsql.Open("sqlmock", t.Name(), nestpool.Options{Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)

	failure := errors.New("could not flush")
	mock.ExpectPrepare("update").WillBeClosed().ExpectExec().WithArgs(1).WillReturnResult(sqlmock.NewResult(0, 1))
	mock.ExpectClose().WillReturnError(failure)
	stmt, err := db.Prepare("update")
	require.NoError(t, err)
	_, err = stmt.Exec(1)
	assert.NoError(t, errors.Join(err, stmt.Close()))
	assert.ErrorIs(t, db.Close(), failure)
	assert.NoError(t, mock.ExpectationsWereMet())
}

// swapLeadsTo reports whether the driver either refuses dsn or reads it as naming only addr.
func swapLeadsTo(name, dsn, addr string) bool {
	is := func(host string, port uint16) bool { return net.JoinHostPort(host, fmt.Sprint(port)) == addr }
	if name == "postgres" {
		c, err := pq.NewConfig(dsn)
		return err != nil || is(c.Host, c.Port) && !c.Hostaddr.IsValid() && len(c.Multi) == 0
	}
	c, err := pgx.ParseConfig(dsn)
	if err != nil {
		return true
	}
	for _, fallback := range c.Fallbacks {
		if !is(fallback.Host, fallback.Port) {
			return false
		}
	}
	return is(c.Host, c.Port)
}

func TestAMistypedConnectionStringKeepsItsPassword(t *testing.T) {
	const secret = "opensesame"
	addr := servers.SharedPostgres(t).Addr()
	host, port, err := net.SplitHostPort(addr)
	require.NoError(t, err)
	// A misread string falls back on these, and so leads nowhere else.
	t.Setenv("PGHOST", host)
	t.Setenv("PGPORT", port)
	t.Setenv("PGUSER", "postgres")
	t.Setenv("PGSSLMODE", "disable")

	url := "postgres://postgres:" + secret + "@" + addr + "/postgres?sslmode=disable"
	for mistake, dsn := range map[string]string{
		"double quotes":  `"` + url + `"`,
		"single quotes":  "'" + url + "'",
		"leading space":  " " + url,
		"CRLF":           url + "\r\n",
		"other scheme":   "jdbc:" + url,
		"bad escape":     strings.Replace(url, secret, secret+"%", 1),
		"empty user":     "user= password=" + secret,
		"empty database": "dbname= password=" + secret,
		"empty mode":     "sslmode= password=" + secret,
		"open quote":     "password='" + secret,
		"quoted pairs":   `"password=` + secret + ` user=postgres"`,
	} {
		for _, name := range []string{"pgx", "postgres"} {
			t.Run(mistake+"/"+name, func(t *testing.T) {
				if !swapLeadsTo(name, dsn, addr) {
					t.Skip("it names another server")
				}
				var log sharedLog
				db, err := nestsql.Open(name, dsn, nestpool.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
				if err == nil {
					err = db.PingContext(t.Context())
					for _, format := range []string{"html", "json"} {
						page := httptest.NewRecorder()
						nesthttp.DebugHandler(db).ServeHTTP(page, httptest.NewRequest("GET", "/?format="+format, nil))
						assert.NotContains(t, page.Body.String(), secret)
					}
					assert.NoError(t, db.Close())
				}
				require.Error(t, err)
				assert.NotContains(t, fmt.Sprintf("%v %+v", err, err), secret)
				assert.NotContains(t, log.String(), secret)
			})
		}
	}
}

// A ping would queue in PgBouncer.
func TestOpenRoutedSendsNoPing(t *testing.T) {
	for _, name := range []string{"pgx", "postgres"} {
		t.Run(name, func(t *testing.T) {
			database := servers.SharedPostgres(t).NewDatabase(t)
			connector := swapPgx(t, database.DSN)
			if name == "postgres" {
				var err error
				connector, err = pq.NewConnector(database.DSN)
				require.NoError(t, err)
			}
			db, err := nestsql.OpenRouted([]driver.Connector{connector, connector}, nestpool.Options{})
			require.NoError(t, err)
			defer func() { assert.NoError(t, db.Close()) }()
			swapExec(t, db, "select 'last'")
			time.Sleep(swapStale)
			swapOnEach(t, db, 1, func(*sql.Conn) error { return nil })
			assert.Equal(t, 1, database.Int(t, "select count(*) from pg_stat_activity where query = $$select 'last'$$ and datname = '"+database.Name+"'"))
		})
	}
}

// After a cancel, database/sql releases on another goroutine, so the caller's next request overlaps.
func TestACancelledHoldIsNotTakenForNesting(t *testing.T) {
	for kind, hold := range map[string]func(context.Context, *nestsql.DB) (finish func() error, err error){
		"transaction": func(ctx context.Context, db *nestsql.DB) (func() error, error) {
			tx, err := db.BeginTx(ctx, nil)
			return tx.Commit, err
		},
		"rows": func(ctx context.Context, db *nestsql.DB) (func() error, error) {
			rows, err := db.QueryContext(ctx, "select 1")
			return rows.Err, err
		},
	} {
		t.Run(kind, func(t *testing.T) {
			forEachDriver(t, func(t *testing.T, name string) {
				var log sharedLog
				db := newTarget(t, name).ours(t, nestpool.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
				db.SetMaxOpenConns(4)
				outer, err := db.Conn(t.Context()) // leaves room for just one more level
				require.NoError(t, err)
				defer func() { assert.NoError(t, outer.Close()) }()
				for range 10 {
					ctx, cancel := context.WithCancel(t.Context())
					finish, err := hold(ctx, db)
					cancel()
					require.NoError(t, err)
					_ = finish() // it does not wait for the release
				}
				eventually(t, "the last hold ends", func() bool {
					stats := db.Snapshot().Stats
					return stats.InUse == 1 && stats.Closing == 0
				})
				assert.NotContains(t, log.String(), "too deep")
				assert.Zero(t, db.Snapshot().Stats.TooDeep)
			})
		})
	}
}
