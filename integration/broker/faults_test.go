//go:build linux

package broker

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

const longQuery = "select pg_sleep(600)::text"

func TestAKilledClient(t *testing.T) {
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		peak, next := s.watchPeak(), s.client()

		c := s.client()
		session := c.do(backend)
		c.kill()
		assert.Equal(t, session, next.do(backend), "an idle one's session is used again")

		c = s.client()
		c.do("begin", "insert into items values ('a')")
		c.kill()
		assert.Equal(t, "0", next.do("select count(*) from items"))
		assert.NotEqual(t, session, next.do(backend))
		assert.Equal(t, 1, peak())

		c = s.client().send(longQuery)
		s.awaitRunning(1)
		waiter := s.client().send("select 1")
		s.awaitWaiters(1)
		waiter.kill()
		s.awaitWaiters(0)
		c.kill()
		assert.Equal(t, "1", next.do("select count(*) from pg_stat_activity where datname = current_database() and backend_type = 'client backend'"))
	})
}

func TestAKilledClientsQueryEndsEvenIfItIgnoresCancels(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	c := s.client().send("do $$ begin loop begin perform pg_sleep(600); exception when query_canceled then null; end; end loop; end $$")
	s.awaitRunning(1)
	c.kill()
	s.client().do("select 1")
	assert.Zero(t, s.running())
	assert.Contains(t, s.Log(), "ignores cancels")
}

func TestAKilledClientsEndlessResultEnds(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	c := s.client()
	session := c.do(backend)
	c.send("select repeat('x', 1000) || generate_series(1, 1000000000)")
	eventually(t, "it is at work", func() bool { return s.firstLevel().Holders[0].State == "busy" })
	c.freeze()
	c.kill()
	assert.Equal(t, "0", s.client().do("select count(*) from pg_stat_activity where state = 'active' and pid <> pg_backend_pid() and pid = "+session))
}

func TestAClientThatFreezesWhileIdleOrQueuedLosesNothing(t *testing.T) {
	forEachKind(t, []string{"-sessions", "1", "-grace", "200ms"}, func(t *testing.T, s *site) {
		peak, c, other := s.watchPeak(), s.client(), s.client()
		session := c.do(backend)
		c.freeze()
		assert.NotEqual(t, session, other.do(backend), "it still has that socket")
		c.thaw()
		c.do("select 1")

		other.do("begin")
		c.send("select 'served'")
		s.awaitWaiters(1)
		c.freeze()
		other.do("commit", "select 1")
		c.thaw()
		assert.Equal(t, "served", c.answer())
		assert.Equal(t, 1, peak())
		assert.Contains(t, s.Log(), "did not answer a recall")
	})
}

func TestAClientThatFreezesAtWorkKeepsItsSession(t *testing.T) {
	forEachKind(t, []string{"-sessions", "1", "-grace", "50ms"}, func(t *testing.T, s *site) {
		c, other := s.client(), s.client()
		c.do("begin", "insert into items values ('a')")
		c.send("select 'done' from pg_sleep(0.5)")
		s.awaitRunning(1)
		c.freeze()
		other.send("select count(*) from items")
		s.awaitWaiters(1)
		s.awaitRunning(0)
		c.thaw()
		assert.Equal(t, "done", c.answer())
		c.freeze()
		time.Sleep(200 * time.Millisecond) // several times the grace
		c.thaw()
		c.do("commit")
		assert.Equal(t, "1", other.answer())
	})
}

func TestAFrozenHolderGivesWayAfterThinkTimeOrTheServersTimeout(t *testing.T) {
	for name, c := range map[string]struct{ think, parameter, order string }{
		"think, in a transaction": {"200ms", "application_name=a", "select 1"},
		"think, in a query":       {"200ms", "application_name=a", "select pg_sleep(0.5)::text"},
		"the server's":            {"0", "idle_in_transaction_session_timeout=1000", "select 1"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "nestpgx", "-sessions", "1", "-think", c.think)
			holder := s.client(c.parameter)
			holder.do("begin", "insert into items values ('a')")
			if holder.send(c.order); strings.Contains(c.order, "sleep") {
				s.awaitRunning(1)
			} else {
				holder.answer()
			}
			holder.freeze()
			assert.Equal(t, "0", s.client().do("select count(*) from items"))
			holder.thaw()
			assert.Regexp(t, "-think|idle-in-transaction", holder.try("commit"))
			assert.Zero(t, s.stored())
		})
	}
}

