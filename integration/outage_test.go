package integration

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, 40*time.Second, 5*time.Millisecond, what)
}

const outageCap = 5

// A nestedLoad keeps a pool busy with transactions that each need a second connection.
type nestedLoad struct {
	pool           *nestpgx.Pool
	streak, failed atomic.Int64 // streak counts successes since the last failure
	lastErr        atomic.Pointer[error]

	mu            sync.Mutex
	sockets, peak int
}

func startLoad(t *testing.T, dsn string) *nestedLoad {
	t.Helper()
	l := new(nestedLoad)
	config, err := nestpgx.ParseConfig(dsn)
	require.NoError(t, err)
	config.MaxConns = outageCap
	config.Options = nestpool.Options{DialTimeout: time.Second, PingTimeout: time.Second, Logger: slog.New(slog.DiscardHandler)}
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		c.DialFunc = l.countFirstDial(c.DialFunc)
		return nil
	}
	l.pool, err = nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)

	var workers sync.WaitGroup
	for range 20 {
		workers.Go(func() {
			for t.Context().Err() == nil {
				l.transaction()
			}
		})
	}
	t.Cleanup(func() {
		workers.Wait()
		for _, part := range l.pool.Snapshot().Stats.Partitions {
			assert.Zero(t, part.InUse, "a permit leaked")
		}
		l.pool.Close()
		assert.Zero(t, l.sockets, "a socket leaked")
		assert.Equal(t, outageCap, l.peak)
	})
	return l
}

func (l *nestedLoad) transaction() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	err := pgx.BeginFunc(ctx, l.pool, func(pgx.Tx) error {
		_, err := l.pool.Exec(ctx, "select pg_sleep(0.001)")
		return err
	})
	if l.streak.Add(1); err != nil {
		l.streak.Store(0)
		l.lastErr.Store(&err)
		l.failed.Add(1)
	}
}

// countFirstDial counts a connection's own socket. Later dials carry pgx's
// cancel requests, which take no backend.
func (l *nestedLoad) countFirstDial(dial pgconn.DialFunc) pgconn.DialFunc {
	var dialed atomic.Bool
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err != nil || dialed.Swap(true) {
			return conn, err
		}
		l.count(1)
		return &countedSocket{conn, sync.OnceFunc(func() { l.count(-1) })}, nil
	}
}

func (l *nestedLoad) count(change int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sockets += change
	l.peak = max(l.peak, l.sockets)
}

type countedSocket struct {
	net.Conn
	closed func()
}

func (s *countedSocket) Close() error {
	defer s.closed()
	return s.Conn.Close()
}

func (l *nestedLoad) awaitHealth(t *testing.T) {
	t.Helper()
	l.streak.Store(0)
	eventually(t, "the pool works at its full size", func() bool {
		return l.streak.Load() > 200 && l.pool.Snapshot().Stats.Open == outageCap
	})
}

func (l *nestedLoad) awaitFailure(t *testing.T, text string) {
	t.Helper()
	eventually(t, "a caller hears "+text, func() bool {
		err := l.lastErr.Load()
		return err != nil && strings.Contains((*err).Error(), text)
	})
}

func TestPoolRecoversFromAnImmediateRestart(t *testing.T) {
	t.Parallel()
	pg := servers.NewPostgres(t)
	load := startLoad(t, pg.NewDatabase(t).DSN)
	load.awaitHealth(t)
	pg.Restart(t)
	load.awaitHealth(t)
	assert.Positive(t, load.failed.Load())
	assert.EqualValues(t, 1, load.pool.Snapshot().Stats.Purges)
}

func TestPoolRecoversFromTerminatedBackends(t *testing.T) {
	t.Parallel()
	db := servers.SharedPostgres(t).NewDatabase(t)
	load := startLoad(t, db.DSN)
	for range 3 {
		load.awaitHealth(t)
		db.Exec(t, "select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()")
	}
	load.awaitHealth(t)
	assert.Positive(t, load.failed.Load())
	assert.InDelta(t, 2, load.pool.Snapshot().Stats.Purges, 1)
}

func TestPoolRecoversFromASilentNetwork(t *testing.T) {
	t.Parallel()
	db := servers.SharedPostgres(t).NewDatabase(t)
	proxy := servers.NewProxy(t, db.Server.Addr())
	load := startLoad(t, db.DSNFor("postgres", proxy.Addr()))
	load.awaitHealth(t)
	proxy.Silence()
	load.awaitFailure(t, "timed out")
	proxy.Heal()
	load.awaitHealth(t)
	assert.Zero(t, load.pool.Snapshot().Stats.Purges, "the callers' own timeouts purge nothing")
}

func TestPoolRecoversFromMaxConnections(t *testing.T) {
	t.Parallel()
	db := servers.NewPostgres(t, "max_connections=8", "superuser_reserved_connections=0", "max_wal_senders=0").NewDatabase(t)
	var others []*pgx.Conn
	for range 5 {
		c, err := pgx.Connect(t.Context(), db.Server.DSN("postgres"))
		require.NoError(t, err)
		others = append(others, c)
	}
	load := startLoad(t, db.DSN)
	load.awaitFailure(t, "53300")
	for _, c := range others {
		require.NoError(t, c.Close(t.Context()))
	}
	peak := servers.WatchPeak(t, db.Connections)
	load.awaitHealth(t)
	now, err := db.Connections()
	require.NoError(t, err)
	assert.Equal(t, outageCap, max(now, peak()))
}
