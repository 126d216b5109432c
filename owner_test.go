package nestpool

import (
	"context"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

// levelIn returns the level at which a request with ctx is lent a connection.
func levelIn(ctx context.Context, t *testing.T, p *fakePool) int {
	t.Helper()
	c := mustAcquire(ctx, t, p)
	defer c.Release()
	return int(c.loan.conn.seat.level)
}

func elsewhere[R any](f func() R) R {
	result := make(chan R)
	go func() { result <- f() }()
	return <-result
}

func TestChildrenCountAncestorsButNotTheReverse(t *testing.T) {
	p := plainPool(t, Options{Primary: 8})
	parent := WithOwner(t.Context())
	child, sibling := WithOwner(parent), WithOwner(parent)
	held := mustAcquire(parent, t, p)
	defer mustAcquire(child, t, p).Release()

	assert.Equal(t, 2, levelIn(WithOwner(child), t, p))
	assert.Equal(t, 1, levelIn(sibling, t, p))
	assert.Equal(t, 1, levelIn(parent, t, p))
	held.Release()
	assert.Equal(t, 0, levelIn(sibling, t, p))
	assert.Equal(t, 2, levelIn(child, t, p))
}

func TestOwnerCanBeCopiedAndDropped(t *testing.T) {
	for _, tracking := range []Tracking{ByContext, ByGoroutine} {
		p := plainPool(t, Options{Tracking: tracking})
		ctx := holder(t, p, 1)
		copied := CopyOwner(WithClass(t.Context(), "mine"), WithClass(ctx, "theirs"))
		assert.Equal(t, "mine", ClassOf(copied))
		assert.Equal(t, 1, elsewhere(func() int { return levelIn(copied, t, p) }))
		assert.Equal(t, 0, levelIn(WithoutOwner(ctx), t, p))
		assert.Equal(t, 0, elsewhere(func() int { return levelIn(WithOwner(WithoutOwner(ctx)), t, p) }))
	}
}

func TestDoUnderAJointTokenCountsAgainstIt(t *testing.T) {
	for _, tracking := range []Tracking{ByContext, ByGoroutine} {
		p, joint := plainPool(t, Options{Tracking: tracking}), WithJointOwner(t.Context())
		assert.NoError(t, p.Do(joint, func(context.Context, *fakeConn) error {
			assert.Equal(t, 1, elsewhere(func() int { return levelIn(joint, t, p) }))
			return nil
		}))
	}
}

func TestOneTokenHasACountInEachPool(t *testing.T) {
	ctx := WithOwner(t.Context())
	var wg sync.WaitGroup
	for range 20 {
		p := plainPool(t, Options{})
		wg.Go(func() {
			defer mustAcquire(ctx, t, p).Release()
			assert.Equal(t, 1, levelIn(ctx, t, p))
		})
	}
	wg.Wait()
}

func TestAnyGoroutineMayReleaseAndNothingIsKept(t *testing.T) {
	p := plainPool(t, Options{Tracking: ByGoroutine})
	ctx := WithOwner(t.Context())
	c := elsewhere(func() Conn[*fakeConn] { return mustAcquire(ctx, t, p) })
	assert.Len(t, p.engine.gate.owners.goroutines, 1)
	c.Release()
	assert.Empty(t, p.engine.gate.owners.goroutines)
}
