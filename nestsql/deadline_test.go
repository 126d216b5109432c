package nestsql

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestATimeLimitRunsFromTheCallAndNotFromTheContextsFirstUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		err := withDeadline(t.Context(), 3*time.Second, func(ctx context.Context) error {
			time.Sleep(2 * time.Second)
			child, cancel := context.WithCancel(ctx)
			defer cancel()
			<-child.Done()
			return child.Err()
		})
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.True(t, isOverdue(err))
		assert.Equal(t, 3*time.Second, time.Since(start))
	})
}

func TestAContextThatAHookKeepsHasEndedAndHasItsValues(t *testing.T) {
	type key struct{}
	for _, isUsedInTheCall := range []bool{false, true} {
		var kept context.Context
		require.NoError(t, withDeadline(context.WithValue(t.Context(), key{}, "tenant"), time.Hour, func(ctx context.Context) error {
			if kept = ctx; isUsedInTheCall {
				return ctx.Err()
			}
			return nil
		}))
		assert.ErrorIs(t, kept.Err(), context.Canceled)
		assert.Equal(t, "tenant", kept.Value(key{}))
	}
}
