package nestpool

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAShrunkPoolDrainsAndKeepsTheGuarantee(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := newPool(t, s.driver(), Options{Primary: 10, Reserved: []int{3, 2}, Strict: true})
		time.AfterFunc(10*time.Microsecond, func() {
			assert.NoError(t, p.Resize(1, []int{1, 1}))
			assert.Greater(t, p.Stats().InUse, 10)
		})
		require.NoError(t, together(200, func() error { return nest(WithOwner(t.Context()), p, 3) }))
		synctest.Wait()
		assert.Equal(t, 3, p.Stats().Cap)
		assert.Equal(t, 3, s.counts().live)
	})
}

func TestGrowingServesWaitersAndAddsDepth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		ctx := WithOwner(t.Context())
		defer mustAcquire(ctx, t, p).Release()
		first, nested := startAcquire(t.Context(), p), startAcquire(ctx, p)
		require.NoError(t, p.Resize(1, []int{1}))
		require.True(t, nested.finished())
		require.False(t, first.finished())
		defer nested.conn.Release()
		require.NoError(t, p.Resize(2, []int{1}))
		require.True(t, first.finished())
		first.conn.Release()
		assert.ErrorContains(t, p.Resize(1, []int{0}), "Reserved[0]")
		assert.Equal(t, 3, p.Stats().Cap)
	})
}

func TestMaxWaitingRefusesOnlyFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: []int{1}, MaxWaiting: 1})
		ctx := WithOwner(t.Context())
		outer, inner := mustAcquire(ctx, t, p), mustAcquire(WithOwner(ctx), t, p)
		var log grantLog
		log.join(t.Context(), t, p, "first")
		assert.ErrorIs(t, nest(t.Context(), p, 1), ErrQueueFull)
		log.join(WithOwner(ctx), t, p, "nested")
		log.join(WithOwner(ctx), t, p, "nested")
		inner.Release()
		synctest.Wait()
		outer.Release()
		assert.Equal(t, []string{"nested", "nested", "first"}, log.order())
		assert.EqualValues(t, 1, p.Stats().QueueFull)
	})
}

func TestTimeoutsCanBeChangedForOpenConnections(t *testing.T) {
	for reason, set := range map[Reason]func(*fakePool, time.Duration){
		ReasonAged:   (*fakePool).SetAgeTimeout,
		ReasonUnused: (*fakePool).SetUnusedTimeout,
	} {
		synctest.Test(t, func(t *testing.T) {
			p := plainPool(t, Options{AgeTimeout: Never, UnusedTimeout: Never})
			fill(t.Context(), t, p, 2)
			pass(time.Hour)
			set(p, time.Minute)
			pass(time.Second)
			assert.Equal(t, map[Reason]int64{reason: 2}, p.Stats().Closes)
		})
	}
}

func TestAcquireIdleTakesMoreThanThePrimary(t *testing.T) {
	p := plainPool(t, Options{Primary: 1})
	fill(WithOwner(t.Context()), t, p, 3)
	conns := p.AcquireIdle(t.Context())
	assert.Len(t, conns, 3)
	assert.Empty(t, p.AcquireIdle(t.Context()))
	for _, c := range conns {
		c.Release()
	}
	assert.Equal(t, 3, p.Stats().Idle)
}
