package nestsql_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// onBothSides has the stock pool vouch for what a test expects.
func onBothSides(t *testing.T, d dialect, test func(*testing.T, side)) {
	for name, open := range map[string]func(*testing.T, *recorder) side{"stock": openStock, "ours": openOurs} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := open(t, &recorder{dialect: d})
				defer func() { assert.NoError(t, s.outer.Close()) }()
				s.outer.SetMaxOpenConns(8)
				s.outer.SetMaxIdleConns(8)
				test(t, s)
			})
		})
	}
}

func noFailure[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestAnInnerConnNeverMoves(t *testing.T) {
	onBothSides(t, everyInterface, func(t *testing.T, s side) {
		s.start(cue{step: 1, mishap: mishap{invalid: true}}) // leaves two idle handles, and no idle connection
		tx := noFailure(s.inner.Begin())
		require.NoError(t, errors.Join(s.inner.Ping(), tx.Commit()))
		conn := noFailure(s.inner.Conn(context.WithValue(t.Context(), callerKey{}, "alice")))
		defer func() { _ = conn.Close() }()
		s.start(cue{step: 2, mishap: mishap{badConns: 2}})
		_, err := conn.ExecContext(t.Context(), "a")
		assert.ErrorIs(t, err, driver.ErrBadConn, s.events)
	})
}

func TestACancelledTxFreesItsConn(t *testing.T) {
	onBothSides(t, likePgx, func(t *testing.T, s side) {
		conn := noFailure(s.outer.Conn(t.Context()))
		defer func() { _ = conn.Close() }()
		ctx, cancel := context.WithCancel(t.Context())
		noFailure(conn.BeginTx(ctx, nil))
		cancel()
		synctest.Wait()
		assert.Zero(t, s.outer.Stats().InUse)
		_, err := conn.ExecContext(t.Context(), "a")
		assert.ErrorIs(t, err, sql.ErrConnDone)
	})
}

func TestCloseIgnoresAnEarlierDiscard(t *testing.T) {
	for range 100 {
		db := open(t, &fake{fail: func(_ int, call string) error {
			if call == "valid" || call == "close" {
				return errors.New("lost")
			}
			return nil
		}}, single())
		mustExec(t, db, "a")
		require.NoError(t, db.Close())
	}
}

func TestTheLastTryIsOnANewConnectionHoweverTheOthersEnded(t *testing.T) {
	for name, bare := range map[string]bool{"after a bad Conn": false, "after slow closes of statements": true} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				db := open(t, &fake{bare: bare, fail: func(conn int, call string) error {
					switch {
					case strings.HasPrefix(call, "unprepare"):
						time.Sleep(250 * time.Millisecond)
					case conn <= 6 && (call == "exec write" || call == "run write"):
						return driver.ErrBadConn
					}
					return nil
				}}, nestpool.Options{Primary: 6})
				require.NoError(t, db.Warm(t.Context(), 6))
				if !bare {
					conn := noFailure(db.Conn(t.Context()))
					_, err := conn.ExecContext(t.Context(), "write")
					require.ErrorIs(t, err, driver.ErrBadConn)
				}
				mustExec(t, db, "write")
			})
		})
	}
}

func TestAConnThatQueuedInTheInnerDBIsResetBeforeUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := new(fake)
		db := open(t, f, nestpool.Options{})
		held := noFailure(db.DB.Conn(t.Context()))
		require.NoError(t, held.PingContext(t.Context()))
		db.DB.SetMaxOpenConns(1)
		var queued sync.WaitGroup
		queued.Go(func() {
			conn := noFailure(db.DB.Conn(t.Context()))
			_, err := conn.ExecContext(t.Context(), "q")
			assert.NoError(t, errors.Join(err, conn.Close()))
		})
		time.Sleep(time.Second)
		require.NoError(t, held.Close())
		queued.Wait()
		assert.Equal(t, []string{"dial", "reset", "exec q"}, f.seen("dial", "reset", "exec"))
	})
}

func TestStatementsClosedInsideTransactLeaveWithNoIdleHandles(t *testing.T) {
	f := new(fake)
	db := open(t, f, single())
	db.DB.SetMaxIdleConns(0)
	require.NoError(t, db.Transact(t.Context(), func(ctx context.Context) error {
		for range 5 {
			require.NoError(t, noFailure(db.PrepareContext(ctx, "q")).Close())
		}
		_, err := db.ExecContext(ctx, "next")
		assert.Len(t, f.seen("unprepare"), 5)
		return err
	}))
}

func TestARollbackIsNotHeldByAStatementThatWillNotClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answer := make(chan struct{})
		defer close(answer)
		db := open(t, &fake{fail: func(_ int, call string) error {
			if call == "unprepare q" {
				<-answer
			}
			return nil
		}}, nestpool.Options{CloseTimeout: time.Second})
		tx := noFailure(db.Begin())
		noFailure(tx.Prepare("q"))
		start := time.Now()
		assert.NoError(t, tx.Rollback())
		assert.Less(t, time.Since(start), 2*time.Second)
	})
}

func TestNoCallFailsWhileTheInnerLimitKeepsChanging(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, &fake{fail: func(_ int, call string) error {
			if call == "exec q" {
				time.Sleep(time.Millisecond)
			}
			return nil
		}}, nestpool.Options{})
		inner := db.DB
		var callers sync.WaitGroup
		for range 40 {
			callers.Go(func() {
				for range 50 {
					_, err := inner.Exec("q")
					assert.NoError(t, err)
				}
			})
		}
		for i := range 200 {
			time.Sleep(time.Millisecond + time.Microsecond)
			inner.SetMaxOpenConns(2 + i%5)
		}
		callers.Wait()
	})
}

// A Query on the spare gives its connection back early, and what follows is no longer nested.
func TestAProgramThatNestsUnderItsRowsStaysSafeWithSpares(t *testing.T) {
	for spares := range 3 {
		synctest.Test(t, func(t *testing.T) {
			db := open(t, new(fake), nestpool.Options{Primary: 1, Spare: spares, MaxWaiting: 2})
			lock := make(chan struct{}, 1)
			var requests sync.WaitGroup
			for _, think := range []time.Duration{time.Second, 0, 0} {
				requests.Go(func() {
					rows := noFailure(db.Query("q"))
					defer func() { assert.NoError(t, errors.Join(rows.Err(), rows.Close())) }()
					time.Sleep(think)
					lock <- struct{}{}
					defer func() { <-lock }()
					time.Sleep(2 * time.Second)
					if tx, err := db.Begin(); assert.NoError(t, err) {
						assert.NoError(t, tx.Commit())
					}
				})
				synctest.Wait()
			}
			requests.Wait()
		})
	}
}
