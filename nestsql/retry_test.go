package nestsql_test

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// Each of these takes the lock of a handle that has since gone to another caller.
func TestAHolderIsNeverBlockedByARequestThatWaits(t *testing.T) {
	for name, begin := range map[string]func(*sql.DB) (finish func() error, err error){
		"closing a statement": func(db *sql.DB) (func() error, error) { s, err := db.Prepare("q"); return s.Close, err },
		"reading a result": func(db *sql.DB) (func() error, error) {
			r, err := db.Exec("q")
			return func() error { _, err := r.RowsAffected(); return err }, err
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				db := open(t, new(fake), nestpool.Options{Primary: 1})
				tx, err := db.Begin()
				require.NoError(t, err)
				finish, err := begin(db.DB)
				require.NoError(t, err)
				var waiter sync.WaitGroup
				waiter.Go(func() { assert.NoError(t, db.Ping()) })
				synctest.Wait()
				assert.NoError(t, finish())
				assert.NoError(t, tx.Commit())
				waiter.Wait()
			})
		})
	}
}

func TestACallThatHadToWaitStillGetsThreeTriesAndTheLastOnANewConnection(t *testing.T) {
	for _, lastBad := range []int{3, 100} {
		for idleHandles := range 3 {
			synctest.Test(t, func(t *testing.T) {
				f := &fake{fail: func(conn int, call string) error {
					if conn <= lastBad && strings.HasPrefix(call, "exec") {
						return driver.ErrBadConn
					}
					return nil
				}}
				db := open(t, f, nestpool.Options{Primary: 1})
				require.NoError(t, db.Warm(t.Context(), 3))
				held := make([]*sql.Tx, 1+idleHandles)
				for i := range held {
					held[i], _ = db.Begin()
				}
				for _, tx := range held[1:] {
					require.NoError(t, tx.Commit())
				}
				outcome := make(chan error)
				go func() { _, err := db.Exec("q", option{}, 1); outcome <- err }()
				synctest.Wait()
				require.NoError(t, held[0].Commit())

				assert.Equal(t, lastBad > 3, <-outcome == driver.ErrBadConn) //nolint:errorlint // as the stock pool gives it
				assert.Len(t, f.seen("exec"), 3)
				assert.Len(t, f.seen("dial"), 4)
				assert.Equal(t, []driver.NamedValue{{Ordinal: 1, Value: int64(1)}}, f.args)
			})
		}
	}
}

func TestADialThatSaysBadConnectionIsTriedAgain(t *testing.T) {
	f := &fake{fail: failing("dial", fmt.Errorf("cut off: %w", driver.ErrBadConn))}
	assert.Equal(t, 2, connID(t, open(t, f, single())))
}
