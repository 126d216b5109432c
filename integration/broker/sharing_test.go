//go:build linux

package broker

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

func TestOneLoginServesManyProcesses(t *testing.T) {
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		clients := []*client{s.client(), s.client(), s.client()}
		session := clients[0].do(backend)
		for range 5 {
			for _, c := range clients {
				assert.Equal(t, session, c.do(backend))
			}
		}
		for _, c := range clients {
			c.exit()
		}
		assert.Equal(t, session, s.client().do(backend))
		assert.EqualValues(t, 1, s.firstLevel().Logins)
		assert.NotContains(t, s.Log(), "WARN")
	})
}

func TestAClientKeepsItsLoanUntilAnotherAsks(t *testing.T) {
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		c := s.client()
		c.do("nest 1 1 50")
		level := s.firstLevel()
		assert.Equal(t, []int64{1, 0}, []int64{level.Loans, level.Recalls})
		require.Len(t, level.Holders, 1)
		assert.Equal(t, "idle", level.Holders[0].State)

		s.client().do("select 1")
		level = s.firstLevel()
		assert.Equal(t, []int64{2, 1}, []int64{level.Loans, level.Recalls})
		c.do("nest 1 1 1")
	})
}

func TestAClientThatIsNeverIdleLetsOthersHaveTheirTurn(t *testing.T) {
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		s.client().send("nest 8 1 1000000")
		eventually(t, "it is at work", func() bool { return s.stored() > 0 })
		other := s.client()
		for range 10 {
			other.do("select 1")
		}
	})
}

func TestATransactionIsNeverRecalled(t *testing.T) {
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		holder := s.client()
		holder.do("begin", "insert into items values ('a')")
		waiter := s.client().send("select count(*) from items")
		s.awaitWaiters(1)
		holder.do("select pg_sleep(0.2)::text", "insert into items values ('b')", "commit")
		assert.Equal(t, "2", waiter.answer())
	})
}

func TestEachBorrowerGetsACleanSession(t *testing.T) {
	const state = `select concat_ws(' ', pg_backend_pid(), current_user, current_setting('TimeZone'), current_setting('work_mem'),
		(select count(*) from pg_class where relpersistence = 't'), (select count(*) from pg_listening_channels()),
		(select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()),
		(select count(*) from pg_prepared_statements where name = 'mine'))`
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		query := strings.Join(strings.Fields(state), " ")
		first, second := s.client("work_mem=7MB"), s.client("work_mem=7MB")
		clean := first.do(query)
		assert.Regexp(t, " 7MB 0 0 0 0$", clean)
		dirty := first.do("set timezone = 'Asia/Tokyo'", "set work_mem = '9MB'", "create temp table mine ()", "listen news",
			"select pg_advisory_lock(1)::text", "prepare mine as select 1", "set role pg_monitor", query)
		assert.Regexp(t, " pg_monitor Asia/Tokyo 9MB 1 1 1 1$", dirty, "within one loan, it is a real session")
		assert.Equal(t, clean, second.do(query))
		assert.Equal(t, clean, first.do(query))
	})
}

func TestClassesShareTheCapButNoSession(t *testing.T) {
	forEachKind(t, []string{"-sessions", "2"}, func(t *testing.T, s *site) {
		user := "user_" + s.db.Name
		s.db.Exec(t, fmt.Sprintf("create user %s password '%s'", user, servers.Password))
		elsewhere := s.db.Server.NewDatabase(t)
		brokered := "&pool_broker=" + s.Socket
		clients := map[string]*client{
			"postgres " + s.db.Name + " ":      s.client(),
			"postgres " + s.db.Name + " cron":  s.client("application_name=cron"),
			user + " " + s.db.Name + " ":       s.clientOf(s.db.DSNFor(user, s.db.Server.Addr()) + brokered),
			"postgres " + elsewhere.Name + " ": s.clientOf(elsewhere.DSN + brokered),
		}
		classOf := map[string]string{}
		for range 3 {
			for class, c := range clients {
				session, got, _ := strings.Cut(c.do("select concat_ws(' ', pg_backend_pid(), current_user, current_database(), current_setting('application_name'))"), " ")
				assert.Equal(t, class, got)
				assert.Contains(t, []string{"", class}, classOf[session])
				classOf[session] = class
				const count = "select count(*) from pg_stat_activity where datname in ('%s', '%s') and backend_type = 'client backend' and pid <> pg_backend_pid()"
				assert.LessOrEqual(t, s.db.Int(t, fmt.Sprintf(count, s.db.Name, elsewhere.Name)), 2)
			}
		}
	})
}

func TestNamedPoolsAreSeparateSockets(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	reports := servers.NewBroker(t, s.db, oneSession...)
	held := s.client().do("begin", backend)
	assert.NotEqual(t, held, s.clientOf(s.db.DSN+"&pool_broker="+reports.Socket).do(backend))
}

