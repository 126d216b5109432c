//go:build linux

// Package broker tests nestbroker with PostgreSQL and real client processes.
package broker

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nestpool/nestpool/internal/broker/daemon"
	"github.com/nestpool/nestpool/internal/servers"
)

func TestMain(m *testing.M) {
	if kind := os.Getenv(kindVariable); kind != "" {
		obey(kind, os.Getenv(dsnVariable))
		return
	}
	goleak.VerifyTestMain(servers.Main{M: m})
}

// A site is a fresh database with a table "items", and a broker.
type site struct {
	*servers.Broker
	t    *testing.T
	db   *servers.Database
	kind string // of its clients
	dsn  string
}

func newSite(t *testing.T, kind string, flags ...string) *site {
	t.Helper()
	return newSiteOn(t, servers.SharedPostgres(t), kind, flags...)
}

func newSiteOn(t *testing.T, pg *servers.Postgres, kind string, flags ...string) *site {
	t.Helper()
	db := pg.NewDatabase(t, "create table items (name text primary key)")
	s := &site{Broker: servers.NewBroker(t, db, flags...), t: t, db: db, kind: kind}
	s.dsn = db.DSN + "&pool_broker=" + s.Socket
	t.Cleanup(func() {
		for _, unwanted := range []string{"DATA RACE", "panic", servers.Password} {
			assert.NotContains(t, s.Log(), unwanted)
		}
		if t.Failed() {
			t.Log(s.Log())
		}
	})
	return s
}

var kinds = []string{"nestpgx", "nestsql", "pq"}

// forEachKind gives test a site for each kind of client.
func forEachKind(t *testing.T, flags []string, test func(t *testing.T, s *site)) {
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) { test(t, newSite(t, kind, flags...)) })
	}
}

var oneSession = []string{"-sessions", "1"}

func (s *site) command(args ...string) *exec.Cmd {
	return exec.Command(servers.BrokerProgram(s.t), args...)
}

func (s *site) status() (status daemon.Status) {
	s.t.Helper()
	out, err := s.command("status", "-json", "-socket", s.Socket).Output()
	require.NoError(s.t, err)
	require.NoError(s.t, json.Unmarshal(out, &status))
	return status
}

func (s *site) firstLevel() daemon.LevelStatus { return s.status().Levels[0] }

func (s *site) awaitWaiters(n int) {
	s.t.Helper()
	eventually(s.t, "requests wait", func() bool { return len(s.firstLevel().Waiters) == n })
}

// running counts the sessions that are in pg_sleep.
func (s *site) running() int {
	return s.db.Int(s.t, fmt.Sprintf("select count(*) from pg_stat_activity where datname = '%s' and wait_event = 'PgSleep'", s.db.Name))
}

func (s *site) awaitRunning(n int) {
	s.t.Helper()
	eventually(s.t, "queries run", func() bool { return s.running() == n })
}

func (s *site) stored() int { return s.db.Int(s.t, "select count(*) from items") }

// suspend stops one of the server's processes, until resume or the end of the test.
func (s *site) suspend(backendPID string) (resume func()) {
	s.t.Helper()
	pid, err := strconv.Atoi(backendPID)
	require.NoError(s.t, err)
	require.NoError(s.t, syscall.Kill(pid, syscall.SIGSTOP))
	resume = sync.OnceFunc(func() { assert.NoError(s.t, syscall.Kill(pid, syscall.SIGCONT)) })
	s.t.Cleanup(resume)
	return resume
}

// hasBacklog reports whether a session's client is waiting for the server to make room.
func (s *site) hasBacklog(backendPID string) bool {
	port := s.db.Int(s.t, "select client_port from pg_stat_activity where pid = "+backendPID)
	sockets, err := os.ReadFile("/proc/net/tcp")
	require.NoError(s.t, err)
	const zeroWindowTimer = "04"
	return regexp.MustCompile(fmt.Sprintf(`: \w+:%04X \S+ \S+ \S+ %s:`, port, zeroWindowTimer)).Match(sockets)
}

func (s *site) watchPeak() (peak func() int) { return servers.WatchPeak(s.t, s.db.Connections) }

const patience = 40 * time.Second

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for limit := time.Now().Add(patience); !condition(); time.Sleep(5 * time.Millisecond) {
		require.True(t, time.Now().Before(limit), "waited in vain until %s", what)
	}
}
