package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nesthttp"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

var (
	lockKinds  = []string{"mysql", "traced mysql", "pgx", "traced pgx", "postgres", "traced postgres", "nestpgx", "guard"}
	pgxKinds   = []string{"pgx", "nestpgx", "guard"}
	breakEarly = nestpool.Options{LockCycleTimeout: 100 * time.Millisecond}
)

type lockLog struct {
	mu    sync.Mutex
	lines []string
}

func (l *lockLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, string(line))
	return len(line), nil
}

func (l *lockLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Join(l.lines, "")
}

// A bank is any adapter on a table of accounts, whose balances start at 0.
type bank struct {
	kind     string
	log      lockLog
	outsider *sql.DB
	snapshot func() nestpool.Snapshot
	exec     func(text string) error
	queryRow func(text string) error
	begin    func() (bankTx, error)
	pgx      bankPool // nil for nestsql

	beginSite, execSite atomic.Value
}

type bankTx struct {
	exec             func(text string) error
	commit, rollback func() error
}

type bankPool interface {
	Begin(context.Context) (pgx.Tx, error)
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
}

func credit(id int) string {
	return fmt.Sprint("update account set balance = balance + 1 where id = ", id)
}

func noteNextLine(site *atomic.Value) {
	_, file, line, _ := runtime.Caller(1)
	site.Store(fmt.Sprintf("%s:%d", file, line+1))
}

func eachBank(t *testing.T, kinds []string, o nestpool.Options, run func(*testing.T, *bank)) {
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) {
			if strings.HasSuffix(kind, "mysql") { // not in parallel, since two probes keep MariaDB's lock tables stale
				dsn, _ := servers.NewMariaDatabase(t)
				run(t, openBank(t, kind, dsn, o))
				return
			}
			t.Parallel()
			run(t, openBank(t, kind, servers.SharedPostgres(t).NewDatabase(t).DSN, o))
		})
	}
}

func openBank(t *testing.T, kind, dsn string, o nestpool.Options) *bank {
	b := &bank{kind: kind}
	o.Logger = slog.New(slog.NewTextHandler(&b.log, nil))
	if o.Primary == 0 {
		o.Primary = 4
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(cancel)
	driver, isTraced := strings.CutPrefix(kind, "traced ")
	switch kind {
	case "nestpgx":
		driver = "pgx"
		config, err := nestpgx.ParseConfig(dsn)
		require.NoError(t, err)
		config.Options = o
		pool, err := nestpgx.NewWithConfig(ctx, config)
		require.NoError(t, err)
		t.Cleanup(pool.Close)
		b.usePgx(ctx, pool, pool.Snapshot)
	case "guard":
		driver = "pgx"
		config, err := pgxpool.ParseConfig(dsn)
		require.NoError(t, err)
		require.NoError(t, nestpgx.Guard(config, o))
		pool, err := pgxpool.NewWithConfig(ctx, config)
		require.NoError(t, err)
		t.Cleanup(pool.Close)
		b.usePgx(ctx, pool, nestpgx.GateOf(pool).Snapshot)
	default:
		name := driver
		if isTraced {
			var err error
			name, err = otelsql.Register(driver)
			require.NoError(t, err)
		}
		db, err := nestsql.Open(name, dsn, o)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, db.Close()) })
		b.useSQL(ctx, db)
	}
	var err error
	b.outsider, err = sql.Open(driver, dsn)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, b.outsider.Close()) })
	for _, text := range []string{"create table account (id int primary key, balance int)", "insert into account values (0, 0), (1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (6, 0), (7, 0)"} {
		_, err = b.outsider.Exec(text)
		require.NoError(t, err)
	}
	return b
}

func (b *bank) useSQL(ctx context.Context, db *nestsql.DB) {
	b.snapshot = db.Snapshot
	b.queryRow = func(text string) error { return db.QueryRowContext(ctx, text).Scan(new(int)) }
	b.exec = func(text string) error {
		noteNextLine(&b.execSite)
		_, err := db.ExecContext(ctx, text)
		return err
	}
	b.begin = func() (bankTx, error) {
		noteNextLine(&b.beginSite)
		tx, err := db.Begin()
		exec := func(text string) error {
			_, err := tx.ExecContext(ctx, text)
			return err
		}
		return bankTx{exec, tx.Commit, tx.Rollback}, err
	}
}

