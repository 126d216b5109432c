package nestpool

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestABusyClassDoesNotTakeEveryFreedSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onClose: func(ctx context.Context, c *fakeConn) error {
			return take(ctx, 100*time.Millisecond+time.Duration(c.id%7)*time.Millisecond)
		}}
		p := newPool(t, s.driver(), Options{Primary: 8, Reserved: []int{}})
		busy, stop := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for range 7 {
			wg.Go(func() {
				for busy.Err() == nil {
					c, _ := p.Acquire(busy)
					time.Sleep(time.Millisecond)
					c.Discard()
				}
			})
			pass(13 * time.Millisecond)
		}
		pass(time.Second)
		start := time.Now()
		c, err := p.Acquire(WithClass(t.Context(), "quiet"))
		assert.NoError(t, err)
		assert.Less(t, time.Since(start), time.Second)
		c.Release()
		stop()
		wg.Wait()
	})
}

func TestAFailedCheckKeepsItsRequestersPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{
			onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id)*time.Second) },
			onPing:    func(context.Context, *fakeConn) error { time.Sleep(time.Millisecond); return errModelFault },
		}
		p := newPool(t, s.driver(), Options{})
		mustAcquire(t.Context(), t, p).Release()
		pass(time.Minute)
		var log grantLog
		for _, name := range []string{"a", "b", "c"} {
			log.join(t.Context(), t, p, name)
		}
		pass(10 * time.Second)
		assert.Equal(t, []string{"a", "b", "c"}, log.order())
	})
}
