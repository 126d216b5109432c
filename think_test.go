package nestpool

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAThinkerLosesItsConnectionButAWorkerDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		aborted := make(chan *fakeConn, 1)
		d := new(fakeServer).driver()
		d.Abort = func(c *fakeConn) { aborted <- c }
		p := newPool(t, d, Options{Primary: 1, ThinkTimeout: time.Minute, AcquireTimeout: Never})
		c := mustAcquire(t.Context(), t, p)
		value, waiter := c.Value(), startAcquire(t.Context(), p)

		require.NoError(t, c.StartWork())
		pass(time.Hour)
		c.EndWork()
		pass(time.Minute - time.Millisecond)
		require.False(t, waiter.finished())
		pass(time.Millisecond)
		require.True(t, waiter.finished())
		defer waiter.conn.Release()

		assert.Same(t, value, <-aborted)
		assert.ErrorIs(t, c.StartWork(), ErrReclaimed)
		assert.False(t, value.closed.Load(), "Close would race with the holder")
		c.Release()
		c.Release()
		synctest.Wait()
		assert.True(t, value.closed.Load())
		assert.Equal(t, 1, p.Stats().InUse)
	})
}

func TestReclaimingNeverRacesWithWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The unguarded write to class is what the race detector watches.
		s := fakeServer{onClose: func(_ context.Context, c *fakeConn) error { c.class = "closed"; return nil }}
		p := newPool(t, s.driver(), Options{ThinkTimeout: time.Second})
		for range 200 {
			c := mustAcquire(t.Context(), t, p)
			time.Sleep(time.Second)
			if err := c.StartWork(); err == nil {
				assert.Empty(t, c.Value().class)
				c.EndWork()
			} else {
				assert.ErrorIs(t, err, ErrReclaimed)
			}
			c.Release()
		}
	})
}

func TestAllOfDoIsWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{ThinkTimeout: time.Second})
		require.NoError(t, p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Minute) }))
		assert.Empty(t, p.Stats().Closes)
	})
}
