package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestsql"
)

// A failoverConnector does for pgx what rejectReadOnly does in MySQL's driver.
type failoverConnector struct{ driver.Connector }

func (c failoverConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return failoverConn{conn.(*stdlib.Conn)}, nil
}

type failoverConn struct{ *stdlib.Conn }

func (c failoverConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	const readOnly = "25006"
	result, err := c.Conn.ExecContext(ctx, query, args)
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && e.Code == readOnly {
		return nil, driver.ErrBadConn
	}
	return result, err
}

// The old sessions still answer pings, so only a new one helps.
func TestWritesSurviveAReadOnlyFailover(t *testing.T) {
	const size = 8
	for _, name := range []string{"pgx", "mysql"} {
		for _, writers := range []int{1, 3 * size} {
			t.Run(fmt.Sprint(name, "/", writers), func(t *testing.T) {
				tg, o := newTarget(t, name), nestpool.Options{Primary: size, Reserved: []int{}}
				var db *nestsql.DB
				demote := "set session transaction read only"
				if name == "pgx" {
					db, demote = swapOpen(t, failoverConnector{swapPgx(t, tg.dsn)}, o), "set default_transaction_read_only = on"
				} else {
					tg.dsn += "&rejectReadOnly=true"
					db = tg.ours(t, o)
				}
				swapExec(t, db, "create table orders (n int)")
				swapOnEach(t, db, size, func(conn *sql.Conn) error {
					_, err := conn.ExecContext(t.Context(), demote)
					return err
				})
				require.NoError(t, concurrently(writers, func(int) error {
					_, err := db.ExecContext(t.Context(), "insert into orders values (1)")
					return err
				}))
				assert.LessOrEqual(t, db.Snapshot().Stats.PeakOpen, size)
			})
		}
	}
}

func TestTheSecondHostIsReachedWhenTheFirstIsSilent(t *testing.T) {
	database := servers.SharedPostgres(t).NewDatabase(t)
	silent := servers.NewProxy(t, database.Server.Addr())
	silent.Silence()
	port := func(addr string) uint16 { return netip.MustParseAddrPort(addr).Port() }
	dsn := fmt.Sprintf("host=127.0.0.1,127.0.0.1 port=%d,%d user=postgres password=%s dbname=%s sslmode=disable",
		port(silent.Addr()), port(database.Server.Addr()), servers.Password, database.Name)
	for _, name := range []string{"pgx", "postgres"} {
		t.Run(name, func(t *testing.T) {
			swapExec(t, target{driver: name, dsn: dsn + " connect_timeout=1"}.ours(t, nestpool.Options{}), "select 1")
		})
	}
	t.Run("after a long connect_timeout", func(t *testing.T) {
		config, err := pgx.ParseConfig(dsn + " connect_timeout=20")
		require.NoError(t, err)
		// A bubble's clock runs on while a pipe is silent, but not while a socket is.
		config.DialFunc = func(_ context.Context, network, addr string) (net.Conn, error) {
			if addr == silent.Addr() {
				conn, _ := net.Pipe()
				return conn, nil
			}
			return net.Dial(network, addr)
		}
		synctest.Test(t, func(t *testing.T) {
			swapExec(t, swapOpen(t, stdlib.GetConnector(*config), nestpool.Options{}), "select 1")
		})
	})
}

// failoverSilent runs test on a pool of two. Its silence loses the open connections, but not later ones.
func failoverSilent(t *testing.T, test func(t *testing.T, db *nestsql.DB, silence func())) {
	for _, name := range []string{"pgx", "postgres"} {
		t.Run(name, func(t *testing.T) {
			database := servers.SharedPostgres(t).NewDatabase(t)
			proxy := servers.NewProxy(t, database.Server.Addr())
			var log sharedLog
			db, err := nestsql.Open(name, database.DSNFor("postgres", proxy.Addr()), nestpool.Options{
				Primary: 2, Reserved: []int{}, Logger: slog.New(slog.NewTextHandler(&log, nil)),
				PingTimeout: 200 * time.Millisecond, CloseTimeout: 300 * time.Millisecond,
			})
			require.NoError(t, err)
			// Only the end of its session frees a driver that ignores its context.
			endSessions := func() {
				database.Exec(t, "select pg_terminate_backend(pid) from pg_stat_activity where pid <> pg_backend_pid() and datname = '"+database.Name+"'")
			}
			defer endSessions()
			const patience = 10 * time.Second
			rescue, start := time.AfterFunc(patience, endSessions), time.Now()
			defer rescue.Stop()

			test(t, db, func() { proxy.Silence(); proxy.Heal() })
			swapOnEach(t, db, 2, func(conn *sql.Conn) error { return conn.PingContext(t.Context()) })
			writeOffs := db.Snapshot().Stats.WriteOffs
			_ = db.Close() // a lost connection may fail to close
			assert.Less(t, time.Since(start), patience)
			assert.LessOrEqual(t, writeOffs, int64(2))
			if name == "postgres" {
				assert.Positive(t, writeOffs)
				assert.NotEmpty(t, log.String())
			}
		})
	}
}

