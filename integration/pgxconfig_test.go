package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/jackc/pgx/v5/tracelog"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

func TestConnectionStringsActAsInPgxpool(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t)
	host, port, _ := net.SplitHostPort(db.Server.Addr())
	for name, value := range map[string]string{
		"PGHOST": host, "PGPORT": port, "PGUSER": "postgres", "PGPASSWORD": servers.Password, "PGDATABASE": db.Name, "PGAPPNAME": "from env",
	} {
		t.Setenv(name, value)
	}
	for _, dsn := range []string{
		"pool_max_conns=3",
		`pool_max_conns = '5' application_name='it\'s a shop' pool_max_conn_lifetime=1h30m pool_ping_timeout='2s'`,
		db.DSN + "&pool_max_conns=%39&application_name=a%20b%26c&pool_min_idle_conns=0&pool_max_conn_lifetime_jitter=5m",
		"postgresql:///?pool_max_conns=2&pool_max_conn_idle_time=1m&pool_health_check_period=2m&pool_min_conns=1",
	} {
		a, err := pgxpool.ParseConfig(dsn)
		require.NoError(t, err)
		pool, err := nestpgx.New(t.Context(), dsn)
		require.NoError(t, err)
		b := pool.Config()
		assert.Equal(t,
			[]any{a.ConnString(), a.ConnConfig.RuntimeParams, a.MaxConns, a.MinConns, a.MinIdleConns, a.MaxConnLifetime,
				a.MaxConnLifetimeJitter, a.MaxConnIdleTime, a.HealthCheckPeriod, a.PingTimeout},
			[]any{b.ConnString(), b.ConnConfig.RuntimeParams, b.MaxConns, b.MinConns, b.MinIdleConns, b.MaxConnLifetime,
				b.MaxConnLifetimeJitter, b.MaxConnIdleTime, b.HealthCheckPeriod, b.PingTimeout})
		var name string
		require.NoError(t, pool.QueryRow(t.Context(), "show application_name").Scan(&name))
		assert.Equal(t, a.ConnConfig.RuntimeParams["application_name"], name)
		pool.Close()
	}
}

func TestAWrongPasswordIsReportedPromptlyAndNeverShown(t *testing.T) {
	dsn := strings.Replace(servers.SharedPostgres(t).NewDatabase(t).DSN, servers.Password, "hunter2", 1)
	pool, err := nestpgx.New(t.Context(), dsn)
	require.NoError(t, err)
	defer pool.Close()
	db := target{driver: "pgx", dsn: dsn}.ours(t, nestpool.Options{})
	for _, err := range []error{pool.Ping(t.Context()), db.Ping()} {
		var refusal *pgconn.PgError
		require.ErrorAs(t, err, &refusal)
		assert.Equal(t, "28P01", refusal.Code)
		assert.NotContains(t, fmt.Sprintf("%+v %+v %+v", err, pool.Snapshot(), db.Snapshot()), "hunter2")
	}
}

func backend(ctx context.Context, t *testing.T, db pgxDBTX) (pid int) {
	t.Helper()
	require.NoError(t, db.QueryRow(ctx, "select pg_backend_pid()").Scan(&pid))
	return pid
}

func TestPrepareConnsFourAnswers(t *testing.T) {
	errNo := errors.New("no")
	for _, tc := range []struct {
		keep bool
		err  error
	}{{true, nil}, {true, errNo}, {false, errNo}, {false, nil}} {
		calls := 0
		pool := openNestpgx(t, 2, func(c *nestpgx.Config) {
			c.PrepareConn = func(context.Context, *pgx.Conn) (bool, error) {
				if calls++; calls == 2 {
					return tc.keep, tc.err
				}
				return true, nil
			}
		})
		first := backend(t.Context(), t, pool)
		assert.Equal(t, tc.err, pool.Ping(t.Context()))
		assert.Equal(t, tc.keep, first == backend(t.Context(), t, pool))
	}
}

func TestTheOtherHooks(t *testing.T) {
	var refuse, drop atomic.Bool
	var idle time.Duration
	pool := openNestpgx(t, 2, func(c *nestpgx.Config) {
		c.BeforeAcquire = func(context.Context, *pgx.Conn) bool { return !refuse.Load() } //nolint:staticcheck // still supported
		c.AfterRelease = func(*pgx.Conn) bool { return !drop.Load() }
		c.ShouldPing = func(_ context.Context, p nestpgx.ShouldPingParams) bool { idle = p.IdleDuration; return true }
		c.IsFatal = func(err error) bool { return strings.Contains(err.Error(), "25006") }
	})
	first := backend(t.Context(), t, pool)
	assert.Equal(t, first, backend(t.Context(), t, pool))
	assert.Positive(t, idle)
	servers.SharedPostgres(t).NewDatabase(t, fmt.Sprintf("select pg_terminate_backend(%d, 5000)", first))
	second := backend(t.Context(), t, pool)
	assert.NotEqual(t, first, second, "the ping hid the loss")

	_, err := pool.Exec(t.Context(), "set transaction read only; insert into items values (1)")
	require.Error(t, err)
	assert.EqualValues(t, 1, pool.Snapshot().Stats.Purges)

	drop.Store(true)
	assert.NotEqual(t, backend(t.Context(), t, pool), backend(t.Context(), t, pool))
	refuse.Store(true)
	assert.ErrorContains(t, pool.Ping(t.Context()), "too many failed attempts")
}

