package nestpool

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCallersLeaveOnTimeAndThePoolStillFills(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(time.Second)}
		p := newPool(t, s.driver(), Options{Primary: 4})
		start := time.Now()
		assert.ErrorIs(t, together(10, func() error {
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
			defer cancel()
			return nest(ctx, p, 1)
		}), context.DeadlineExceeded)
		assert.Equal(t, 10*time.Millisecond, time.Since(start))
		pass(time.Second)
		assert.Equal(t, 4, p.Stats().Idle)
	})
}

func TestADialContextOutlivesItsRequestAndHasItsValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type passwordKey struct{}
		var kept []context.Context
		s := fakeServer{onConnect: func(ctx context.Context, _ int) error { kept = append(kept, ctx); return nil }}
		p := newPool(t, s.driver(), Options{})
		for _, password := range []string{"old", "rotated"} {
			ctx, cancel := context.WithTimeout(context.WithValue(t.Context(), passwordKey{}, password), time.Second)
			fill(ctx, t, p, 1)
			cancel()
			pass(time.Minute)
			last := kept[len(kept)-1]
			assert.NoError(t, last.Err())
			assert.Equal(t, password, last.Value(passwordKey{}))
			p.Purge()
		}
	})
}

func TestWaitersThatExpireTogetherGetNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		held := mustAcquire(t.Context(), t, p)
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, func() { cancel(); held.Release() })
		assert.ErrorIs(t, together(20_000, func() error { return nest(WithOwner(ctx), p, 1) }), context.Canceled)
		assert.EqualValues(t, 1, p.Stats().Acquires)
		assert.EqualValues(t, 20_000, p.Stats().Cancels)
	})
}

func TestAFailedDialOrADiscardServesTheQueue(t *testing.T) {
	for _, cancelToo := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			s := fakeServer{onConnect: func(_ context.Context, id int) error {
				if time.Sleep(time.Second); id > 1 {
					return nil
				}
				if cancelToo {
					cancel()
				}
				return errRefused
			}}
			p := newPool(t, s.driver(), single())
			first, second, third := startAcquire(ctx, p), startAcquire(t.Context(), p), startAcquire(t.Context(), p)
			_, err := first.result()
			assert.True(t, errors.Is(err, errRefused) || cancelToo && errors.Is(err, context.Canceled), "%v", err)
			for _, a := range []*attempt{second, third} {
				c, err := a.result()
				require.NoError(t, err)
				c.Discard()
			}
		})
	}
}

func TestASpikeSharesTheWarmConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(150 * time.Millisecond)}
		p := newPool(t, s.driver(), Options{Primary: 50})
		require.NoError(t, p.Warm(t.Context(), 5))
		start := time.Now()
		require.NoError(t, together(50, func() error {
			return p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error { return take(ctx, 2*time.Millisecond) })
		}))
		assert.Equal(t, 20*time.Millisecond, time.Since(start))
		pass(time.Second)
		assert.Equal(t, 9, s.counts().dials)
	})
}

// outage returns a server whose dials do what down does, while that is set.
func outage(down func(context.Context) error) (*fakeServer, *atomic.Bool) {
	var isDown atomic.Bool
	isDown.Store(true)
	return &fakeServer{onConnect: func(ctx context.Context, _ int) error {
		if isDown.Load() {
			return down(ctx)
		}
		return nil
	}}, &isDown
}

func refuse(context.Context) error { return errRefused }

func TestHungDialsRecoverWithinOneDialTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(hang)
		p := newPool(t, s.driver(), Options{DialTimeout: 7 * time.Second})
		err := nest(t.Context(), p, 1)
		assert.ErrorIs(t, err, ErrTimeout)
		assert.ErrorContains(t, err, "last dial error: no answer within the DialTimeout of 7s")

		time.AfterFunc(time.Second, func() { down.Store(false) })
		start := time.Now()
		assert.NoError(t, together(20, func() error { return nest(WithOwner(t.Context()), p, 2) }))
		assert.LessOrEqual(t, time.Since(start), 8*time.Second)
	})
}

func TestRefusalsReachEveryCallerPromptlyAndBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(refuse)
		p := newPool(t, s.driver(), Options{})
		start := time.Now()
		assert.NoError(t, together(500, func() error {
			for time.Since(start) < time.Minute {
				asked := time.Now()
				if err := nest(t.Context(), p, 1); !errors.Is(err, errRefused) || time.Since(asked) > time.Second {
					return errors.Join(err, ErrTimeout)
				}
			}
			return nil
		}))
		assert.InDelta(t, 100, s.counts().dials, 30)
		down.Store(false)
		assert.NoError(t, nest(t.Context(), p, 1), "a healed server gives no stale error")
	})
}

func TestATimeoutCarriesTheLastDialError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, id int) error {
			if id == 1 {
				return errRefused
			}
			return hang(ctx)
		}}
		p := newPool(t, s.driver(), Options{AcquireTimeout: time.Second})
		assert.ErrorIs(t, nest(t.Context(), p, 1), errRefused)
		err := nest(t.Context(), p, 1)
		assert.ErrorIs(t, err, ErrTimeout)
		assert.ErrorIs(t, err, errRefused)
	})
}

func TestAPanicInABackgroundHookIsAnErrorAndFreesTheSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		explode := func(context.Context, *fakeConn) error { panic("boom") }
		s, down := outage(func(context.Context) error { panic("boom") })
		s.onPing, s.onClose = explode, explode
		p := newPool(t, s.driver(), single())
		assert.ErrorContains(t, nest(t.Context(), p, 1), "panic in Driver.Connect: boom")
		down.Store(false)
		assert.Equal(t, 2, nextID(t.Context(), t, p))
		pass(time.Minute)
		assert.Equal(t, 3, nextID(t.Context(), t, p))
	})
}

func TestWarmReportsABadAddressAndStopsAtTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(refuse)
		p := newPool(t, s.driver(), Options{Primary: 6})
		assert.ErrorIs(t, p.Warm(t.Context(), 3), errRefused)
		assert.Error(t, p.Warm(t.Context(), -1))
		synctest.Wait()
		down.Store(false)
		require.NoError(t, p.Warm(t.Context(), 3))
		assert.Equal(t, 3, p.Stats().Idle)
		require.NoError(t, p.Warm(t.Context(), 100))
		assert.Equal(t, 8, p.Stats().Idle)
	})
}

func TestMinIdleIsKeptThroughUseAgeAndOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(refuse)
		p := newPool(t, s.driver(), Options{MinIdle: 2})
		pass(time.Minute)
		down.Store(false)
		pass(time.Second)
		assert.Equal(t, 2, p.Stats().Idle)
		c := mustAcquire(t.Context(), t, p)
		synctest.Wait()
		assert.Equal(t, 2, p.Stats().Idle)
		c.Release()
		pass(5 * time.Hour)
		assert.Equal(t, 2, p.Stats().Open)
		assert.EqualValues(t, 1, p.Stats().Closes[ReasonUnused])
	})
}
