package integration

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

func alwaysPing(context.Context, nestpgx.ShouldPingParams) bool { return true }

// openBehindProxy returns a pool of one, and a function that silences that connection but no later one.
func openBehindProxy(t *testing.T, change func(*nestpgx.Config)) (*nestpgx.Pool, func()) {
	t.Helper()
	db := servers.SharedPostgres(t).NewDatabase(t)
	proxy := servers.NewProxy(t, db.Server.Addr())
	config, err := nestpgx.ParseConfig(db.DSNFor("postgres", proxy.Addr()) + "&pool_max_conns=1&pool_ping_timeout=300ms")
	require.NoError(t, err)
	change(config)
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	return pool, func() { proxy.Silence(); proxy.Heal() }
}

func TestNoCheckOrResetWaitsForASilentConnection(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*nestpgx.Config){
		"reset":      func(*nestpgx.Config) {},
		"check":      func(c *nestpgx.Config) { c.Options.StaleTimeout = time.Nanosecond },
		"ShouldPing": func(c *nestpgx.Config) { c.ShouldPing = alwaysPing },
		"AfterRelease": func(c *nestpgx.Config) {
			c.AfterRelease = func(conn *pgx.Conn) bool { return conn.Ping(context.Background()) == nil }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			pool, silence := openBehindProxy(t, func(c *nestpgx.Config) {
				c.ConnConfig.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
					return &pgconn.CancelRequestContextWatcherHandler{Conn: conn, DeadlineDelay: time.Hour}
				}
				change(c)
			})
			require.NoError(t, pool.AcquireFunc(t.Context(), func(*nestpgx.Conn) error { silence(); return nil }))
			ctx, start := t.Context(), time.Now()
			if name == "reset" {
				ctx = nestpool.WithClean(ctx)
			}
			require.NoError(t, pool.Ping(ctx))
			assert.Less(t, time.Since(start), 2500*time.Millisecond)
		})
	}
}

func TestADeadConnectionFreesItsSlotInSeconds(t *testing.T) {
	t.Parallel()
	pool, silence := openBehindProxy(t, func(*nestpgx.Config) {})
	require.NoError(t, pool.AcquireFunc(t.Context(), func(conn *nestpgx.Conn) error {
		silence()
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		require.ErrorIs(t, conn.Ping(ctx), context.DeadlineExceeded)
		return nil
	}))
	start := time.Now()
	require.NoError(t, pool.Ping(t.Context()))
	assert.Less(t, time.Since(start), 6*time.Second)
}

// A gatedSocket passes each write to a function first.
type gatedSocket struct {
	net.Conn
	beforeWrite func([]byte)
}

func (s gatedSocket) Write(data []byte) (int, error) {
	s.beforeWrite(data)
	return s.Conn.Write(data)
}

func TestACallerWhoLeavesDuringAPingCostsNoConnection(t *testing.T) {
	var onWrite atomic.Pointer[func()]
	pool := openNestpgx(t, 1, func(c *nestpgx.Config) {
		c.ShouldPing, c.Options.Strict = alwaysPing, true
		c.AfterRelease = func(conn *pgx.Conn) bool { return !conn.PgConn().IsBusy() }
		c.ConnConfig.AfterNetConnect = func(_ context.Context, _ *pgconn.Config, conn net.Conn) (net.Conn, error) {
			return gatedSocket{conn, func([]byte) {
				if f := onWrite.Swap(nil); f != nil {
					(*f)()
				}
			}}, nil
		}
	})
	first := backend(t.Context(), t, pool)
	for _, next := range []context.Context{t.Context(), nestpool.WithClean(t.Context())} {
		ctx, cancel := context.WithCancel(t.Context())
		left := make(chan struct{})
		onWrite.Store(new(func() { cancel(); <-left }))
		assert.Equal(t, context.Canceled, pool.Ping(ctx))
		close(left)
		assert.Equal(t, first, backend(next, t, pool))
	}
}