func (b *bank) usePgx(ctx context.Context, pool bankPool, snapshot func() nestpool.Snapshot) {
	b.pgx, b.snapshot = pool, snapshot
	b.queryRow = func(text string) error { return pool.QueryRow(ctx, text).Scan(new(int)) }
	b.exec = func(text string) error {
		noteNextLine(&b.execSite)
		_, err := pool.Exec(ctx, text)
		return err
	}
	b.begin = func() (bankTx, error) {
		noteNextLine(&b.beginSite)
		tx, err := pool.Begin(ctx)
		exec := func(text string) error {
			_, err := tx.Exec(ctx, text)
			return err
		}
		return bankTx{exec, func() error { return tx.Commit(ctx) }, func() error { return tx.Rollback(ctx) }}, err
	}
}

// lock begins a transaction that credits an account.
func (b *bank) lock(t *testing.T, id int) bankTx {
	tx, err := b.begin()
	if assert.NoError(t, err) {
		t.Cleanup(func() { _ = tx.rollback() }) // most have ended
		assert.NoError(t, tx.exec(credit(id)))
	}
	return tx
}

// balance waits for every write that is under way.
func (b *bank) balance(t *testing.T, id int) (n int) {
	assert.NoError(t, b.outsider.QueryRow(fmt.Sprint("select balance from account where id = ", id, " for update")).Scan(&n))
	return n
}

func (b *bank) isCycle(err error) bool {
	var serverErr *pgconn.PgError
	if b.kind == "guard" && errors.As(err, &serverErr) {
		return serverErr.Code == "57014" && strings.Contains(serverErr.Message, "lock cycle")
	}
	return errors.Is(err, nestpool.ErrLockCycle)
}

func (b *bank) assertNamesBothLines(t *testing.T, report string) {
	t.Helper()
	assert.Contains(t, report, b.beginSite.Load())
	assert.Contains(t, report, b.execSite.Load())
}

// commitAfter commits on another goroutine once the log has text. It returns the pool's state at that time.
func (b *bank) commitAfter(t *testing.T, tx bankTx, text string) (wait func() nestpool.Snapshot) {
	state := make(chan nestpool.Snapshot, 1)
	go func() {
		assert.Eventually(t, func() bool { return strings.Contains(b.log.String(), text) }, 20*time.Second, 10*time.Millisecond)
		s := b.snapshot()
		assert.NoError(t, tx.commit())
		state <- s
	}()
	return func() nestpool.Snapshot { return <-state }
}

func TestALockCycleIsNamedAndLeftAloneByDefault(t *testing.T) {
	eachBank(t, lockKinds, nestpool.Options{}, func(t *testing.T, b *bank) {
		during := b.commitAfter(t, b.lock(t, 1), "kind=confirmed")
		require.NoError(t, b.exec(credit(1)))
		s := during()
		assert.Equal(t, 2, b.balance(t, 1))
		assert.Equal(t, 1, strings.Count(b.log.String(), "\n"))
		b.assertNamesBothLines(t, b.log.String())
		require.Len(t, s.Findings, 1)
		b.assertNamesBothLines(t, s.Findings[0].Advice)
		assert.Contains(t, b.log.String(), fmt.Sprint("transaction_session=", s.Holders[0].Session))
		assert.Contains(t, s.Holders[0].Owner, "goroutine")
		assert.EqualValues(t, 2, b.snapshot().Stats.Acquires, "the probe is not counted")
		assert.Empty(t, b.snapshot().Findings)
	})
}

func TestLockCycleTimeoutFailsOnlyTheInnerCall(t *testing.T) {
	for name, reserved := range map[string][]int{"with a free permit": {1, 1}, "beyond the cap": {1}} {
		t.Run(name, func(t *testing.T) {
			o := breakEarly
			o.Primary, o.Reserved = 1, reserved
			eachBank(t, lockKinds, o, func(t *testing.T, b *bank) {
				tx := b.lock(t, 1)
				err := b.exec(credit(1))
				require.True(t, b.isCycle(err), "%v", err)
				assert.NotErrorIs(t, err, nestpool.ErrTimeout)
				b.assertNamesBothLines(t, err.Error())
				err = b.queryRow("select balance from account where id = 1 for update")
				require.True(t, b.isCycle(err), "%v", err)
				require.NoError(t, errors.Join(b.exec(credit(2)), tx.exec(credit(1)), tx.commit()))
				assert.Equal(t, 2, b.balance(t, 1))
				stats := b.snapshot().Stats
				assert.EqualValues(t, 2, stats.LockCycles)
				assert.EqualValues(t, 1+len(reserved), stats.Dials, "no connection is lost")
			})
		})
	}
}

