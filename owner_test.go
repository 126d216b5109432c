package nestpool_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestChildCountsAncestorsOnly(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 9})
	parent, held := ownerHolding(t, p, 1)
	child, sibling := nestpool.WithOwner(parent), nestpool.WithOwner(parent)
	defer mustAcquire(child, t, p).Release()

	assert.Equal(t, 1, levelSeen(parent, t, p))
	assert.Equal(t, 1, levelSeen(sibling, t, p))
	assert.Equal(t, 2, levelSeen(nestpool.WithOwner(nestpool.WithOwner(child)), t, p))
	held[0].Release()
	assert.Equal(t, 0, levelSeen(sibling, t, p))
	assert.Equal(t, 2, levelSeen(child, t, p), "what the child holds keeps its level")
}

func TestByContextIgnoresTheGoroutine(t *testing.T) {
	p := plainPool(t, nestpool.Options{})
	ctx, _ := ownerHolding(t, p, 1)
	assert.Equal(t, 0, levelSeen(t.Context(), t, p))
	assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p))
}

func TestByGoroutineTokenStandsForItsMaker(t *testing.T) {
	p := plainPool(t, nestpool.Options{Tracking: nestpool.ByGoroutine})
	defer mustAcquire(t.Context(), t, p).Release()
	ctx := nestpool.WithOwner(t.Context())
	assert.Equal(t, 1, levelSeen(t.Context(), t, p))
	assert.Equal(t, 0, levelSeenElsewhere(t.Context(), t, p))

	child := onOtherGoroutine(func() nestpool.Conn[*fakeConn] { c, _ := p.Acquire(ctx); return c })
	defer child.Release()
	require.NotNil(t, child.Value())
	assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p), "siblings do not count each other")
	assert.Equal(t, 1, levelSeen(ctx, t, p), "a parent does not count its children")
}

func TestJointTokenCountsEveryGoroutinesHolds(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Tracking: tracking})
			ctx := nestpool.WithJointOwner(t.Context())
			c := onOtherGoroutine(func() nestpool.Conn[*fakeConn] { c, _ := p.Acquire(ctx); return c })
			assert.Equal(t, 1, levelSeen(ctx, t, p))
			assert.Equal(t, 1, levelSeenElsewhere(nestpool.WithOwner(ctx), t, p))
			assert.Equal(t, 0, levelSeen(nestpool.WithJointOwner(t.Context()), t, p))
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
			p := plainPool(t, nestpool.Options{Tracking: tracking})
			owned, _ := ownerHolding(t, p, 1)
			src, cancel := context.WithCancel(nestpool.WithClass(owned, "from"))
			cancel()
			dst := nestpool.CopyOwner(nestpool.WithClass(nestpool.WithoutOwner(t.Context()), "to"), src)
			assert.Equal(t, "to", nestpool.ClassOf(dst))
			assert.Equal(t, 1, levelSeenElsewhere(dst, t, p))
			assert.Equal(t, 0, levelSeenElsewhere(nestpool.CopyOwner(owned, t.Context()), t, p))
			assert.Equal(t, 0, levelSeen(nestpool.CopyOwner(owned, nestpool.WithoutOwner(owned)), t, p))
		})
	}
}

func TestWithoutOwnerCountsAgainstNobody(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Tracking: tracking})
			ctx, _ := ownerHolding(t, p, 1)
			free := nestpool.WithoutOwner(ctx)
			defer mustAcquire(free, t, p).Release()
			assert.Equal(t, 0, levelSeen(free, t, p))
			assert.Equal(t, 1, levelSeen(ctx, t, p))
		})
	}
}

func TestOneTokenHasACountInEachPool(t *testing.T) {
	pools := make([]*fakePool, 16)
	for i := range pools {
		pools[i] = plainPool(t, nestpool.Options{})
	}
	for range 50 {
		ctx := nestpool.WithOwner(t.Context())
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
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, Tracking: nestpool.ByGoroutine})
		held := mustAcquire(nestpool.WithoutOwner(t.Context()), t, p)
		ctx := nestpool.WithOwner(t.Context())
		leaving, cancel := context.WithCancel(ctx)
		var served grantLog
		for range 300 {
			served.join(ctx, t, p, "")
			startAcquire(leaving, p)
		}
		_, err := p.TryAcquire(ctx)
		assert.ErrorIs(t, err, nestpool.ErrNoneFree)
		cancel()
		held.Release()
		assert.Len(t, served.order(), 300)
		assert.Equal(t, 0, levelSeenElsewhere(ctx, t, p))

		assert.Zero(t, nestpool.KnownOwners(p))
	})
}

