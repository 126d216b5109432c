package nestsql_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestHalfOfARunningInnerTransactIsNotCommitted(t *testing.T) {
	f := &fake{}
	db := open(t, f, single())
	halfway, resume, inner := make(chan struct{}), make(chan struct{}), make(chan error)
	err := db.Transact(t.Context(), func(ctx context.Context) error {
		go func() {
			inner <- db.Transact(ctx, func(ctx context.Context) error {
				_, debit := db.ExecContext(ctx, "debit")
				close(halfway)
				<-resume
				_, credit := db.ExecContext(ctx, "credit")
				return errors.Join(debit, credit)
			})
		}()
		<-halfway
		return nil
	})
	close(resume)
	require.Error(t, <-inner)
	assert.Error(t, err)
	assert.NotContains(t, f.seen("exec", "commit"), "commit")
}

func TestACancelledSavepointDoesNotUndoLaterStatements(t *testing.T) {
	lost, busy := 0, 0
	for range 2000 {
		f := &fake{}
		db := open(t, f, single())
		err := db.Transact(t.Context(), func(ctx context.Context) error {
			step, cancel := context.WithCancel(ctx)
			tx, err := db.BeginTx(step, nil)
			require.NoError(t, err)
			cancel()
			_ = tx.Commit() // reports the cancellation, and leaves the rollback to another goroutine
			_, err = db.ExecContext(ctx, "fallback")
			for i := 0; i < 1e6 && len(f.seen("exec ROLLBACK")) == 0 && err == nil; i++ {
				_ = db.PingContext(step) // stands for other work
			}
			return err
		})
		calls := f.seen("exec", "commit")
		if err != nil {
			busy++
		} else if slices.Index(calls, "exec fallback") < slices.Index(calls, "exec ROLLBACK TO SAVEPOINT nestpool_1") {
			lost++
		}
		if lost > 0 {
			break
		}
	}
	assert.Zero(t, lost, "Transact returned nil, but the fallback was rolled back (%d runs failed aloud)", busy)
}

func TestAConnectionThatWasBusyAtTheEndComesBackDespiteAnOpenSavepoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		finish := make(chan struct{})
		db := open(t, &fake{fail: func(_ int, call string) error {
			if call == "exec slow" {
				<-finish
			}
			return nil
		}}, single())
		require.Error(t, db.Transact(t.Context(), func(ctx context.Context) error {
			tx, err := db.BeginTx(ctx, nil)
			require.NoError(t, err)
			go func() { _, _ = tx.ExecContext(ctx, "slow") }()
			synctest.Wait()
			return errors.New("gave up")
		}))
		close(finish)
		synctest.Wait()
		assert.Zero(t, db.Snapshot().Stats.InUse)
	})
}

func TestTransactOnAnotherPoolKeepsARequestUnshareable(t *testing.T) {
	f := &fake{}
	orders, other := open(t, f, nestpool.Options{Primary: 2}), open(t, &fake{}, single())
	require.NoError(t, orders.Transact(t.Context(), func(ctx context.Context) error {
		return other.Transact(nestpool.WithSharing(ctx, nestpool.Unshareable), func(ctx context.Context) error {
			_, err := orders.ExecContext(ctx, "audit")
			return err
		})
	}))
	assert.Equal(t, []string{"exec audit"}, f.seen("begin", "exec"))
}
