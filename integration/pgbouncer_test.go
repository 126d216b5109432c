package integration

import (
	"bufio"
	"context"
	"database/sql/driver"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

const routedParameters = "&pool_max_conns=10&pool_reserved=2&pool_reserved_dbnames=app_r1"

func newBouncer(t *testing.T) (*servers.PgBouncer, *servers.Database) {
	t.Helper()
	ini, err := os.ReadFile("../examples/fleet/pgbouncer.ini")
	require.NoError(t, err)
	db := servers.SharedPostgres(t).NewDatabase(t, "create table orders (id text primary key); create table audit (id text)")
	return servers.NewPgBouncer(t, db, string(ini)), db
}

func TestAFleetDeadlocksOnOnePoolAndFinishesOnTwo(t *testing.T) {
	bouncer, _ := newBouncer(t)
	out := runExample(t, "fleet", "-pgbouncer", bouncer.DSN(""))
	assert.Regexp(t, `one pool of 10 +placed +\d+ +stuck +[1-9]\d{3} +peak server connections 10 `, out)
	assert.Regexp(t, `8 \+ 2 +placed +4000 +stuck +0 +peak server connections 10 `, out)
}

// A service is one process of the fleet example, which never runs out of orders.
type service struct {
	*exec.Cmd
	mu        sync.Mutex
	committed []string
	exited    chan struct{}
}

func startService(t *testing.T, program, dsn string) *service {
	t.Helper()
	s := &service{Cmd: exec.Command(program, "-serve", "public", "-orders", "100000"), exited: make(chan struct{})}
	s.Env = append(os.Environ(), "FLEET_DSN="+dsn)
	stdout, err := s.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, s.Start())
	t.Cleanup(s.kill)
	go func() {
		defer close(s.exited)
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			s.mu.Lock()
			s.committed = append(s.committed, lines.Text())
			s.mu.Unlock()
		}
		_ = s.Wait() // it was killed
	}()
	return s
}

func (s *service) kill() {
	_ = s.Process.Kill() // it may have been already
	<-s.exited
}

func (s *service) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.committed)
}

func TestAFleetSurvivesAKilledProcessAndARestartOfPgBouncer(t *testing.T) {
	bouncer, db := newBouncer(t)
	program := buildExample(t, "fleet")
	var fleet []*service
	for range 8 {
		fleet = append(fleet, startService(t, program, bouncer.DSN("app")+routedParameters))
	}
	allGoOn := func(after string, alive []*service) {
		start, before := time.Now(), map[*service]int{}
		for _, s := range alive {
			before[s] = s.count()
		}
		for _, s := range alive {
			eventually(t, "each process goes on after "+after, func() bool { return s.count() > before[s]+100 })
		}
		t.Logf("after %s, each process placed 100 more orders within %v", after, time.Since(start))
	}
	allGoOn("the start", fleet)
	for i := range 2 { // each has up to 8 of the transactions that are open or queued
		fleet[i].kill()
		allGoOn("a kill", fleet[i+1:])
	}
	bouncer.Restart(t)
	allGoOn("a restart", fleet[2:])

	var committed []string
	for _, s := range fleet {
		s.kill()
		committed = append(committed, s.committed...)
	}
	stored := "select count(*) from orders where id in (select id from audit) and id = any('{" + strings.Join(committed, ",") + "}')"
	assert.Equal(t, len(committed), db.Int(t, stored))
}