func TestMinimumsIdleConnectionsHijackAndStat(t *testing.T) {
	pool := openNestpgx(t, 4, func(c *nestpgx.Config) { c.MinConns, c.HealthCheckPeriod = 4, 10*time.Millisecond })
	eventually(t, "the pool fills", func() bool { return pool.Stat().IdleConns() == 4 })
	conns := pool.AcquireAllIdle(t.Context())
	require.Len(t, conns, 4)
	assert.EqualValues(t, 4, pool.Stat().AcquiredConns())
	mine := conns[0].Hijack()
	assert.Panics(t, func() { conns[0].Hijack() })
	for _, c := range conns {
		c.Release()
	}
	eventually(t, "the pool fills again", func() bool { return pool.Stat().IdleConns() == 4 })
	require.NoError(t, errors.Join(mine.Ping(t.Context()), mine.Close(t.Context()), pool.Ping(t.Context())))
	s := pool.Stat()
	assert.Equal(t, []int64{1, 5, 4, 4}, []int64{s.AcquireCount(), s.NewConnsCount(), int64(s.TotalConns()), int64(s.MaxConns())})
}

func TestThinkTimeoutSparesALongQueryAndTakesAnIdleTransaction(t *testing.T) {
	ctx := t.Context()
	pool := openNestpgx(t, 1, func(c *nestpgx.Config) { c.Options.ThinkTimeout = 300 * time.Millisecond })
	tx, err := pool.Begin(ctx)
	require.NoError(t, err)
	require.NoError(t, tx.QueryRow(ctx, "insert into items select 1 from pg_sleep(0.7) returning n").Scan(new(int)))
	assert.Empty(t, storedItems(t, pool), "this waits for the only connection")
	assert.ErrorIs(t, tx.Commit(ctx), nestpool.ErrReclaimed)
}

func TestOneListenerTakesAllOfASmallPrimaryAndTheErrorSaysSo(t *testing.T) {
	pool := openNestpgx(t, 2)
	listener, err := pool.Acquire(nestpool.WithoutOwner(t.Context()))
	require.NoError(t, err)
	defer listener.Release()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	assert.Regexp(t, "only the primary partition of 1, and it is full; .*a connection kept for good, such as one that runs LISTEN", pool.Ping(ctx))
}

type ownTracer struct {
	pgx.QueryTracer
	events []string
}

func (o *ownTracer) TraceAcquireStart(ctx context.Context, p *nestpgx.Pool, _ nestpgx.TraceAcquireStartData) context.Context {
	o.events = append(o.events, fmt.Sprint("start ", p.Stat().MaxConns()))
	return ctx
}

func (o *ownTracer) TraceAcquireEnd(_ context.Context, _ *nestpgx.Pool, data nestpgx.TraceAcquireEndData) {
	o.events = append(o.events, fmt.Sprint("end ", data.Conn != nil))
}

func (o *ownTracer) TraceRelease(*nestpgx.Pool, nestpgx.TraceReleaseData) {
	o.events = append(o.events, "release")
}

type needyTracer struct{ pgx.QueryTracer }

func (needyTracer) TraceRelease(p *pgxpool.Pool, _ pgxpool.TraceReleaseData) { p.Stat() }

func TestTracers(t *testing.T) {
	var messages []string
	stock := &tracelog.TraceLog{LogLevel: tracelog.LogLevelTrace, Logger: tracelog.LoggerFunc(
		func(_ context.Context, _ tracelog.LogLevel, message string, _ map[string]any) {
			messages = append(messages, message)
		})}
	var log bytes.Buffer
	run := func(tracer pgx.QueryTracer) {
		pool := openNestpgx(t, 3, func(c *nestpgx.Config) {
			c.ConnConfig.Tracer, c.Options.Logger = tracer, slog.New(slog.NewTextHandler(&log, nil))
		})
		_, err := pool.Exec(t.Context(), "select 1")
		require.NoError(t, err)
		requireHeld(t, pool, 0)
	}
	run(stock)
	assert.Equal(t, []string{"Connect", "Acquire", "Query", "Release"}, messages)
	own := &ownTracer{QueryTracer: stock}
	run(own)
	assert.Equal(t, []string{"start 3", "end true", "release"}, own.events)
	assert.Empty(t, log.String())
	run(needyTracer{stock})
	assert.Contains(t, log.String(), "needs a *pgxpool.Pool")

	messages, own.events = nil, nil
	run(multitracer.New(needyTracer{new(multitracer.Tracer)}, multitracer.New(&ownTracer{QueryTracer: new(multitracer.Tracer)}, stock)))
	assert.Equal(t, []string{"Connect", "Acquire", "Query", "Release"}, messages, "the needy one silences no other")
	run(multitracer.New(needyTracer{stock}, multitracer.New(own)))
	assert.Equal(t, []string{"start 3", "end true", "release"}, own.events)
}

func TestNestsqlOnPgxReachesTheDriverAndDropsAnOpenTransaction(t *testing.T) {
	db := newTarget(t, "pgx").ours(t, nestpool.Options{})
	pid := func() (pid uint32) {
		conn, err := db.Conn(t.Context())
		require.NoError(t, err)
		require.NoError(t, conn.Raw(func(c any) error {
			pid = nestsql.Unwrap(c).(*stdlib.Conn).Conn().PgConn().PID()
			return nil
		}))
		require.NoError(t, conn.Close())
		return pid
	}
	first := pid()
	assert.Equal(t, first, pid())
	_, err := db.Exec("begin")
	require.NoError(t, err)
	assert.NotEqual(t, first, pid())
}
