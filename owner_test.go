package nestpool

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var bothTrackings = map[string]Tracking{"ByContext": ByContext, "ByGoroutine": ByGoroutine}

// levelSeen returns the level of a request made with ctx on this goroutine.
func levelSeen(ctx context.Context, t *testing.T, p *fakePool) int {
	t.Helper()
	c, err := p.Acquire(ctx)
	if !assert.NoError(t, err) {
		return -1
	}
	defer c.Release()
	return int(c.loan.conn.seat.level)
}

func onOtherGoroutine[T any](f func() T) T {
	result := make(chan T)
	go func() { result <- f() }()
	return <-result
}

func levelSeenElsewhere(ctx context.Context, t *testing.T, p *fakePool) int {
	return onOtherGoroutine(func() int { return levelSeen(ctx, t, p) })
}

func TestChildCountsAncestorsOnly(t *testing.T) {
	p := plainPool(t, Options{Primary: 9})
	parent, held := ownerHolding(t, p, 1)
	child, sibling := WithOwner(parent), WithOwner(parent)
	defer mustAcquire(child, t, p).Release()

	assert.Equal(t, 1, levelSeen(parent, t, p))
	assert.Equal(t, 1, levelSeen(sibling, t, p))
	assert.Equal(t, 2, levelSeen(WithOwner(WithOwner(child)), t, p))
	held[0].Release()
	assert.Equal(t, 0, levelSeen(sibling, t, p))
	assert.Equal(t, 2, levelSeen(child, t, p), "what the child holds keeps its level")
}

func TestByContextIgnoresTheGoroutine(t *testing.T) {
	p := plainPool(t, Options{})
	ctx, _ := ownerHolding(t, p, 1)
	assert.Equal(t, 0, levelSeen(t.Context(), t, p))
	assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p))
}

func TestByGoroutineTokenStandsForItsMaker(t *testing.T) {
	p := plainPool(t, Options{Tracking: ByGoroutine})
	defer mustAcquire(t.Context(), t, p).Release()
	ctx := WithOwner(t.Context())
	assert.Equal(t, 1, levelSeen(t.Context(), t, p))
	assert.Equal(t, 0, levelSeenElsewhere(t.Context(), t, p))

	child := onOtherGoroutine(func() Conn[*fakeConn] { c, _ := p.Acquire(ctx); return c })
	defer child.Release()
	require.NotNil(t, child.Value())
	assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p), "siblings do not count each other")
	assert.Equal(t, 1, levelSeen(ctx, t, p), "a parent does not count its children")
}

func TestJointTokenCountsEveryGoroutinesHolds(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, Options{Tracking: tracking})
			ctx := WithJointOwner(t.Context())
			c := onOtherGoroutine(func() Conn[*fakeConn] { c, _ := p.Acquire(ctx); return c })
			assert.Equal(t, 1, levelSeen(ctx, t, p))
			assert.Equal(t, 1, levelSeenElsewhere(WithOwner(ctx), t, p))
			assert.Equal(t, 0, levelSeen(WithJointOwner(t.Context()), t, p))
			c.Release()
			assert.NoError(t, p.Do(ctx, func(context.Context, *fakeConn) error {
				assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p))
				return nil
			}))
			assert.Equal(t, 0, levelSeen(ctx, t, p))
		})
	}
}

func TestCopyOwnerTakesTheOwnerAndNothingElse(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, Options{Tracking: tracking})
			owned, _ := ownerHolding(t, p, 1)
			src, cancel := context.WithCancel(WithClass(owned, "from"))
			cancel()
			dst := CopyOwner(WithClass(WithoutOwner(t.Context()), "to"), src)
			assert.Equal(t, "to", ClassOf(dst))
			assert.Equal(t, 1, levelSeenElsewhere(dst, t, p))
			assert.Equal(t, 0, levelSeenElsewhere(CopyOwner(owned, t.Context()), t, p))
			assert.Equal(t, 0, levelSeen(CopyOwner(owned, WithoutOwner(owned)), t, p))
		})
	}
}

func TestWithoutOwnerCountsAgainstNobody(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, Options{Tracking: tracking})
			ctx, _ := ownerHolding(t, p, 1)
			free := WithoutOwner(ctx)
			defer mustAcquire(free, t, p).Release()
			assert.Equal(t, 0, levelSeen(free, t, p))
			assert.Equal(t, 1, levelSeen(ctx, t, p))
		})
	}
}

func TestOneTokenHasACountInEachPool(t *testing.T) {
	pools := make([]*fakePool, 16)
	for i := range pools {
		pools[i] = plainPool(t, Options{})
	}
	for range 50 {
		ctx := WithOwner(t.Context())
		var wg sync.WaitGroup
		for _, p := range pools {
			wg.Go(func() {
				assert.Equal(t, 0, levelSeen(ctx, t, p))
				c, err := p.Acquire(ctx)
				assert.NoError(t, err)
				defer c.Release()
				assert.Equal(t, 1, levelSeen(ctx, t, p))
			})
		}
		wg.Wait()
	}
}

func TestNothingIsKeptForIdleGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: []int{}, Tracking: ByGoroutine})
		held := mustAcquire(WithoutOwner(t.Context()), t, p)
		ctx := WithOwner(t.Context())
		leaving, cancel := context.WithCancel(ctx)
		var served grantLog
		for range 300 {
			served.join(ctx, t, p, "")
			startAcquire(leaving, p)
		}
		_, err := p.TryAcquire(ctx)
		assert.ErrorIs(t, err, ErrNoneFree)
		cancel()
		held.Release()
		assert.Len(t, served.order(), 300)
		assert.Equal(t, 0, levelSeenElsewhere(ctx, t, p))

		assert.Empty(t, p.engine.gate.owners.goroutines())
		assert.LessOrEqual(t, len(p.engine.gate.owners.spares), maxSpares)
	})
}