func TestTransactionModeWithPingsResetsCancelsAndStatements(t *testing.T) {
	bouncer, db := newBouncer(t)
	config, err := nestpgx.ParseConfig(bouncer.DSN("app") + routedParameters)
	require.NoError(t, err)
	config.Options.StaleTimeout = time.Nanosecond
	ctx := t.Context()
	open := func() *nestpgx.Pool {
		pool, err := nestpgx.NewWithConfig(ctx, config)
		require.NoError(t, err)
		t.Cleanup(pool.Close)
		return pool
	}
	pool := open()

	// Statements with arguments, batches and resets, on server connections that keep changing hands.
	require.NoError(t, concurrently(100, func(i int) error {
		return pool.Transact(nestpool.WithClean(ctx), func(ctx context.Context) error {
			batch := new(pgx.Batch)
			batch.Queue("select $1::int", i)
			require.NoError(t, pool.SendBatch(ctx, batch).Close())
			var n int
			require.NoError(t, pool.QueryRow(nestpool.Suspend(ctx), "select $1::int", i).Scan(&n))
			assert.Equal(t, i, n)
			return nil
		})
	}))
	assert.Empty(t, pool.Snapshot().Stats.Closes)

	// A check needs no server, so it passes while another process has them all.
	other := open()
	var held []pgx.Tx
	for range 8 {
		tx, err := other.Begin(nestpool.WithoutOwner(ctx))
		require.NoError(t, err)
		held = append(held, tx)
	}
	require.NoError(t, pool.AcquireFunc(ctx, func(*nestpgx.Conn) error { return nil }))
	for _, tx := range held {
		require.NoError(t, tx.Rollback(ctx))
	}
	assert.Empty(t, pool.Snapshot().Stats.Closes)

	short, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
	defer cancel()
	_, err = pool.Exec(short, "select pg_sleep(600)")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	eventually(t, "the cancel reaches the server", func() bool {
		return db.Int(t, "select count(*) from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()") == 0
	})

	bouncer.Restart(t)
	assert.NoError(t, pool.Ping(ctx), "the check finds connections that were closed")
	assert.Zero(t, pool.Snapshot().Stats.Purges)
}

func TestRoutesHoldWhateverTheHooksDo(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t)
	ini, err := os.ReadFile("../examples/fleet/pgbouncer.ini")
	require.NoError(t, err)
	bouncer := servers.NewPgBouncer(t, db, strings.Replace(string(ini), "pool_size=8", "pool_size=1", 1)+"query_wait_timeout = 1\n")
	config, err := nestpgx.ParseConfig(bouncer.DSN("unknown") + routedParameters)
	require.NoError(t, err)
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error { c.Database = "app"; return nil }
	config.ShouldPing = alwaysPing
	ctx := t.Context()
	pool, err := nestpgx.NewWithConfig(ctx, config)
	require.NoError(t, err)
	defer pool.Close()

	tx, err := pool.Begin(ctx) // takes the first level's only server
	require.NoError(t, err)
	defer func() { assert.NoError(t, tx.Rollback(ctx)) }()
	require.NoError(t, pool.Ping(ctx), "a nested request has its own alias")

	conn, err := pool.Acquire(nestpool.WithoutOwner(ctx))
	require.NoError(t, err, "the check needs no server")
	defer conn.Release()
	require.ErrorContains(t, conn.Ping(ctx), "query_wait_timeout")
	assert.Zero(t, pool.Snapshot().Stats.Purges)
}

func TestNestsqlTakesAConnectorForEachLevel(t *testing.T) {
	bouncer, db := newBouncer(t)
	var connectors []driver.Connector
	for _, alias := range []string{"app", "app_r1"} {
		config, err := pgx.ParseConfig(bouncer.DSN(alias) + "&default_query_exec_mode=cache_describe")
		require.NoError(t, err)
		connectors = append(connectors, stdlib.GetConnector(*config))
	}
	_, err := nestsql.OpenRouted(connectors, nestpool.Options{Reserved: []int{1, 1}})
	require.ErrorContains(t, err, "Options.Reserved")
	require.NoError(t, concurrently(4, func(int) error {
		pool, err := nestsql.OpenRouted(connectors, nestpool.Options{Primary: 8})
		require.NoError(t, err)
		defer func() { assert.NoError(t, pool.Close()) }()
		return concurrently(50, func(int) error {
			return pool.Transact(t.Context(), func(ctx context.Context) error {
				_, err := pool.ExecContext(ctx, "select $1::int", 1)
				require.NoError(t, err)
				_, err = pool.Exec("insert into audit values ($1)", "x")
				return err
			})
		})
	}))
	assert.Equal(t, 200, db.Int(t, "select count(*) from audit"))
}