func TestAUnitSharesOneConnectionUntilItAndItsHandlesEnd(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, Strict: true})
	ctx, unit := p.BeginUnit(t.Context(), 0)
	assert.Same(t, unit, p.UnitOf(ctx))
	assert.Zero(t, p.Stats().Dials)

	a, b := mustAcquire(ctx, t, p), mustAcquire(ctx, t, p)
	assert.Same(t, a.Value(), b.Value())
	a.Release()
	a.Discard()
	assert.Nil(t, a.Value())
	_, hijacked := b.Hijack()
	assert.False(t, hijacked)
	b.Release()
	assert.Equal(t, 1, p.Stats().InUse)

	last := mustAcquire(ctx, t, p)
	unit.End()
	assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrCannotShare)
	assert.Equal(t, 1, p.Stats().InUse)
	last.Release()
	assert.Equal(t, 1, p.Stats().Idle)
	assert.Equal(t, []int64{1, 2}, []int64{p.Stats().Acquires, p.Stats().Shares})
}

func TestOverrideBeatsRequestBeatsDefault(t *testing.T) {
	const shares, own, refused = "shares", "own", "refused"
	for _, tc := range []struct {
		byDefault, request, force nestpool.Sharing
		want                      string
	}{
		{0, 0, 0, shares},
		{0, nestpool.Unshareable, 0, own},
		{nestpool.Unshareable, 0, 0, own},
		{nestpool.Unshareable, nestpool.Shareable, 0, shares},
		{nestpool.Unshareable, nestpool.Unshareable, nestpool.Shareable, shares},
		{0, nestpool.Unshareable, nestpool.Unshareable, own},
		{0, nestpool.Shareable, nestpool.Unshareable, refused},
		{nestpool.Unshareable, 0, nestpool.Unshareable, refused},
	} {
		p := plainPool(t, nestpool.Options{Sharing: tc.byDefault, ForceSharing: tc.force})
		ctx, unit := p.BeginUnit(t.Context(), 0)
		got := refused
		if err := nest(nestpool.WithSharing(ctx, tc.request), p, 2); err == nil {
			got = map[int64]string{1: shares, 2: own}[p.Stats().Acquires]
		} else {
			assert.ErrorIs(t, err, nestpool.ErrCannotShare)
		}
		assert.Equal(t, tc.want, got, "%+v", tc)
		assert.NoError(t, nest(nestpool.Suspend(ctx), p, 1))
		unit.End()
	}
}

func TestARequestThatCannotShareGetsAnError(t *testing.T) {
	p := plainPool(t, nestpool.Options{})
	ctx, unit := p.BeginUnit(t.Context(), 0)
	defer unit.End()
	c := mustAcquire(ctx, t, p)
	for _, other := range []context.Context{nestpool.WithClass(ctx, "a"), nestpool.WithTag(ctx, "a"), nestpool.WithClean(ctx)} {
		assert.ErrorIs(t, nest(other, p, 1), nestpool.ErrCannotShare)
	}
	assert.ErrorIs(t, together(1, func() error { return nest(ctx, p, 1) }), nestpool.ErrBusy)
	c.Discard()
	assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrCannotShare, "no new connection takes its place unasked")
	unit.Discard()
	assert.Equal(t, 2, nextID(ctx, t, p))
}

func TestAUnitsConnectionCountsAgainstItsOwnerWhoeverTookIt(t *testing.T) {
	for _, tracking := range []nestpool.Tracking{nestpool.ByContext, nestpool.ByGoroutine} {
		synctest.Test(t, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}, Tracking: tracking, Strict: true})
			assert.NoError(t, together(20, func() error {
				ctx, unit := p.BeginUnit(t.Context(), 0)
				defer unit.End()
				require.NoError(t, together(1, func() error { return nest(ctx, p, 1) }))
				if tracking == nestpool.ByGoroutine {
					ctx = context.Background()
				}
				return nest(nestpool.Suspend(ctx), p, 1)
			}))
		})
	}
}

func TestAUnitFirstUsedByAHolderIsNested(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{1}})
		ctx, unit := p.BeginUnit(t.Context(), 0)
		defer unit.End()
		assert.NoError(t, p.Do(nestpool.Suspend(ctx), func(inner context.Context, _ *fakeConn) error {
			return nest(nestpool.CopyOwner(ctx, inner), p, 1)
		}))
	})
}

func TestUnitsOfDifferentPoolsAreIndependent(t *testing.T) {
	a, b := plainPool(t, nestpool.Options{}), plainPool(t, nestpool.Options{})
	ctx, unitA := a.BeginUnit(t.Context(), 0)
	assert.Nil(t, b.UnitOf(ctx))
	ctx, unitB := b.BeginUnit(ctx, 0)
	assert.Same(t, unitA, a.UnitOf(ctx))
	assert.Same(t, unitB, b.UnitOf(ctx))
}

func TestAUnitThatEndsWhileItsFirstRequestWaitsKeepsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1})
		time.AfterFunc(time.Second, mustAcquire(t.Context(), t, p).Release)
		ctx, unit := p.BeginUnit(t.Context(), 0)
		a := startAcquire(ctx, p)
		assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrBusy)
		unit.End()
		_, err := a.result()
		assert.ErrorIs(t, err, nestpool.ErrCannotShare)
		assert.Equal(t, 1, p.Stats().Idle)
	})
}
