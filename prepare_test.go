package nestpool

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAHookThatRefusesEverythingGivesUpWithItsCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		d := s.driver()
		d.BeforeLend = failWith(errRefused)
		p := newPool(t, d, Options{Primary: 8})
		require.NoError(t, p.Warm(t.Context(), 5))
		pass(time.Millisecond)
		assert.ErrorIs(t, nest(t.Context(), p, 1), errRefused)
		assert.Equal(t, 5+maxFreshRejections, s.counts().dials)
		assert.Zero(t, p.Stats().Acquires)
	})
}

func TestARefusedConnectionIsReplacedUnseenAndInPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.BeforeLend = func(_ context.Context, c *fakeConn) error {
			if c.lent.Load() {
				return errRefused
			}
			return nil
		}
		p := newPool(t, d, single())
		dirty := mustAcquire(t.Context(), t, p)
		dirty.Value().lent.Store(true)
		var log grantLog
		log.join(t.Context(), t, p, "a")
		log.join(t.Context(), t, p, "b")
		dirty.Release()
		assert.Equal(t, []string{"a", "b"}, log.order())
		assert.Equal(t, 2, nextID(t.Context(), t, p))
	})
}

func TestAPanicBeforeLendingReachesTheCallerAndFreesTheSlot(t *testing.T) {
	d := new(fakeServer).driver()
	d.BeforeLend = func(_ context.Context, c *fakeConn) error {
		if c.id == 1 {
			panic("boom")
		}
		return nil
	}
	p := newPool(t, d, single())
	assert.PanicsWithValue(t, "boom", func() { _ = nest(t.Context(), p, 1) })
	assert.Equal(t, 2, nextID(t.Context(), t, p))
}

func TestASerialProgramWithAReleaseHookUsesOneConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.AfterRelease = func(ctx context.Context, c *fakeConn) error {
			if c.lent.Load() { // left inside a transaction
				return errRefused
			}
			return take(ctx, 10*time.Millisecond)
		}
		p := newPool(t, d, Options{})
		for range 20 {
			assert.Equal(t, 1, nextID(t.Context(), t, p))
		}
		c := mustAcquire(t.Context(), t, p)
		c.Value().lent.Store(true)
		start := time.Now()
		c.Release()
		assert.Zero(t, time.Since(start))
		assert.Equal(t, 2, nextID(t.Context(), t, p))
	})
}
