package goroutine

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
)

func TestAJobIsOverOnceBothItAndItsContextHaveEnded(t *testing.T) {
	for _, last := range []int{0, 1} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			ends := []func(){BeginJob(ctx).End, cancel}
			ends[1-last]()
			assert.Greater(t, JobOf(ID()), int64(FirstJobID))
			assert.Zero(t, JobOf(ID()+1))
			assert.Nil(t, BeginJob(t.Context()), "jobs do not nest")

			ends[last]()
			assert.Zero(t, JobOf(ID()))
			synctest.Wait()
			_, isKept := jobs.Load(ID())
			assert.False(t, isKept)
		})
	}
}

func TestTheNextJobOutlastsTheCleanUpOfTheLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		last := BeginJob(ctx)
		cancel()
		last.End()
		next := BeginJob(t.Context())
		defer next.End()
		synctest.Wait()
		assert.Equal(t, next.id, JobOf(ID()))
		assert.NotEqual(t, last.id, next.id)
	})
}

func TestAContextThatCannotEndStartsNoJob(t *testing.T) {
	j := BeginJob(context.Background())
	assert.Nil(t, j)
	assert.NotPanics(t, j.End)
}