func TestSilentIdleConnectionsDoNotWedgeThePool(t *testing.T) {
	failoverSilent(t, func(t *testing.T, db *nestsql.DB, silence func()) {
		swapOnEach(t, db, 2, func(conn *sql.Conn) error { return conn.PingContext(t.Context()) })
		silence()
		time.Sleep(swapStale)
		swapExec(t, db, "select 1")
	})
}

// pgx pings in ResetSession if its last reset is a second old, however short the idle time.
func TestASilentResetDoesNotHoldTheCaller(t *testing.T) {
	database := servers.SharedPostgres(t).NewDatabase(t)
	proxy := servers.NewProxy(t, database.Server.Addr())
	db := target{driver: "pgx", dsn: database.DSNFor("postgres", proxy.Addr())}.ours(t, nestpool.Options{
		PingTimeout: 200 * time.Millisecond, CloseTimeout: 300 * time.Millisecond,
	})
	swapExec(t, db, "select pg_sleep(1.1)")
	proxy.Silence()
	proxy.Heal()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	_, err := db.ExecContext(ctx, "select 1")
	assert.NoError(t, err)
	database.Exec(t, "select pg_terminate_backend(pid) from pg_stat_activity where query = 'select pg_sleep(1.1)'")
}

func TestASilentRollbackDoesNotHoldTheCaller(t *testing.T) {
	t.Run("Transact", func(t *testing.T) {
		failoverSilent(t, func(t *testing.T, db *nestsql.DB, silence func()) {
			assert.ErrorIs(t, db.Transact(t.Context(), func(ctx context.Context) error {
				_, err := db.ExecContext(ctx, "select 1")
				silence()
				return errors.Join(err, errDeclined)
			}), errDeclined)
		})
	})
	t.Run("Tx", func(t *testing.T) {
		failoverSilent(t, func(t *testing.T, db *nestsql.DB, silence func()) {
			tx, err := db.Begin()
			require.NoError(t, err)
			silence()
			assert.Error(t, tx.Rollback())
		})
	})
}

// failoverLimited returns a target whose account may have only one session.
func failoverLimited(t *testing.T, name string) target {
	if name != "mysql" {
		database := servers.SharedPostgres(t).NewDatabase(t)
		role := "limited_" + database.Name
		database.Exec(t, fmt.Sprintf("create role %s login connection limit 1 password '%s'", role, servers.Password))
		return target{driver: name, dsn: database.DSNFor(role, database.Server.Addr())}
	}
	tg := newTarget(t, name)
	config, err := mysql.ParseDSN(tg.dsn)
	require.NoError(t, err)
	config.User, config.DBName = "limited_"+config.DBName, ""
	_, err = tg.stock(t, 1).Exec(fmt.Sprintf("create user %s@'127.0.0.1' identified by '%s' with max_user_connections 1", config.User, servers.Password))
	require.NoError(t, err)
	return target{driver: name, dsn: config.FormatDSN()}
}

func TestAFirstSQLRequestWaitsWhileTheServerIsFull(t *testing.T) {
	for _, name := range []string{"pgx", "postgres", "mysql"} {
		t.Run(name, func(t *testing.T) {
			db := failoverLimited(t, name).ours(t, nestpool.Options{Primary: 4})
			held := make(chan struct{})
			// Siblings, so that the second request is not nested in the first.
			require.NoError(t, concurrently(2, func(i int) error {
				if i == 1 {
					<-held
					return db.PingContext(t.Context())
				}
				conn, err := db.Conn(t.Context())
				close(held)
				if err != nil {
					return err
				}
				assert.Eventually(t, func() bool { return db.Snapshot().Stats.DialFailures > 0 }, 10*time.Second, 5*time.Millisecond)
				return conn.Close()
			}))
		})
	}
}
