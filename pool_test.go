package nestpool

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// single is a pool of exactly one connection.
func single() Options { return Options{Primary: 1, Reserved: []int{}} }

func TestPoolGrowsFromZeroAndReusesTheLatest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var server fakeServer
		p := newPool(t, server.driver(), Options{Min: 2})
		pass(time.Minute)
		assert.Zero(t, server.counts().dials)

		a, b := mustAcquire(t.Context(), t, p), mustAcquire(t.Context(), t, p)
		latest := a.Value()
		b.Release()
		a.Release()
		c := mustAcquire(t.Context(), t, p)
		defer c.Release()
		assert.Same(t, latest, c.Value())
		s := p.Stats()
		assert.Equal(t, []int{2, 1, 1, 2}, []int{s.Open, s.Idle, s.InUse, s.PeakOpen})
		assert.Equal(t, []int64{3, 2}, []int64{s.Acquires, s.Dials})
	})
}

func TestAnEndedLoanIsHarmless(t *testing.T) {
	p := plainPool(t, single())
	old := mustAcquire(t.Context(), t, p)
	old.Release()
	current := mustAcquire(t.Context(), t, p)
	defer current.Release()
	for _, c := range []Conn[*fakeConn]{old, {}} {
		c.Release()
		c.Discard()
		c.EndWork()
		assert.Nil(t, c.Value())
		assert.ErrorIs(t, c.StartWork(), ErrReleased)
	}
	assert.Equal(t, 1, current.Value().id)
	assert.Equal(t, 1, p.Stats().InUse)
}

func TestTimeoutsAndCancelsEndTheWaitOnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		defer mustAcquire(t.Context(), t, p).Release()
		start := time.Now()

		_, err := p.Acquire(t.Context())
		assert.ErrorIs(t, err, ErrTimeout)
		assert.NotErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, 30*time.Second, time.Since(start))

		errLate := errors.New("late")
		short, cancel := context.WithTimeoutCause(t.Context(), time.Second, errLate)
		defer cancel()
		_, err = p.Acquire(short)
		assert.ErrorIs(t, err, ErrTimeout)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorIs(t, err, errLate)

		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		_, err = p.Acquire(ctx)
		assert.Equal(t, context.Canceled, err)

		s := p.Stats()
		assert.Equal(t, []int64{2, 1}, []int64{s.Timeouts, s.Cancels})
		assert.Equal(t, 32*time.Second, s.WaitTime)
	})
}

func TestAcquireTimeoutCanBeOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, AcquireTimeout: Never})
		time.AfterFunc(1000*time.Hour, mustAcquire(t.Context(), t, p).Release)
		mustAcquire(t.Context(), t, p).Release()
	})
}

func TestCancelThatRacesAGrantPassesItOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		for range 300 {
			held := mustAcquire(t.Context(), t, p)
			ctx, cancel := context.WithCancel(WithOwner(t.Context()))
			racer, next := startAcquire(ctx, p), startAcquire(t.Context(), p)
			go cancel()
			held.Release()
			c, _ := racer.result()
			c.Release()
			c, err := next.result()
			require.NoError(t, err)
			c.Release()
		}
		assert.EqualValues(t, 1, p.Stats().Dials)
	})
}

func TestTryAcquireWaitsForNeitherPermitNorDial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := fakeServer{onConnect: func(ctx context.Context, _ int) error { return take(ctx, time.Second) }}
		p := newPool(t, server.driver(), Options{Primary: 1})
		for range 3 {
			_, err := p.TryAcquire(t.Context())
			assert.ErrorIs(t, err, ErrNoneFree)
		}
		pass(time.Minute) // long enough to need a ping too
		c, err := p.TryAcquire(t.Context())
		require.NoError(t, err)
		defer c.Release()
		_, err = p.TryAcquire(t.Context())
		assert.ErrorIs(t, err, ErrNoneFree)
		assert.Equal(t, 1, server.counts().dials)
	})
}

func TestDoDestroysTheConnectionIfItsCallbackDoesNotReturn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		assert.PanicsWithValue(t, "boom", func() {
			_ = p.Do(t.Context(), func(context.Context, *fakeConn) error { panic("boom") })
		})
		go func() { _ = p.Do(t.Context(), func(context.Context, *fakeConn) error { runtime.Goexit(); return nil }) }()
		synctest.Wait()
		assert.Equal(t, errRefused, p.Do(t.Context(), func(context.Context, *fakeConn) error { return errRefused }))
		assert.Equal(t, map[Reason]int64{ReasonDiscarded: 2}, p.Stats().Closes)
	})
}

func TestADialCannotAcquireFromItsOwnPool(t *testing.T) {
	var p *fakePool
	other := plainPool(t, single())
	server := fakeServer{onConnect: func(ctx context.Context, _ int) error {
		mustAcquire(ctx, t, other).Release()
		_, err := p.Acquire(WithOwner(ctx))
		return err
	}}
	p = newPool(t, server.driver(), Options{})
	_, err := p.Acquire(t.Context())
	assert.ErrorContains(t, err, "cannot acquire from its own pool")
}

func TestACycleAllocatesNothing(t *testing.T) {
	for _, tracking := range []Tracking{ByContext, ByGoroutine} {
		p, ctx := plainPool(t, Options{Tracking: tracking}), WithOwner(t.Context())
		assert.Zero(t, testing.AllocsPerRun(1000, func() {
			outer, _ := p.Acquire(ctx)
			inner, _ := p.Acquire(ctx)
			outer.Release()
			inner.Release()
		}))
	}
}
