package nestpool

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAStaleConnectionIsCheckedEvenRightAfterABurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := newPool(t, s.driver(), Options{})
		burstOfAcquires(t, p)
		pass(2 * time.Second)
		nextID(t.Context(), t, p)
		assert.Equal(t, 1, s.counts().pings)
	})
}

// burstOfAcquires cycles at ten million a second.
func burstOfAcquires(t *testing.T, p *fakePool) {
	t.Helper()
	for range 64 {
		nextID(t.Context(), t, p)
		pass(100 * time.Nanosecond)
	}
}

func TestWaitAfterABurstGetsItsWholeTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := single()
		o.AcquireTimeout = time.Second
		p := plainPool(t, o)
		burstOfAcquires(t, p)
		defer mustAcquire(t.Context(), t, p).Release()
		pass(90 * time.Millisecond)

		start := time.Now()
		_, err := startAcquire(t.Context(), p).result()
		require.ErrorIs(t, err, ErrTimeout)
		assert.GreaterOrEqual(t, time.Since(start), o.AcquireTimeout)
	})
}

// contend has more callers than connections, so that waits and timers are used.
func contend(t *testing.T, p *fakePool) {
	assert.NoError(t, together(4, func() error {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		return p.Do(ctx, func(context.Context, *fakeConn) error { time.Sleep(time.Millisecond); return nil })
	}))
}

func TestAPoolMayBeSharedByTestsInsideAndOutsideBubbles(t *testing.T) {
	p := plainPool(t, single())
	for range 2 {
		synctest.Test(t, func(t *testing.T) {
			contend(t, p)
			defer mustAcquire(t.Context(), t, p).Release()
			start := time.Now()
			_, err := p.Acquire(t.Context())
			assert.ErrorIs(t, err, ErrTimeout)
			assert.InDelta(t, 30, time.Since(start).Seconds(), 0.1)
		})
		contend(t, p)
	}
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestAPoolMayBeUsedInsideAndOutsideABubbleAtOnce(t *testing.T) {
	o := single()
	o.AcquireTimeout, o.AgeTimeout, o.UnusedTimeout, o.StaleTimeout = Never, Never, Never, Never
	p := plainPool(t, o)
	var outside sync.WaitGroup
	defer outside.Wait()
	outside.Go(func() { contend(t, p); contend(t, p) })
	synctest.Test(t, func(t *testing.T) { contend(t, p) })
}

func TestAPoolMadeInABubbleMayOutliveIt(t *testing.T) {
	var p *fakePool
	synctest.Test(t, func(t *testing.T) {
		var err error
		p, err = New(new(fakeServer).driver(), single())
		require.NoError(t, err)
		contend(t, p)
	})
	contend(t, p)
	assert.EqualValues(t, 1, p.Stats().Dials)
	assert.NoError(t, p.Close(t.Context()))
}

func TestAVisitorLeavesNoDialInItsBubble(t *testing.T) {
	s := fakeServer{onConnect: slowDial(time.Hour)}
	p := newPool(t, s.driver(), Options{})
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		assert.ErrorIs(t, nest(ctx, p, 1), ErrTimeout)
	})
	assert.Zero(t, s.counts().live)
}
