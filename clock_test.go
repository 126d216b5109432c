package nestpool

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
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
			assert.Equal(t, fast, p.engine.clock.fast)
			pass(2 * time.Second)
			nextID(t.Context(), t, p)
			assert.Equal(t, 1, s.counts().pings)
		})
	}
}
