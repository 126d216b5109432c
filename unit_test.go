package nestpool

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAUnitSharesOneConnectionUntilItAndItsHandlesEnd(t *testing.T) {
	p := plainPool(t, Options{Primary: 1, Reserved: []int{}, Strict: true})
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
	assert.ErrorIs(t, nest(ctx, p, 1), ErrCannotShare)
	assert.Equal(t, 1, p.Stats().InUse)
	last.Release()
	assert.Equal(t, 1, p.Stats().Idle)
	assert.Equal(t, []int64{1, 2}, []int64{p.Stats().Acquires, p.Stats().Shares})
}

func TestOverrideBeatsRequestBeatsDefault(t *testing.T) {
	const shares, own, refused = "shares", "own", "refused"
	for _, tc := range []struct {
		byDefault, request, force Sharing
		want                      string
	}{
		{0, 0, 0, shares},
		{0, Unshareable, 0, own},
		{Unshareable, 0, 0, own},
		{Unshareable, Shareable, 0, shares},
		{Unshareable, Unshareable, Shareable, shares},
		{0, Unshareable, Unshareable, own},
		{0, Shareable, Unshareable, refused},
		{Unshareable, 0, Unshareable, refused},
	} {
		p := plainPool(t, Options{Sharing: tc.byDefault, ForceSharing: tc.force})
		ctx, unit := p.BeginUnit(t.Context(), 0)
		got := refused
		if err := nest(WithSharing(ctx, tc.request), p, 2); err == nil {
			got = map[int64]string{1: shares, 2: own}[p.Stats().Acquires]
		} else {
			assert.ErrorIs(t, err, ErrCannotShare)
		}
		assert.Equal(t, tc.want, got, "%+v", tc)
		assert.NoError(t, nest(Suspend(ctx), p, 1))
		unit.End()
	}
}

func TestARequestThatCannotShareGetsAnError(t *testing.T) {
	p := plainPool(t, Options{})
	ctx, unit := p.BeginUnit(t.Context(), 0)
	defer unit.End()
	c := mustAcquire(ctx, t, p)
	for _, other := range []context.Context{WithClass(ctx, "a"), WithTag(ctx, "a"), WithClean(ctx)} {
		assert.ErrorIs(t, nest(other, p, 1), ErrCannotShare)
	}
	assert.ErrorIs(t, together(1, func() error { return nest(ctx, p, 1) }), ErrBusy)
	c.Discard()
	assert.ErrorIs(t, nest(ctx, p, 1), ErrCannotShare, "no new connection takes its place unasked")
	unit.Discard()
	assert.Equal(t, 2, nextID(ctx, t, p))
}

func TestAUnitsConnectionCountsAgainstItsOwnerWhoeverTookIt(t *testing.T) {
	for _, tracking := range []Tracking{ByContext, ByGoroutine} {
		synctest.Test(t, func(t *testing.T) {
			p := plainPool(t, Options{Primary: 2, Reserved: []int{1}, Tracking: tracking, Strict: true})
			assert.NoError(t, together(20, func() error {
				ctx, unit := p.BeginUnit(t.Context(), 0)
				defer unit.End()
				require.NoError(t, together(1, func() error { return nest(ctx, p, 1) }))
				if tracking == ByGoroutine {
					ctx = context.Background()
				}
				return nest(Suspend(ctx), p, 1)
			}))
		})
	}
}

func TestAUnitFirstUsedByAHolderIsNested(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: []int{1}})
		ctx, unit := p.BeginUnit(t.Context(), 0)
		defer unit.End()
		assert.NoError(t, p.Do(Suspend(ctx), func(inner context.Context, _ *fakeConn) error {
			return nest(CopyOwner(ctx, inner), p, 1)
		}))
	})
}

func TestUnitsOfDifferentPoolsAreIndependent(t *testing.T) {
	a, b := plainPool(t, Options{}), plainPool(t, Options{})
	ctx, unitA := a.BeginUnit(t.Context(), 0)
	assert.Nil(t, b.UnitOf(ctx))
	ctx, unitB := b.BeginUnit(ctx, 0)
	assert.Same(t, unitA, a.UnitOf(ctx))
	assert.Same(t, unitB, b.UnitOf(ctx))
}

func TestAUnitThatEndsWhileItsFirstRequestWaitsKeepsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1})
		time.AfterFunc(time.Second, mustAcquire(t.Context(), t, p).Release)
		ctx, unit := p.BeginUnit(t.Context(), 0)
		a := startAcquire(ctx, p)
		assert.ErrorIs(t, nest(ctx, p, 1), ErrBusy)
		unit.End()
		_, err := a.result()
		assert.ErrorIs(t, err, ErrCannotShare)
		assert.Equal(t, 1, p.Stats().Idle)
	})
}
