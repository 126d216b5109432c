package nestsql_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

// connID returns the number of the connection that serves a query.
func connID(t *testing.T, db *nestsql.DB) (id int) {
	t.Helper()
	require.NoError(t, db.QueryRow("q").Scan(&id))
	return id
}

func mustExec(t *testing.T, db *nestsql.DB, query string, args ...any) sql.Result {
	t.Helper()
	result, err := db.Exec(query, args...)
	require.NoError(t, err)
	return result
}

func TestTheDriverIsResetBeforeEachReuseAndValidatedAfterEachUse(t *testing.T) {
	f := new(fake)
	db := open(t, f, single())
	result := mustExec(t, db, "a")
	mustExec(t, db, "b")
	id, err := result.LastInsertId()
	require.NoError(t, err)
	assert.EqualValues(t, 7, id)
	assert.Equal(t, []string{"dial", "exec a", "valid", "reset", "exec b", "valid", "result"}, f.seen(""),
		"a result is read only when the caller asks")
	assert.Same(t, f, db.Driver())
}

func TestABadConnectionIsNeverLentAgain(t *testing.T) {
	for _, call := range []string{"reset", "valid", "exec", "query", "prepare", "run", "begin", "commit", "rows close", "ping"} {
		t.Run(call, func(t *testing.T) {
			db := open(t, &fake{fail: failing(call, driver.ErrBadConn)}, single())
			_ = db.Ping()
			if tx, err := db.Begin(); assert.NoError(t, err) {
				_, _ = tx.Exec("q") // database/sql forgets this error if the commit works
				if s, err := tx.Prepare("q"); err == nil {
					_, _ = s.Exec()
				}
				_ = tx.Commit()
			}
			_ = db.QueryRow("q").Scan(new(int))
			assert.Equal(t, 2, connID(t, db))
		})
	}
}

func TestManyDeadIdleConnectionsDoNotUseUpTheRetries(t *testing.T) {
	for _, bare := range []bool{false, true} {
		f := &fake{bare: bare, fail: func(conn int, call string) error {
			if conn >= 1 && conn <= 6 && call != "dial" && call != "reset" && call != "close" {
				return driver.ErrBadConn
			}
			return nil
		}}
		db := open(t, f, nestpool.Options{Primary: 6})
		require.NoError(t, db.Warm(t.Context(), 6))
		assert.Equal(t, 7, connID(t, db))
	}
}

func TestPoolErrorsAreReturnedOnceAndNotRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := &fake{fail: failing("dial", errors.New("no route"))}
		db := open(t, f, nestpool.Options{Primary: 1, Tracking: nestpool.ByContext})
		assert.ErrorContains(t, db.Ping(), "no route")
		assert.Len(t, f.seen("dial"), 1)

		tx, err := db.Begin()
		require.NoError(t, err)
		start := time.Now()
		go func() { _ = db.Ping() }() // leaves an idle handle behind, which fails differently
		assert.ErrorIs(t, db.Ping(), nestpool.ErrTimeout)
		require.NoError(t, tx.Commit())
		synctest.Wait()
		assert.Equal(t, 30*time.Second, time.Since(start))

		rows, err := db.Query("q")
		require.NoError(t, err)
		_, err = db.Conn(t.Context())
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		require.NoError(t, rows.Close())
	})
}

func TestACancelledTransactionKeepsOnlyAConnectionThatCanBeChecked(t *testing.T) {
	for bare, want := range map[bool]int{false: 1, true: 2} {
		synctest.Test(t, func(t *testing.T) {
			db := open(t, &fake{bare: bare}, single())
			ctx, cancel := context.WithCancel(t.Context())
			_, err := db.BeginTx(ctx, nil)
			require.NoError(t, err)
			cancel()
			assert.Equal(t, want, connID(t, db))
		})
	}
}

type exploding struct{}

func (exploding) Value() (driver.Value, error) { panic("boom") }

func TestAPanicDestroysTheConnectionAndFreesItsSlot(t *testing.T) {
	db := open(t, new(fake), single())
	assert.Panics(t, func() { _, _ = db.Exec("q", exploding{}) })
	assert.Panics(t, func() { _, _ = db.Query("q", exploding{}) })
	conn, err := db.Conn(t.Context())
	require.NoError(t, err)
	assert.Panics(t, func() { _ = conn.Raw(func(any) error { panic("boom") }) })
	assert.Equal(t, 4, connID(t, db))
}

