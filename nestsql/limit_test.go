package nestsql_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/nestsql"
)

func TestNoCallThatIgnoresItsContextHoldsACallerOrASlot(t *testing.T) {
	errGaveUp := errors.New("gave up")
	transact := func(statement func(context.Context, *nestsql.DB)) func(*nestsql.DB) {
		return func(db *nestsql.DB) {
			_ = db.Transact(context.Background(), func(ctx context.Context) error { statement(ctx, db); return errGaveUp })
		}
	}
	for name, tc := range map[string]struct {
		silent string
		limit  time.Duration
		use    func(*nestsql.DB)
	}{
		"ping":  {"ping", 5 * time.Second, func(*nestsql.DB) { time.Sleep(2 * time.Second) }},
		"reset": {"reset", 3 * time.Second, func(*nestsql.DB) {}},
		"close": {"close", 15 * time.Second, (*nestsql.DB).Purge},
		"statement": {"unprepare", 3 * time.Second, func(db *nestsql.DB) {
			s, _ := db.Prepare("q")
			_ = s.Close()
		}},
		"rollback": {"rollback", 15 * time.Second, func(db *nestsql.DB) {
			tx, _ := db.Begin()
			_ = tx.Rollback()
		}},
		"Transact": {"rollback", 15 * time.Second, transact(func(ctx context.Context, db *nestsql.DB) { _ = db.PingContext(ctx) })},
		"rows":     {"rows close", 15 * time.Second, transact(func(ctx context.Context, db *nestsql.DB) { _, _ = db.QueryContext(ctx, "q") })},
		"savepoint": {"exec ROLLBACK", 15 * time.Second, transact(func(ctx context.Context, db *nestsql.DB) {
			tx, _ := db.BeginTx(ctx, nil)
			_ = tx.Rollback()
		})},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				answer, isSilent := make(chan struct{}), failing(tc.silent, errGaveUp)
				defer close(answer)
				db := open(t, &fake{fail: func(conn int, call string) error {
					if isSilent(conn, call) != nil {
						<-answer
					}
					return nil
				}}, single())
				mustExec(t, db, "q")
				start := time.Now()
				tc.use(db)
				require.Equal(t, 2, connID(t, db))
				assert.InDelta(t, tc.limit, time.Since(start), float64(time.Second))
				assert.EqualValues(t, 1, db.Snapshot().Stats.WriteOffs)
			})
		})
	}
}

func TestOnlyARollbackThatMayHaveLeftTheTransactionOpenCostsTheConnection(t *testing.T) {
	for text, want := range map[string]int{"cannot rollback - no transaction is active": 1, "disk I/O error": 2} {
		db := open(t, &fake{fail: failing("rollback", errors.New(text))}, single())
		require.Error(t, db.Transact(t.Context(), func(ctx context.Context) error {
			return errors.Join(db.PingContext(ctx), errors.New("gave up"))
		}))
		assert.Equal(t, want, connID(t, db))
	}
}