func TestThinkTimeRunsInACopyUnlessTheServerIsBehind(t *testing.T) {
	s := newSite(t, "nestpgx", "-sessions", "1", "-think", "500ms")
	s.db.Exec(t, "create table slow (name text check (pg_sleep(1) is not null))")
	pool, waiter := openPool(t, s.dsn, func(*nestpgx.Config) {}), s.client()
	waiter.do("select 1")
	startCopy := func(table string) (rows chan<- []any, outcome <-chan error) {
		source, done := make(chan []any), make(chan error, 1)
		go func() {
			_, err := pool.CopyFrom(t.Context(), pgx.Identifier{table}, []string{"name"}, pgx.CopyFromFunc(func() (row []any, _ error) {
				select {
				case row = <-source:
				case <-t.Context().Done():
				}
				return row, nil
			}))
			done <- err
		}()
		source <- []any{"a"}
		return source, done
	}

	rows, outcome := startCopy("slow")
	close(rows)
	assert.Equal(t, "1", waiter.do("select count(*) from slow"))
	require.NoError(t, <-outcome)

	rows, outcome = startCopy("items")
	assert.Equal(t, "0", waiter.do("select count(*) from items"))
	close(rows)
	assert.ErrorContains(t, <-outcome, "-think")
}

func TestThinkTimeRunsForAClientThatFreezesInAWrite(t *testing.T) {
	s := newSite(t, "pq", "-sessions", "1", "-think", "200ms")
	holder, waiter := s.client(), s.client()
	session := holder.do("begin", backend)
	resume := s.suspend(session)
	holder.send("flood")
	eventually(t, "its write waits for the server", func() bool { return s.hasBacklog(session) })
	holder.freeze()
	resume()
	waiter.do("select 1")
	holder.thaw()
	assert.Contains(t, holder.answer(), "-think")
}

func TestAQuerysOwnTimeIsNoThinkTimeEvenIfNobodyWaitedAtItsEnd(t *testing.T) {
	s := newSite(t, "nestpgx", "-sessions", "1", "-think", "1500ms")
	holder, early, late := s.client(), s.client(), s.client()
	late.do("select 1")
	holder.send("select 'done' from pg_sleep(1.8)")
	s.awaitRunning(1)
	early.send("select 1")
	s.awaitWaiters(1)
	early.kill()
	holder.freeze()
	s.awaitRunning(0)
	late.send("select 1")
	s.awaitWaiters(1)
	holder.thaw()
	assert.Equal(t, []string{"done", "1"}, []string{holder.answer(), late.answer()})
}

func TestASessionThatIsSlowToEndHoldsUpNobodyWhileAnotherIsIdle(t *testing.T) {
	s := newSite(t, "nestpgx", "-sessions", "2")
	idle, killed := s.client(), s.client()
	session := idle.do("begin", backend)
	s.suspend(killed.do("begin", backend))
	idle.do("commit")
	killed.kill()
	assert.Equal(t, session, s.client().do(backend))
}

func TestOneWaiterEndsTheLoanOfOneSitter(t *testing.T) {
	s := newSite(t, "nestpgx", "-sessions", "2", "-think", "100ms")
	resumeFirst, resumeSecond := s.suspend(s.client().do("begin", backend)), s.suspend(s.client().do("begin", backend))
	waiter := s.client().send("select 1")
	eventually(t, "a loan has ended", func() bool { return len(s.firstLevel().Holders) < 2 })
	time.Sleep(100 * time.Millisecond) // several looks, while that session cannot leave
	resumeFirst()
	resumeSecond()
	assert.Equal(t, "1", waiter.answer())
	assert.Equal(t, 1, strings.Count(s.Log(), "longer than -think"))
}

func TestAClientThatCannotLogInHoldsUpNobody(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	wrong := s.clientOf(strings.Replace(s.dsn, s.db.Name, "absent", 1))
	fastest := patience
	for i := range 12 {
		start := time.Now()
		require.Contains(t, wrong.try("select 1"), "does not exist")
		if i >= 8 { // where a back-off would have reached half a second, in which the slot serves nobody
			fastest = min(fastest, time.Since(start))
		}
	}
	assert.Less(t, fastest, 350*time.Millisecond)
}

func TestACancelReachesItsOwnQuery(t *testing.T) {
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		c := s.client()
		c.do("select 1")
		assert.Regexp(t, "cancel|deadline", c.try("briefly "+longQuery))
		s.awaitRunning(0)
		c.do("select 1")
	})
}

func TestALateCancelReachesNobody(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	var first *pgx.Conn
	pool := openPool(t, s.dsn, func(c *nestpgx.Config) {
		c.AfterConnect = func(_ context.Context, conn *pgx.Conn) error { first = conn; return nil }
	})
	require.NoError(t, pool.Ping(t.Context()))
	next := s.client().send("select pg_backend_pid() from pg_sleep(0.5)")
	s.awaitRunning(1)
	require.NoError(t, first.PgConn().CancelRequest(t.Context()))
	assert.Equal(t, fmt.Sprint(first.PgConn().PID()), next.answer())
}

func TestTheServerRestarts(t *testing.T) {
	pg := servers.NewPostgres(t)
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) {
			s := newSiteOn(t, pg, kind, "-sessions", "3")
			idle, busy, gone := s.client(), s.client(), s.client()
			for _, c := range []*client{idle, busy, gone} {
				c.do("begin")
			}
			idle.do("commit")
			gone.do("commit")
			gone.exit()
			pg.Restart(t)
			s.client().do("select 1")
			assert.Contains(t, busy.try("commit"), failed)
			idle.try("select 1") // it may fail, as on a direct connection
			for _, c := range []*client{idle, busy} {
				c.do("nest 3 1 2")
			}
		})
	}
}