func TestOldAndNewDriversBehaveAsOnTheStockPool(t *testing.T) {
	script := func(f *fake, db *sql.DB) (results []string) {
		note := func(_ any, err error) { results = append(results, fmt.Sprint(err, f.args)) }
		note(db.Exec("q ?", int8(1)))
		note(db.Exec("q ?", []int{1}))
		note(db.Exec("q ?", option{}, sql.NullString{}))
		note(db.Exec("q ?", sql.Named("n", 1)))
		note(db.Exec("q ?", sql.Named("n", struct{}{})))
		note(db.Exec("q ?", (*sql.NullInt64)(nil)))
		note(db.Exec("q ? ?", 1))
		note(db.Exec("skip ?", 1))
		note(nil, db.Ping())
		for _, options := range []sql.TxOptions{{}, {ReadOnly: true}, {Isolation: sql.LevelSerializable}} {
			tx, err := db.BeginTx(t.Context(), &options)
			if note(nil, err); err == nil {
				note(nil, tx.Rollback())
			}
		}
		return append(results, f.seen("exec", "prepare", "run", "unprepare", "begin", "rollback")...)
	}
	for _, bare := range []bool{false, true} {
		theirs, ours := &fake{bare: bare, fail: failing("exec skip", driver.ErrSkip)}, &fake{bare: bare, fail: failing("exec skip", driver.ErrSkip)}
		stock := sql.OpenDB(theirs)
		assert.Equal(t, script(theirs, stock), script(ours, open(t, ours, single()).DB))
		require.NoError(t, stock.Close())
	}
}

func TestRawReachesTheDriversConnection(t *testing.T) {
	conn, err := open(t, new(fake), single()).Conn(t.Context())
	require.NoError(t, err)
	require.NoError(t, conn.Raw(func(c any) error {
		assert.IsType(t, fullConn{}, nestsql.Unwrap(c))
		return nil
	}))
	require.NoError(t, conn.Close())
	assert.Equal(t, 1, nestsql.Unwrap(1))
}

func TestSettersAndStatsActOnTheRealPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, new(fake), nestpool.Options{})
		db.SetMaxOpenConns(0)
		assert.Zero(t, db.Stats().MaxOpenConnections)
		db.SetMaxOpenConns(7)
		assert.Len(t, db.Snapshot().Stats.Partitions, 2)
		require.NoError(t, db.Warm(t.Context(), 100))
		time.Sleep(1000 * time.Hour)
		assert.Equal(t, 7, db.Stats().Idle, "nothing times out by default")

		db.SetMaxIdleConns(3)
		db.SetConnMaxIdleTime(time.Minute)
		time.Sleep(time.Second)
		connID(t, db)
		db.SetConnMaxLifetime(time.Second)
		time.Sleep(time.Minute)
		assert.Equal(t, sql.DBStats{
			MaxOpenConnections: 7, MaxIdleClosed: 4, MaxIdleTimeClosed: 3, MaxLifetimeClosed: 1,
		}, db.Stats())
	})
}

func TestCloseFailsWaitersAndDoesNotWaitForHolders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := new(fake)
		db := open(t, f, nestpool.Options{Primary: 1})
		tx, err := db.Begin()
		require.NoError(t, err)
		waiter := make(chan error)
		go func() { waiter <- db.Ping() }()
		synctest.Wait()
		require.NoError(t, db.Close())
		assert.ErrorIs(t, <-waiter, nestpool.ErrClosed)
		require.NoError(t, tx.Commit())
		synctest.Wait()
		assert.Equal(t, []string{"connector close", "commit", "close"}, f.seen("c"))
	})
}

func TestThinkTimeoutTakesForgottenRowsButNotASlowQuery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := &fake{fail: func(_ int, call string) error {
			if call == "query slow" {
				time.Sleep(time.Hour)
			}
			return nil
		}}
		db := open(t, f, nestpool.Options{ThinkTimeout: time.Minute})
		rows, err := db.Query("slow")
		require.NoError(t, err)
		require.True(t, rows.Next())
		time.Sleep(2 * time.Minute)
		assert.False(t, rows.Next())
		assert.ErrorIs(t, errors.Join(rows.Err(), rows.Close()), nestpool.ErrReclaimed)
		assert.Equal(t, 2, connID(t, db))
	})
}

func TestOpenRejectsBadInput(t *testing.T) {
	_, err := nestsql.Open("no such driver", "", nestpool.Options{})
	assert.ErrorContains(t, err, "unknown driver")
	_, err = nestsql.OpenDB(nil, nestpool.Options{})
	assert.ErrorContains(t, err, "connector")
	_, err = nestsql.OpenDB(new(fake), nestpool.Options{Primary: -1})
	assert.ErrorContains(t, err, "Primary")
}

func TestAWaiterHearsOfCloseInTheStockPoolsWords(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, new(fake), single())
		held, err := db.Conn(nestpool.WithoutOwner(t.Context()))
		require.NoError(t, err)
		time.AfterFunc(time.Second, func() { assert.NoError(t, db.Close()) })
		_, err = db.Exec("a")
		assert.EqualError(t, err, "sql: database is closed")
		assert.ErrorIs(t, err, nestpool.ErrClosed)
		time.Sleep(time.Second)
		assert.NoError(t, held.Close())
	})
}
