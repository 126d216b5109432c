package nestpool

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnlyABurstSharesClockReadingsAndOnlyUntilTheNextTick(t *testing.T) {
	for gap, fast := range map[time.Duration]bool{100 * time.Nanosecond: true, 10 * time.Microsecond: false} {
		synctest.Test(t, func(t *testing.T) {
			var s fakeServer
			p := newPool(t, s.driver(), Options{})
			for range 3*batch + 5 {
				time.Sleep(gap)
				nextID(t.Context(), t, p)
			}
			p.engine.change(func() { assert.Equal(t, fast, p.engine.clock.fast) })
			pass(2 * time.Second)
			nextID(t.Context(), t, p)
			assert.Equal(t, 1, s.counts().pings)
		})
	}
}

// burstOfAcquires cycles at ten million a second, so that clock readings are shared.
func burstOfAcquires(t *testing.T, p *fakePool) {
	t.Helper()
	for range 2 * batch {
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
