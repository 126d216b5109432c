package nestpool

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRejectedWarmConnectionIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.BeforeLend = func(_ context.Context, c *fakeConn) error {
			if c.id == 1 {
				return errBroken
			}
			return nil
		}
		p := newPool(t, d, Options{})
		require.NoError(t, p.Warm(t.Context(), 1))
		mustAcquire(t.Context(), t, p).Release()
	})
}

func TestStuckHookHoldsUpOnlyItsOwnSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		defer close(stuck)
		s := &fakeServer{onPing: func(context.Context, *fakeConn) error { <-stuck; return nil }}
		p := newPool(t, s.driver(), Options{Primary: 4, Reserved: []int{}})
		require.NoError(t, p.Warm(t.Context(), 1))
		pass(2 * time.Second)
		mustAcquire(t.Context(), t, p).Release() // outwaits the ping
		require.NoError(t, p.Warm(WithClass(t.Context(), "a"), 2))

		c, err := p.Acquire(WithClass(t.Context(), "b"))
		require.NoError(t, err, "three idle connections could have been evicted")
		c.Release()
	})
}

func TestCloseWaitsForAReclaimedConnectionToClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onClose: func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Second) }}
		d := s.driver()
		d.Abort = func(*fakeConn) {}
		p := newPool(t, d, Options{ThinkTimeout: time.Second})
		c := mustAcquire(t.Context(), t, p)
		pass(2 * time.Second)
		c.Release()
		require.NoError(t, p.Close(t.Context()))
		assert.Zero(t, s.counts().live, "Driver.Close is still running")
		pass(time.Minute)
	})
}

func TestDriverCloseFollowsAbort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.Abort = func(c *fakeConn) {
			time.Sleep(time.Second)
			assert.False(t, c.closed.Load(), "closed while Abort was running")
		}
		p := newPool(t, d, Options{ThinkTimeout: time.Second})
		c := mustAcquire(t.Context(), t, p)
		pass(1500 * time.Millisecond)
		c.Release()
		pass(time.Minute)
	})
}

func TestTryAcquireKeepsTheRoomItMadeFromMinIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(fakeServer)
		p := newPool(t, s.driver(), Options{Primary: 2, Reserved: []int{}, MinIdle: 2})
		for range 20 {
			pass(10 * time.Millisecond)
			if c, err := p.TryAcquire(WithClass(t.Context(), "a")); err == nil {
				c.Release()
				return
			}
		}
		t.Errorf("20 tries failed on an unused pool, which dialled %d times", s.counts().dials)
	})
}

func TestMinIdleIsKeptWhileAnotherClassWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error {
			if ClassOf(ctx) == "silent" {
				return take(ctx, time.Hour)
			}
			return nil
		}}
		p := newPool(t, s.driver(), Options{Primary: 8, MinIdle: 2})
		synctest.Wait()
		startAcquire(WithClass(t.Context(), "silent"), p)
		p.Purge()
		pass(10 * time.Second)
		assert.Equal(t, 3, s.counts().live, "two idle connections and the silent dial")
	})
}

func TestTimeoutCarriesADialThatSucceededTooLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer pass(time.Minute) // for the dials that were written off
		s := &fakeServer{onConnect: func(context.Context, int) error { time.Sleep(16 * time.Second); return nil }}
		p := newPool(t, s.driver(), Options{AcquireTimeout: 20 * time.Second})
		_, err := p.Acquire(t.Context())
		assert.ErrorContains(t, err, "DialTimeout")
	})
}

func TestWaiterOnASilentPingTakesAReturnedConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onPing: func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Hour) }}
		p := newPool(t, s.driver(), Options{})
		require.NoError(t, p.Warm(t.Context(), 2))
		held := mustAcquire(t.Context(), t, p)
		pass(2 * time.Second)
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		waiter := startAcquire(ctx, p)
		held.Release()
		c, err := waiter.result()
		require.NoError(t, err, "a sound connection was idle all along")
		c.Release()
	})
}

func TestRefusalReachesALongQueueDespiteAPurgedHolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var down atomic.Bool
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error {
			if !down.Load() {
				return nil
			}
			_ = take(ctx, time.Millisecond)
			return errRefused
		}}
		p := newPool(t, s.driver(), Options{Primary: 4})
		held := mustAcquire(t.Context(), t, p)
		defer held.Release()
		down.Store(true)
		held.Report(errBroken)
		var waiters []*attempt
		for range 200 {
			waiters = append(waiters, startAcquire(t.Context(), p))
		}
		start := time.Now()
		_, err := waiters[len(waiters)-1].result()
		assert.NotErrorIs(t, err, ErrTimeout)
		assert.Less(t, time.Since(start), 2*time.Second)
	})
}

func TestTryAcquireOpensOneAfterEvicting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: []int{}})
		mustAcquire(t.Context(), t, p).Release()
		ctx := WithClass(t.Context(), "other")
		_, err := p.TryAcquire(ctx)
		require.ErrorIs(t, err, ErrNoneFree)
		pass(time.Second)
		c, err := p.TryAcquire(ctx)
		assert.NoError(t, err)
		c.Release()
	})
}