func TestEightProcessesNestThreeDeepOnFourSessions(t *testing.T) {
	forEachKind(t, []string{"-sessions", "2,1,1"}, func(t *testing.T, s *site) {
		peak := s.watchPeak()
		var clients []*client
		for range 8 {
			clients = append(clients, s.client().send("nest 20 3 2"))
		}
		for _, c := range clients {
			assert.Empty(t, c.answer())
		}
		assert.Equal(t, 4, peak())
		assert.Equal(t, 8*20*2, s.stored())
	})
}

func TestNestingBeyondTheBrokersLevelsIsRefused(t *testing.T) {
	forEachKind(t, []string{"-sessions", "1,1"}, func(t *testing.T, s *site) {
		c := s.client()
		assert.Regexp(t, `level 2, but the broker's last is 1.*-sessions.*\[ErrTooDeep\]`, c.try("nest 1 3 1"))
		c.do("nest 1 2 1")
	})
}

func TestAChildProcessCanStartAtAHigherLevel(t *testing.T) {
	forEachKind(t, []string{"-sessions", "1,1,1"}, func(_ *testing.T, s *site) {
		s.client().do("begin")
		s.client("pool_broker_level=1").do("nest 1 2 1")
	})
}

func TestThinkTimeEndsALoanOnlyIfItsHolderSitsWhileOthersWait(t *testing.T) {
	forEachKind(t, []string{"-sessions", "1", "-think", "700ms"}, func(t *testing.T, s *site) {
		holder, waiter := s.client(), s.client()
		holder.do("begin", "insert into items values ('a')")
		time.Sleep(time.Second) // while nobody waits
		holder.send("select pg_sleep(1.2)::text")
		s.awaitRunning(1)
		waiter.send("select count(*) from items")
		assert.Empty(t, holder.answer())

		assert.Equal(t, "0", waiter.answer())
		assert.Contains(t, holder.try("select 1"), "sat on it for longer than -think")
		assert.Contains(t, holder.try("commit"), failed)
		assert.Equal(t, "0", holder.do("select count(*) from items"))
		assert.Contains(t, s.Log(), fmt.Sprint("pid=", holder.cmd.Process.Pid))
	})
}

func TestEveryKindOfCallHearsThatThinkTimeEndedItsLoan(t *testing.T) {
	forEachKind(t, []string{"-sessions", "1", "-think", "100ms"}, func(t *testing.T, s *site) {
		holder, waiter := s.client(), s.client()
		for _, next := range []string{"echo new", "echo prepared", "flood", "commit"} {
			holder.do("begin")
			if next == "echo prepared" {
				holder.do(next)
			}
			waiter.do("select 1")
			assert.Contains(t, holder.try(next), "-think", next)
			if next != "commit" {
				assert.Contains(t, holder.try("commit"), failed)
			}
			assert.Equal(t, "again", holder.do("select 'again'"))
		}
	})
}

func TestARequestThatHasGivenUpCostsNoHolderItsSession(t *testing.T) {
	forEachKind(t, []string{"-sessions", "1", "-think", "1500ms"}, func(t *testing.T, s *site) {
		holder, waiter := s.client(), s.client()
		holder.do("begin", "insert into items values ('a')")
		assert.Regexp(t, "cancel|deadline", waiter.try("briefly select 1"))
		eventually(t, "nobody waits", func() bool { return len(s.firstLevel().Waiters) == 0 })
		holder.do("commit")
		assert.Equal(t, "1", waiter.do("select count(*) from items"))
	})
}

func TestASessionThatNobodyBorrowsIsClosed(t *testing.T) {
	s := newSite(t, "nestpgx", "-idle", "100ms")
	c := s.client()
	c.do("select 1")
	c.exit()
	eventually(t, "the server has no session", func() bool { n, err := s.db.Connections(); return err == nil && n == 0 })
}

