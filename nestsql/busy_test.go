package nestsql_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

// stuckOnAChild has two transactions fill the primary, and each call meanwhile until a statement
// on another goroutine has returned. It returns those statements' errors.
func stuckOnAChild(t *testing.T, db *nestsql.DB, meanwhile func()) error {
	var holders sync.WaitGroup
	errs := make([]error, 2)
	for i := range errs {
		holders.Go(func() {
			tx, err := db.Begin()
			if !assert.NoError(t, err) {
				return
			}
			defer func() { assert.NoError(t, tx.Rollback()) }()
			time.Sleep(100 * time.Millisecond)
			done := make(chan error, 1)
			go func() {
				ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
				defer cancel()
				_, err := db.ExecContext(ctx, "job")
				done <- err
			}()
			for len(done) == 0 {
				meanwhile()
				time.Sleep(time.Second)
			}
			errs[i] = <-done
		})
	}
	holders.Wait()
	return errors.Join(errs...)
}

type withoutCredentials struct{}

// A choosy connector refuses some callers' dials.
type choosy struct{ *fake }

func (c choosy) Connect(ctx context.Context) (driver.Conn, error) {
	if ctx.Value(withoutCredentials{}) != nil {
		return nil, errors.New("this caller has no credentials")
	}
	return c.fake.Connect(ctx)
}

func TestOneCallersFailingDialDoesNotKeepTheSpareFromOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, err := nestsql.OpenDB(choosy{new(fake)}, nestpool.Options{Primary: 2, Spare: 1, Logger: slog.New(slog.DiscardHandler)})
		require.NoError(t, err)
		defer func() { assert.NoError(t, db.Close()) }()
		go func() {
			time.Sleep(time.Millisecond)
			_, _ = db.ExecContext(context.WithValue(t.Context(), withoutCredentials{}, true), "q") // it gets no spare
		}()
		start := time.Now()
		require.NoError(t, stuckOnAChild(t, db, func() {}))
		assert.Less(t, time.Since(start), 20*time.Second)
	})
}

func TestNestedWorkDoesNotKeepAStuckQueueFromTimingOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, &fake{fail: func(_ int, call string) error {
			if call == "exec poll" {
				time.Sleep(5 * time.Millisecond)
			}
			return nil
		}}, nestpool.Options{Primary: 2})
		start := time.Now()
		err := stuckOnAChild(t, db, func() {
			_, err := db.Exec("poll")
			assert.NoError(t, err)
		})
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.Less(t, time.Since(start), 2*time.Minute)
	})
}

func TestTransactReturnsOnlyOnceItsBadSessionIsClosed(t *testing.T) {
	for _, badCall := range []string{"begin", "exec x", "commit"} {
		synctest.Test(t, func(t *testing.T) {
			var isClosed atomic.Bool
			db := open(t, &fake{fail: func(conn int, call string) error {
				if conn == 1 && call == "close" {
					time.Sleep(10 * time.Millisecond)
					isClosed.Store(true)
				}
				return failing(badCall, driver.ErrBadConn)(conn, call)
			}}, nestpool.Options{Primary: 2})
			_ = db.Transact(t.Context(), func(ctx context.Context) error { // a failed BEGIN is retried
				_, err := db.ExecContext(ctx, "x")
				return err
			})
			assert.True(t, isClosed.Load(), badCall)
		})
	}
}

func TestARequestThatFindsNoIdleConnectionIsCountedOnce(t *testing.T) {
	db := open(t, new(fake), nestpool.Options{Primary: 2, Tracking: nestpool.ByContext, MaxUses: 1})
	for range 5 {
		require.NoError(t, db.PingContext(t.Context()))
	}
	stats := db.Snapshot().Stats
	assert.EqualValues(t, 5, stats.Acquires)
	assert.EqualValues(t, 5, stats.Ownerless)
}