func TestTheLastFailedPingIsInTheError(t *testing.T) {
	pool := openNestpgx(t, 1, func(c *nestpgx.Config) {
		c.ShouldPing = func(_ context.Context, p nestpgx.ShouldPingParams) bool { return p.Conn.PgConn().Conn().Close() == nil }
	})
	assert.ErrorIs(t, pool.Ping(t.Context()), net.ErrClosed)
	assert.ErrorIs(t, pool.Transact(t.Context(), pool.Ping), net.ErrClosed)
}

func TestOneSessionsTimeoutSparesTheOthers(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t)
	pool, err := nestpgx.New(t.Context(), db.DSN)
	require.NoError(t, err)
	defer pool.Close()
	ctx := t.Context()
	for _, setUp := range []string{"set idle_session_timeout = 10", "begin; set idle_in_transaction_session_timeout = 10"} {
		for _, use := range []func(*nestpgx.Conn) error{
			func(c *nestpgx.Conn) error { return c.Ping(ctx) },
			func(c *nestpgx.Conn) error { return c.QueryRow(ctx, "select $1::int", 1).Scan(new(int)) },
			func(c *nestpgx.Conn) error { _, err := c.Exec(ctx, fmt.Sprintf("%4000000s", "select")); return err },
			func(c *nestpgx.Conn) error {
				batch := new(pgx.Batch)
				batch.Queue("select $1::int", 1)
				return c.SendBatch(ctx, batch).Close()
			},
			func(c *nestpgx.Conn) error {
				_, err := c.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"n"}, pgx.CopyFromRows(nil))
				return err
			},
		} {
			require.Error(t, pool.AcquireFunc(ctx, func(conn *nestpgx.Conn) error {
				_, err := conn.Exec(ctx, setUp)
				require.NoError(t, err)
				alive := fmt.Sprint("select count(*) from pg_stat_activity where pid = ", conn.Conn().PgConn().PID())
				eventually(t, "the session times out", func() bool { return db.Int(t, alive) == 0 })
				return use(conn)
			}))
		}
	}
	assert.Zero(t, pool.Snapshot().Stats.Purges)
}

func TestConnectTimeoutDoesNotLimitAHook(t *testing.T) {
	t.Parallel()
	pool := openNestpgx(t, 1, func(c *nestpgx.Config) {
		c.ConnConfig.ConnectTimeout = 500 * time.Millisecond
		c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, "select pg_sleep(1.2)")
			return err
		}
	})
	require.NoError(t, pool.Ping(t.Context()))
	assert.EqualValues(t, 1, pool.Stat().NewConnsCount())
}

func TestMinimumsAreMadeUpAsSoonAsConnectionsExpire(t *testing.T) {
	for _, change := range []func(*nestpgx.Config){
		func(c *nestpgx.Config) { c.MinConns = 2 },
		func(c *nestpgx.Config) { c.MinIdleConns = 2 },
	} {
		pool := openNestpgx(t, 4, change, func(c *nestpgx.Config) { c.MaxConnLifetime, c.HealthCheckPeriod = 100*time.Millisecond, time.Hour })
		eventually(t, "they are replaced", func() bool { s := pool.Stat(); return s.MaxLifetimeDestroyCount() >= 2 && s.IdleConns() == 2 })
		assert.EqualValues(t, pool.Config().MinIdleConns, pool.Snapshot().Stats.MinIdle)
		pool.Close()
	}
}

func TestAFirstRequestWaitsWhileTheServerIsFull(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t)
	role := db.Name + "_user"
	db.Exec(t, fmt.Sprintf("create role %s login password '%s' connection limit 1", role, servers.Password))
	config, err := nestpgx.ParseConfig(db.DSNFor(role, db.Server.Addr()))
	require.NoError(t, err)
	config.Options.Logger = slog.New(slog.DiscardHandler)
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()

	conn, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	second := make(chan error)
	go func() { second <- pool.Ping(t.Context()) }()
	eventually(t, "the server refuses", func() bool { return pool.Snapshot().Stats.DialFailures > 0 })
	conn.Release()
	assert.NoError(t, <-second)
}