func openPool(t *testing.T, dsn string, change func(*nestpgx.Config)) *nestpgx.Pool {
	t.Helper()
	config, err := nestpgx.ParseConfig(dsn)
	require.NoError(t, err)
	change(config)
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func TestTagsAndHooksFollowTheLoan(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	var calls []string
	pool := openPool(t, s.dsn, func(c *nestpgx.Config) {
		c.AfterConnect = func(context.Context, *pgx.Conn) error { calls = append(calls, "connect"); return nil }
		c.Retag = func(ctx context.Context, conn *pgx.Conn, from, to string) error {
			calls = append(calls, from+">"+to)
			_, err := conn.Exec(ctx, "set timezone = '"+to+"'")
			return err
		}
	})
	zone := func(tag string) {
		var got string
		require.NoError(t, pool.QueryRow(nestpool.WithTag(t.Context(), tag), "show timezone").Scan(&got))
		assert.Equal(t, tag, got)
	}
	zone("Asia/Tokyo")
	zone("Asia/Tokyo")
	zone("Europe/Oslo")
	assert.NotEqual(t, "Europe/Oslo", s.client().do("show timezone"))
	zone("Europe/Oslo")
	assert.Equal(t, []string{"connect", ">Asia/Tokyo", "Asia/Tokyo>Europe/Oslo", "connect", ">Europe/Oslo"}, calls)
	assert.Equal(t, map[nestpool.Reason]int64{nestpool.ReasonEvicted: 1}, pool.Snapshot().Stats.Closes)
}

func TestAPoolWithBackgroundHooksStillGivesWay(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	pool := openPool(t, s.dsn, func(c *nestpgx.Config) {
		c.Options.KeepAlive = 20 * time.Millisecond
		c.AfterRelease = func(conn *pgx.Conn) bool { return assert.NoError(t, conn.Ping(context.Background())) }
	})
	other := s.client()
	for range 5 {
		require.NoError(t, pool.Ping(t.Context()))
		other.do("select 1")
		assert.Empty(t, pool.AcquireAllIdle(t.Context()), "its one connection has been recalled")
	}
	require.NoError(t, pool.Warm(t.Context(), 0))
	assert.EqualValues(t, 1, s.firstLevel().Logins)
}

func TestACallerThatLeavesDuringAPingLeavesNoSessionBusy(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	var leave context.CancelFunc
	pool := openPool(t, s.dsn, func(c *nestpgx.Config) {
		c.ShouldPing = func(context.Context, nestpgx.ShouldPingParams) bool { leave(); return true }
	})
	other := s.client()
	for range 5 {
		ctx, cancel := context.WithCancel(t.Context())
		leave = cancel
		assert.ErrorIs(t, pool.Ping(ctx), context.Canceled)
		other.do("select 1")
	}
}

func TestAPoolThatAConnectHookUsesLeavesTheLoanAlone(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	direct, err := nestsql.Open("pgx", s.db.DSN, nestpool.Options{})
	require.NoError(t, err)
	pool := openPool(t, s.dsn, func(c *nestpgx.Config) {
		c.BeforeConnect = func(ctx context.Context, _ *pgx.ConnConfig) error { return direct.PingContext(ctx) }
	})
	require.NoError(t, pool.Ping(t.Context()))
	require.NoError(t, direct.Close())
	assert.Equal(t, "idle", s.firstLevel().Holders[0].State)
}

func TestAPreparedStatementOutlastsItsSessions(t *testing.T) {
	s := newSite(t, "nestsql", oneSession...)
	db, err := nestsql.Open("pgx", s.dsn, nestpool.Options{})
	require.NoError(t, err)
	defer func() { assert.NoError(t, db.Close()) }()
	stmt, err := db.Prepare("select $1::int + 1")
	require.NoError(t, err)
	other := s.client()
	for i := range 5 {
		var n int
		require.NoError(t, stmt.QueryRow(i).Scan(&n))
		assert.Equal(t, i+1, n)
		other.do("select 1")
	}
	assert.NoError(t, stmt.Close())
	assert.EqualValues(t, 1, s.firstLevel().Logins)
}

func TestAcquireTimeoutCoversTheWaitAtTheBroker(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	holder := s.client()
	holder.do("begin")
	pool := openPool(t, s.dsn+"&connect_timeout=1", func(c *nestpgx.Config) { c.Options.AcquireTimeout = 1500 * time.Millisecond })
	start := time.Now()
	assert.ErrorIs(t, pool.Ping(t.Context()), nestpool.ErrTimeout)
	assert.GreaterOrEqual(t, time.Since(start), 1500*time.Millisecond)
	eventually(t, "nobody waits", func() bool { return len(s.firstLevel().Waiters) == 0 })
	holder.do("commit")
	assert.NoError(t, pool.Ping(t.Context()))
	assert.Zero(t, pool.Snapshot().Stats.DialFailures)
}

func TestBulkDataPassesAndTheSessionIsUsedAgain(t *testing.T) {
	s := newSite(t, "nestpgx", oneSession...)
	pool := openPool(t, s.dsn, func(*nestpgx.Config) {})
	_, err := pool.CopyFrom(t.Context(), pgx.Identifier{"items"}, []string{"name"}, pgx.CopyFromSlice(20_000, func(i int) ([]any, error) {
		return []any{fmt.Sprintf("%0100d", i)}, nil
	}))
	require.NoError(t, err)
	var batch pgx.Batch
	for range 200 { // so much in both directions that pgx reads while it writes
		batch.Queue("select $1::text", strings.Repeat("Z", 50_000))
	}
	require.NoError(t, pool.SendBatch(t.Context(), &batch).Close())
	assert.Equal(t, "20000", s.client().do("select count(*) from items"))
	assert.EqualValues(t, 1, s.firstLevel().Logins)
}