func TestTheBrokerIsKilledAndRestarted(t *testing.T) {
	forEachKind(t, []string{"-sessions", "2"}, func(t *testing.T, s *site) {
		busy, idle, waiter := s.client(), s.client(), s.client()
		busy.do("begin", "insert into items values ('a')")
		idle.do("begin")
		waiter.send("select 1")
		s.awaitWaiters(1)
		s.Kill()
		assert.Regexp(t, "(lost|cannot use) the broker", waiter.answer())
		idle.do("commit")
		eventually(t, "only the busy session is left", func() bool { n, _ := s.db.Connections(); return n == 1 })
		assert.Contains(t, idle.try("select 1"), "cannot use the broker at "+s.Socket)
		late := s.client()
		assert.Contains(t, late.try("select 1"), "cannot use the broker at "+s.Socket)

		s.Restart(t)
		busy.do("insert into items values ('b')", "commit")
		for _, c := range []*client{busy, idle, waiter, late} {
			assert.Equal(t, "2", c.do("select count(*) from items"))
		}
		eventually(t, "the cap holds again", func() bool { n, _ := s.db.Connections(); return n == 2 })
	})
}

func TestSIGTERMLetsHoldersFinishWithWhatTheyNest(t *testing.T) {
	forEachKind(t, []string{"-sessions", "2,1"}, func(t *testing.T, s *site) {
		holder, idle := s.client(), s.client()
		holder.do("begin", "insert into items values ('a')")
		idle.do("select 1")
		require.NoError(t, syscall.Kill(s.PID(), syscall.SIGTERM))
		eventually(t, "it drains", func() bool { status := s.status(); return status.Draining && len(status.Levels[0].Holders) == 1 })
		assert.Contains(t, idle.try("select 1"), "shutting down")
		holder.do("aside insert into items values ('b')", "commit")
		assert.Zero(t, s.Wait())
		assert.NoFileExists(t, s.Socket)
		n, err := s.db.Connections()
		assert.NoError(t, err)
		assert.Equal(t, []int{0, 2}, []int{n, s.stored()})
	})
}

func TestASecondSignalEndsTheLoansThatAreLeft(t *testing.T) {
	s := newSite(t, "nestpgx")
	holder := s.client().send(longQuery)
	s.awaitRunning(1)
	require.NoError(t, syscall.Kill(s.PID(), syscall.SIGTERM))
	eventually(t, "it drains", func() bool { return s.status().Draining })
	require.NoError(t, syscall.Kill(s.PID(), syscall.SIGINT))
	assert.Zero(t, s.Wait())
	assert.Contains(t, holder.answer(), failed)
	assert.Zero(t, s.running())
}

func TestAStormOfKillsAndFreezes(t *testing.T) {
	s := newSite(t, "", "-sessions", "2,1,1", "-grace", "60ms", "-think", "150ms")
	random, peak := rand.New(rand.NewPCG(16, 1)), s.watchPeak()
	spawn := func() *client {
		s.kind = kinds[random.IntN(len(kinds))]
		return s.client().send("store")
	}
	var clients []*client
	for range 6 {
		clients = append(clients, spawn())
	}
	var outcomes []string
	for range 60 {
		time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond)
		if i := random.IntN(len(clients)); random.IntN(3) == 0 {
			outcomes, clients[i] = append(outcomes, clients[i].kill()...), spawn()
		} else {
			clients[i].freeze()
			time.Sleep(time.Duration(random.IntN(250)) * time.Millisecond)
			clients[i].thaw()
		}
	}
	for _, c := range clients {
		for len(c.answers) > 0 {
			outcomes = append(outcomes, c.answer())
		}
		eventually(t, "each goes on", func() bool {
			outcomes = append(outcomes, c.answer())
			return !strings.HasPrefix(outcomes[len(outcomes)-1], failed)
		})
	}
	for _, c := range clients {
		outcomes = append(outcomes, c.kill()...)
	}
	assert.Equal(t, 4, peak())

	var committed []string
	for _, outcome := range outcomes {
		if !strings.HasPrefix(outcome, failed) {
			committed = append(committed, outcome)
		} else {
			assert.Contains(t, outcome, "-think", "nothing else may fail")
		}
	}
	t.Logf("%d of %d transactions were committed", len(committed), len(outcomes))
	assert.Equal(t, len(committed), s.db.Int(t, "select count(*) from items where name = any('{"+strings.Join(committed, ",")+"}')"))
	eventually(t, "nothing is held", func() bool {
		held := 0
		for _, level := range s.status().Levels {
			held += len(level.Holders) + len(level.Waiters)
		}
		return held == 0
	})
}
