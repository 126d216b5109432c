package nestpool

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func permitsOut(p *fakePool) (out []int) {
	for _, part := range p.Stats().Partitions {
		out = append(out, part.InUse)
	}
	return out
}

// requireServedInOrder releases held, and expects one permit to pass down the line.
func requireServedInOrder(t *testing.T, held Conn[*fakeConn], line ...*attempt) {
	t.Helper()
	for i, a := range line {
		require.False(t, a.finished(), "attempt %d went early", i)
		held.Release()
		require.True(t, a.finished(), "attempt %d was passed over", i)
		require.NoError(t, a.err)
		held = a.conn
	}
	held.Release()
}

// holder returns an owner that holds n connections until the test ends.
func holder(t *testing.T, p *fakePool, n int) context.Context {
	t.Helper()
	ctx := WithOwner(context.Background())
	for range n {
		t.Cleanup(mustAcquire(ctx, t, p).Release)
	}
	return ctx
}

func TestLowestPartitionIsUsedAndTopPermitReturned(t *testing.T) {
	p := plainPool(t, Options{Primary: 2})
	ctx := WithOwner(t.Context())
	first := mustAcquire(ctx, t, p)
	defer mustAcquire(ctx, t, p).Release()
	assert.Equal(t, []int{2, 0, 0}, permitsOut(p))
	defer mustAcquire(ctx, t, p).Release()
	assert.Equal(t, []int{2, 1, 0}, permitsOut(p))
	first.Release()
	assert.Equal(t, []int{2, 0, 0}, permitsOut(p))
}

func TestDeepestGoesFirstThenOrderOfArrival(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 8})
		held := mustAcquire(t.Context(), t, p)
		a, b, two, three := holder(t, p, 1), holder(t, p, 1), holder(t, p, 2), holder(t, p, 3)
		for range 2 {
			defer mustAcquire(WithOwner(two), t, p).Release() // the reserve
		}
		first1, tooDeep, first2 := startAcquire(t.Context(), p), startAcquire(three, p), startAcquire(t.Context(), p)
		a1, b1, deepest := startAcquire(a, p), startAcquire(b, p), startAcquire(two, p)
		requireServedInOrder(t, held, deepest, a1, b1, first1, tooDeep, first2)
	})
}

func TestWaitersFollowTheirAncestorsLevelAndKeepTheirPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 3, Reserved: ones(1)})
		held := mustAcquire(t.Context(), t, p)
		parent := WithOwner(t.Context())
		parents := mustAcquire(parent, t, p)
		holder(t, p, 2)

		before, child, after := startAcquire(t.Context(), p), startAcquire(WithOwner(parent), p), startAcquire(t.Context(), p)
		assert.Equal(t, 1, p.Stats().Partitions[1].Waiting)
		defer held.Release()
		requireServedInOrder(t, parents, before, child, after)
	})
}

func TestAWaiterRisesWhenItsOwnerIsGranted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: ones(1), Strict: true})
		held, ctx := mustAcquire(t.Context(), t, p), WithOwner(t.Context())
		a, b, c := startAcquire(ctx, p), startAcquire(ctx, p), startAcquire(ctx, p)
		held.Release()
		synctest.Wait()
		defer a.conn.Release()
		defer b.conn.Release()
		assert.NoError(t, a.err)
		assert.NoError(t, b.err)
		assert.ErrorIs(t, c.err, ErrTooDeep)
	})
}

func TestAFanOutUnderOneTokenWaitsAsOneParty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1})
		held, ctx := mustAcquire(t.Context(), t, p), WithOwner(t.Context())
		done := make(chan error)
		go func() { done <- together(5000, func() error { return nest(ctx, p, 1) }) }()
		synctest.Wait()
		assert.Equal(t, 1, scopeOf(ctx).token.first.owner.watchers.len)
		held.Release()
		assert.NoError(t, <-done)
	})
}
