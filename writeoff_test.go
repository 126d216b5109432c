package nestpool

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAHookThatIgnoresItsTimeLimitIsWrittenOff(t *testing.T) {
	for hook, limit := range map[string]time.Duration{"Connect": 15 * time.Second, "Ping": 3 * time.Second, "Close": 15 * time.Second} {
		t.Run(hook, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				answer := make(chan struct{})
				stall := func(name string, id int) error {
					if name == hook && id == 1 {
						<-answer
					}
					return nil
				}
				s := fakeServer{
					onConnect: func(_ context.Context, id int) error { return stall("Connect", id) },
					onPing:    func(_ context.Context, c *fakeConn) error { return stall("Ping", c.id) },
					onClose:   func(_ context.Context, c *fakeConn) error { return stall("Close", c.id) },
				}
				p := newPool(t, s.driver(), single())
				switch hook {
				case "Ping":
					nextID(t.Context(), t, p)
					pass(2 * time.Second)
				case "Close":
					mustAcquire(t.Context(), t, p).Discard()
				}
				start := time.Now()
				assert.Equal(t, 2, nextID(t.Context(), t, p))
				assert.Equal(t, limit+500*time.Millisecond, time.Since(start))
				assert.EqualValues(t, 1, p.Stats().WriteOffs)
				require.NoError(t, p.Close(t.Context()), "Close does not wait for it")

				close(answer)
				synctest.Wait()
				assert.Zero(t, s.counts().live, "it is closed when the hook returns")
			})
		})
	}
}

func TestNoMoreSlotsAreWrittenOffThanTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answer := make(chan struct{})
		defer close(answer)
		s := fakeServer{onClose: func(context.Context, *fakeConn) error { <-answer; return nil }}
		p := newPool(t, s.driver(), Options{Primary: 2, Reserved: []int{}})
		for range 4 {
			mustAcquire(t.Context(), t, p).Discard()
		}
		_, err := p.Acquire(t.Context())
		require.ErrorIs(t, err, ErrTimeout)
		assert.Equal(t, 4, s.counts().peak)

		answer <- struct{}{}
		assert.Equal(t, 5, nextID(t.Context(), t, p))
		assert.Equal(t, 4, s.counts().peak)
		assert.NoError(t, p.Close(t.Context()), "Close waits for none of them")
	})
}
