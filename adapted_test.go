package nestpool_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

type fakeExtras = adapter.Extras[*fakeConn, nestpool.Conn[*fakeConn]]

func TestARequestThatAsksTwiceIsTooDeepOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		x := &fakeExtras{}
		o := nestpool.Options{Primary: 4, Reserved: []int{1}}
		adapter.Attach(&o, x)
		p := plainPool(t, o)
		ctx, _ := ownerHolding(t, p, 2)
		_, err := x.Pool.Borrow(ctx, adapter.IfIdle)
		require.ErrorIs(t, err, nestpool.ErrNoneFree)
		mustAcquire(ctx, t, p).Release()
		assert.EqualValues(t, 1, p.Stats().TooDeep)
	})
}

func TestOthersProgressDoesNotProlongAStrictWaitForALeavingLoan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		x := &fakeExtras{Settings: adapter.Settings{Patient: true}, IsLeaving: func(c *fakeConn) bool { return c.id == 2 }}
		o := nestpool.Options{Primary: 3, Reserved: []int{1}, Strict: true}
		adapter.Attach(&o, x)
		p := plainPool(t, o)
		ctx, _ := ownerHolding(t, p, 2)
		var stop atomic.Bool
		var wg sync.WaitGroup
		for range 2 {
			wg.Go(func() {
				for !stop.Load() {
					c, _ := p.Acquire(nestpool.WithOwner(t.Context()))
					time.Sleep(time.Second)
					c.Release()
				}
			})
		}
		a := startAcquire(ctx, p)
		pass(10 * time.Minute)
		assert.True(t, a.finished(), "still waiting after ten minutes")
		stop.Store(true)
		wg.Wait()
		_, err := a.result()
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
	})
}

func TestARequestBesideALeavingLoanIsNotTooDeepWhenItsDialTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		x := &fakeExtras{IsLeaving: func(c *fakeConn) bool { return c.id == 2 }}
		o := nestpool.Options{Primary: 4, Reserved: []int{1}, AcquireTimeout: time.Second, Logger: log.logger()}
		adapter.Attach(&o, x)
		s := fakeServer{onConnect: func(ctx context.Context, id int) error {
			if id > 2 {
				return hang(ctx)
			}
			return nil
		}}
		p := newPool(t, s.driver(), o)
		ctx, held := ownerHolding(t, p, 2)
		a := startAcquire(ctx, p)
		held[1].Discard()
		_, err := a.result()
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		synctest.Wait()
		assert.Zero(t, p.Stats().TooDeep)
		assert.Empty(t, log.with("deep"))
	})
}

func TestAWaiterThatItsClassHoldsBackLeavesOthersTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, MaxWaiting: 3, Tracking: nestpool.ByContext,
			Classes: map[string]nestpool.ClassOptions{"a": {Max: 1}}})
		_, u := p.BeginUnit(t.Context(), 0) // from now on every waiter's owner is watched
		u.End()
		ctx, cancel := context.WithCancel(t.Context())
		first := mustAcquire(nestpool.WithOwner(ctx), t, p)
		a := nestpool.WithClass(ctx, "a")
		x := nestpool.WithOwner(a)
		all := []*attempt{startAcquire(x, p), startAcquire(nestpool.WithOwner(a), p), startAcquire(x, p)}
		first.Release()
		require.True(t, all[0].finished())
		for range 3 {
			all = append(all, startAcquire(nestpool.WithOwner(ctx), p))
		}
		assert.Zero(t, p.Stats().QueueFull)
		cancel()
		for _, q := range all {
			c, _ := q.result()
			c.Release()
		}
	})
}