func TestABatchInALockCycleFails(t *testing.T) {
	eachBank(t, []string{"nestpgx", "guard"}, breakEarly, func(t *testing.T, b *bank) {
		b.lock(t, 1)
		var batch pgx.Batch
		batch.Queue(credit(2))
		batch.Queue(credit(1))
		err := b.pgx.SendBatch(t.Context(), &batch).Close()
		assert.True(t, b.isCycle(err), "%v", err)
		assert.Zero(t, b.balance(t, 2))
	})
}

// Each worker's outer transaction is committed from outside at about the time of the cancel.
func TestACancelThatRacesACommitHitsNoOtherStatementAndNoFailedOneCommits(t *testing.T) {
	o := nestpool.Options{Primary: 16, LockCycleTimeout: 20 * time.Millisecond, SkipStackDumps: true}
	eachBank(t, []string{"mysql", "pgx", "postgres", "nestpgx", "guard"}, o, func(t *testing.T, b *bank) {
		var workers sync.WaitGroup
		var failed, finished atomic.Int64
		for id := range 8 {
			workers.Go(func() {
				r, want := rand.New(rand.NewPCG(uint64(id), 0)), 0
				for range 25 {
					tx, committed := b.lock(t, id), make(chan error)
					time.AfterFunc(time.Duration(r.IntN(250))*time.Millisecond, func() { committed <- tx.commit() })
					err := b.exec(credit(id))
					assert.NoError(t, errors.Join(b.queryRow("select count(*) from account"), <-committed))
					want++
					if err == nil {
						want++
						finished.Add(1)
					} else if assert.True(t, b.isCycle(err), "%v", err) {
						failed.Add(1)
					}
				}
				assert.Equal(t, want, b.balance(t, id))
			})
		}
		workers.Wait()
		t.Logf("%d failed and %d finished", failed.Load(), finished.Load())
		assert.Positive(t, min(failed.Load(), finished.Load()))
	})
}

func TestALockHolderThatWaitsInTheQueueIsFailedAndNotCalledALeak(t *testing.T) {
	o := nestpool.Options{Primary: 2, LockCycleTimeout: 2500 * time.Millisecond, StallThreshold: 2 * time.Second}
	eachBank(t, pgxKinds, o, func(t *testing.T, b *bank) {
		holder := b.lock(t, 1)
		var other sync.WaitGroup
		other.Go(func() {
			tx := b.lock(t, 2)
			assert.NoError(t, errors.Join(b.exec(credit(1)), tx.commit()))
		})
		require.Eventually(t, func() bool { return b.snapshot().Stats.InUse == 3 }, 10*time.Second, time.Millisecond)
		assert.ErrorIs(t, b.exec("select 1"), nestpool.ErrLockCycle)
		require.NoError(t, holder.commit())
		other.Wait()
		assert.Contains(t, b.log.String(), `kind="lock cycle"`)
		assert.NotRegexp(t, "leak|hidden|token", b.log.String())
	})
}

func TestAStatementThatWaitsForAnotherGoroutinesTransactionIsOnlySuspected(t *testing.T) {
	o := breakEarly
	o.StallThreshold = 500 * time.Millisecond
	eachBank(t, []string{"mysql", "nestpgx", "guard"}, o, func(t *testing.T, b *bank) {
		during := b.commitAfter(t, b.lock(t, 1), "kind=suspected")
		var child sync.WaitGroup
		child.Go(func() { assert.NoError(t, b.exec(credit(1))) })
		child.Wait()
		during()
		b.assertNamesBothLines(t, b.log.String())
	})
}

func TestALockCycleIsOnlySuspectedWhereTheServerCannotBeAsked(t *testing.T) {
	o := breakEarly
	o.StallThreshold = 500 * time.Millisecond
	bouncer, _ := newBouncer(t)
	for kind, dsn := range map[string]string{"nestpgx": bouncer.DSN("app"), "sqlite": "file:" + t.TempDir() + "/db?_pragma=busy_timeout(20000)"} {
		b := openBank(t, kind, dsn, o)
		during := b.commitAfter(t, b.lock(t, 1), "kind=suspected")
		require.NoError(t, b.exec(credit(1)), kind)
		assert.Zero(t, during().Holders[0].Session)
		b.assertNamesBothLines(t, b.log.String())
	}
}

func TestAProbeSetsAsideTheRoleOfItsConnection(t *testing.T) {
	db := servers.NewPostgres(t).NewDatabase(t, "create role visitor", "grant create on schema public to visitor")
	b := openBank(t, "nestpgx", db.DSN+"&role=visitor", breakEarly)
	b.lock(t, 1)
	assert.ErrorIs(t, b.exec(credit(1)), nestpool.ErrLockCycle)
	assert.NoError(t, b.queryRow("select 1 where current_user = 'visitor'"))
}