func TestAStrictPoolWaitsForACancelledTransactionUntilAcquireTimeout(t *testing.T) {
	const timeout = time.Second
	for rollback, want := range map[time.Duration]error{timeout / 2: nil, 2 * timeout: nestpool.ErrTimeout} {
		synctest.Test(t, func(t *testing.T) {
			db := open(t, &fake{fail: func(_ int, call string) error {
				if call == "rollback" {
					time.Sleep(rollback)
				}
				return nil
			}}, nestpool.Options{Primary: 1, Reserved: []int{}, Strict: true, AcquireTimeout: timeout})
			ctx, cancel := context.WithCancel(t.Context())
			_, err := db.BeginTx(ctx, nil)
			require.NoError(t, err)
			cancel()
			start := time.Now()
			require.ErrorIs(t, db.PingContext(t.Context()), want)
			assert.Equal(t, min(rollback, timeout), time.Since(start))
			assert.Zero(t, db.Snapshot().Stats.TooDeep)
			time.Sleep(rollback)
		})
	}
}

func TestShutdownWaitsForHoldersAndNamesThoseThatStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, new(fake), nestpool.Options{Primary: 2})
		_, file, line, _ := runtime.Caller(0)
		leaked, err := db.Begin()
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		err = db.Shutdown(ctx)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorContains(t, err, fmt.Sprintf("%s:%d", file, line+1))
		assert.ErrorContains(t, db.Ping(), "database is closed")

		time.AfterFunc(time.Second, func() { assert.NoError(t, leaked.Commit()) })
		require.NoError(t, db.Shutdown(t.Context()))
		assert.Zero(t, db.Snapshot().Stats.Open)
	})
}

func TestAnErrorThatTheUserCallsFatalClosesEveryConnection(t *testing.T) {
	errReadOnly := errors.New("read-only transaction")
	for isFatal, wantOpen := range map[bool]int{false: 3, true: 0} {
		synctest.Test(t, func(t *testing.T) {
			f := &fake{fail: func(_ int, call string) error {
				if call == "exec write" {
					return errReadOnly
				}
				return nil
			}}
			db := open(t, f, nestpool.Options{Primary: 3})
			db.SetIsFatal(func(err error) bool { return isFatal && errors.Is(err, errReadOnly) })
			require.NoError(t, db.Warm(t.Context(), 3))
			_, err := db.Exec("write")
			require.ErrorIs(t, err, errReadOnly)
			synctest.Wait()
			assert.Equal(t, wantOpen, db.Snapshot().Stats.Open)
			assert.Len(t, f.seen("exec"), 1, "it is not retried")
		})
	}
}

// A resetter is a driver that nestsql does not know. Its reset takes the given time, whatever its context says.
type resetter struct{ takes *atomic.Int64 }

func (r resetter) Connect(context.Context) (driver.Conn, error) { return r, nil }
func (resetter) Driver() driver.Driver                          { return nil }
func (resetter) Prepare(string) (driver.Stmt, error)            { return nil, errors.ErrUnsupported }
func (resetter) Begin() (driver.Tx, error)                      { return nil, errors.ErrUnsupported }
func (resetter) Close() error                                   { return nil }

func (r resetter) ResetSession(ctx context.Context) error {
	_ = ctx.Value(withoutCredentials{}) // as a tracer looks for its span
	time.Sleep(time.Duration(r.takes.Swap(0)))
	return nil
}

func TestAnUnknownDriverInSteadyUseCostsTwoAllocations(t *testing.T) {
	d := resetter{new(atomic.Int64)}
	stock := sql.OpenDB(d)
	ours, err := nestsql.OpenDB(d, nestpool.Options{})
	require.NoError(t, err)
	allocations := func(db *sql.DB) float64 {
		defer func() { assert.NoError(t, db.Close()) }()
		return testing.AllocsPerRun(1000, func() { assert.NoError(t, db.Ping()) })
	}
	assert.LessOrEqual(t, allocations(ours.DB), allocations(stock)+2)
}

func TestAResetThatHangsIsLeftBehindOnlyOnAConnectionThatHasRested(t *testing.T) {
	for rest, want := range map[time.Duration]time.Duration{time.Millisecond: time.Minute, time.Second / 2: 3 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			d := resetter{new(atomic.Int64)}
			db, err := nestsql.OpenDB(d, nestpool.Options{Logger: slog.New(slog.DiscardHandler)})
			require.NoError(t, err)
			require.NoError(t, errors.Join(db.Ping(), db.Ping()))
			time.Sleep(rest)
			d.takes.Store(int64(time.Minute))
			start := time.Now()
			require.NoError(t, db.Ping())
			assert.Equal(t, want, time.Since(start).Truncate(time.Second))
			time.Sleep(time.Minute)
			assert.NoError(t, db.Close())
		})
	}
}
