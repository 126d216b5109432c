package nestpool

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestASnapshotListsHoldersWaitersAndNestings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, ctx := plainPool(t, Options{Primary: 1, TrackCallers: true}), WithOwner(t.Context())
		outer := nextLine()
		held, _ := p.Acquire(ctx)
		defer held.Release()
		var inner string
		for range 3 {
			inner = nextLine()
			c, _ := p.Acquire(ctx)
			pass(time.Second)
			c.Release()
		}
		waiting, leave := context.WithCancel(WithClass(t.Context(), "a"))
		for range 150 {
			startAcquire(waiting, p)
			pass(time.Millisecond)
		}

		s := p.Snapshot()
		leave()
		synctest.Wait()
		assert.Equal(t, []Nesting{{outer, inner, 3}}, s.Nestings)
		assert.Equal(t, []Holder{{Conn: 1, Held: 3150 * time.Millisecond, Site: outer}}, s.Holders)
		require.Len(t, s.Waiters, 100)
		assert.Equal(t, []any{"a", 150 * time.Millisecond}, []any{s.Waiters[0].Class, s.Waiters[0].Waited})
		assert.Equal(t, []time.Duration{150 * time.Millisecond, 3 * time.Second}, []time.Duration{s.Stats.OldestWaiter, s.Stats.HoldTime})
		assert.EqualValues(t, 150, s.Stats.Ownerless)
	})
}

func TestHooksSeeEachAcquireAndReleaseWithExactTimes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p *fakePool
		var events []any
		s := fakeServer{onConnect: slowDial(time.Second)}
		p = newPool(t, s.driver(), Options{
			Primary:      1,
			OnAcquire:    func(e AcquireEvent) { p.Stats(); events = append(events, e) },
			OnRelease:    func(e ReleaseEvent) { p.Stats(); events = append(events, e) },
			OnTransition: func(Transition) { panic("must not strand the connection") },
		})
		ctx := WithOwner(WithClass(t.Context(), "a"))
		outer, inner := mustAcquire(ctx, t, p), mustAcquire(ctx, t, p)
		_, err := p.TryAcquire(t.Context())
		pass(time.Microsecond)
		inner.Discard()
		outer.Release()
		assert.Equal(t, []any{
			AcquireEvent{Class: "a", Waited: time.Second},
			AcquireEvent{Class: "a", Level: 1, Waited: time.Second},
			AcquireEvent{Err: err},
			ReleaseEvent{"a", 1, time.Microsecond},
			ReleaseEvent{"a", 0, time.Second + time.Microsecond},
		}, events)
	})
}