func TestNoProbeIsSentUnlessSomebodyNestsOrIdlesInATransaction(t *testing.T) {
	o := breakEarly
	o.StallThreshold = 200 * time.Millisecond
	eachBank(t, pgxKinds, o, func(t *testing.T, b *bank) {
		var callers sync.WaitGroup
		for range 2 {
			callers.Go(func() { assert.NoError(t, b.exec("select pg_sleep(1)")) })
		}
		callers.Wait()
		assert.EqualValues(t, 2, b.snapshot().Stats.Dials)
		assert.Empty(t, b.log.String())
	})
}

func TestNeverTurnsTheWatchForLockCyclesOff(t *testing.T) {
	eachBank(t, pgxKinds, nestpool.Options{LockCycleTimeout: nestpool.Never, StallThreshold: 200 * time.Millisecond}, func(t *testing.T, b *bank) {
		tx, committed := b.lock(t, 1), make(chan error)
		time.AfterFunc(1500*time.Millisecond, func() { committed <- tx.commit() })
		require.NoError(t, errors.Join(b.exec(credit(1)), <-committed))
		assert.EqualValues(t, 2, b.snapshot().Stats.Dials)
		assert.Empty(t, b.log.String())
	})
}

func TestTheConnectionStringSetsLockCycleTimeout(t *testing.T) {
	config, err := nestpgx.ParseConfig("pool_lock_cycle_timeout=3s")
	require.NoError(t, err)
	assert.Equal(t, 3*time.Second, config.Options.LockCycleTimeout)
	stock, err := pgxpool.ParseConfig("pool_lock_cycle_timeout=soon")
	require.NoError(t, err)
	assert.ErrorContains(t, nestpgx.Guard(stock, nestpool.Options{}), "pool_lock_cycle_timeout")
}

func TestRowsThatMeetTheLockLateReportTheCycle(t *testing.T) {
	eachBank(t, []string{"mysql", "pgx", "postgres", "nestpgx", "guard"}, breakEarly, func(t *testing.T, b *bank) {
		b.lock(t, 5)
		err := b.queryRow("select balance from account order by id for update")
		assert.True(t, b.isCycle(err), "%v", err)
	})
}

func TestABatchThatIsLeftOpenIsNotTakenForAwaited(t *testing.T) {
	eachBank(t, []string{"nestpgx", "guard"}, breakEarly, func(t *testing.T, b *bank) {
		tx := b.lock(t, 1)
		var batch pgx.Batch
		batch.Queue(credit(1))
		results := b.pgx.SendBatch(t.Context(), &batch)
		assert.NoError(t, tx.exec("select pg_sleep(0.5)"))
		assert.NoError(t, b.exec("select pg_sleep(0.5)"))
		time.Sleep(500 * time.Millisecond)
		assert.NoError(t, errors.Join(tx.commit(), results.Close()))
		assert.Empty(t, b.log.String())
	})
}

func TestARestartIsNotBlamedOnTheProgram(t *testing.T) {
	server := servers.NewPostgres(t)
	for _, kind := range pgxKinds {
		db := server.NewDatabase(t)
		b := openBank(t, kind, db.DSN, nestpool.Options{Primary: 2, Spare: 2, StallThreshold: 200 * time.Millisecond})
		var callers sync.WaitGroup
		var isOver atomic.Bool
		for range 6 {
			callers.Go(func() {
				for !isOver.Load() {
					if err := b.exec("select pg_sleep(0.01)"); err != nil {
						assert.NotRegexp(t, "token|leak|Reserved", err.Error())
						time.Sleep(time.Millisecond)
					}
				}
			})
		}
		server.Restart(t)
		assert.Eventually(t, func() bool { return b.exec("select 1") == nil }, 20*time.Second, 10*time.Millisecond)
		isOver.Store(true)
		callers.Wait()
		page := httptest.NewRecorder()
		nesthttp.DebugHandler(b).ServeHTTP(page, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
		assert.NotRegexp(t, "owner token|leak|Reserved", b.log.String()+page.Body.String(), kind)
	}
}

func (b *bank) Snapshot() nestpool.Snapshot { return b.snapshot() }

func TestAGuardCountsARefusedLogin(t *testing.T) {
	config, err := pgxpool.ParseConfig(servers.SharedPostgres(t).DSN("no_such_database"))
	require.NoError(t, err)
	require.NoError(t, nestpgx.Guard(config, nestpool.Options{}))
	pool := openStockPool(t, config)
	require.Error(t, pool.Ping(t.Context()))
	assert.EqualValues(t, 1, nestpgx.GateOf(pool).Snapshot().Stats.ConnectErrors)
}
