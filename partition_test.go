package nestpool_test

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// fillReserveBelow takes the one permit of a reserved partition for a child of parent.
func fillReserveBelow(parent context.Context, t *testing.T, p *fakePool) {
	t.Helper()
	t.Cleanup(mustAcquire(nestpool.WithOwner(parent), t, p).Release)
}

func TestReserveIsTouchedOnlyWhenThePrimaryIsFull(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 2})
	ctx, _ := ownerHolding(t, p, 2)
	assert.Equal(t, []int{2, 0, 0}, permitsOut(p))
	_, err := p.TryAcquire(t.Context())
	require.ErrorIs(t, err, nestpool.ErrNoneFree, "a first request may not use the reserve")
	defer mustAcquire(ctx, t, p).Release()
	assert.Equal(t, []int{2, 1, 0}, permitsOut(p))
}

func TestReleaseGivesBackTheTopPermit(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 1})
	_, conns := ownerHolding(t, p, 3)
	conns[0].Release()
	assert.Equal(t, []int{1, 1, 0}, permitsOut(p))
	conns[1].Release()
	assert.Equal(t, []int{1, 0, 0}, permitsOut(p))
}

func TestDeepestGoesFirstThenFirstCome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 4})
		shallow, _ := ownerHolding(t, p, 1)
		deep, _ := ownerHolding(t, p, 2)
		_, last := ownerHolding(t, p, 1)
		fillReserveBelow(shallow, t, p)
		fillReserveBelow(deep, t, p)

		var log grantLog
		for _, round := range []string{"a", "b"} {
			log.join(t.Context(), t, p, "0"+round)
			log.join(nestpool.WithOwner(shallow), t, p, "1"+round)
			log.join(nestpool.WithOwner(deep), t, p, "2"+round)
		}
		last[0].Release()
		assert.Equal(t, []string{"2a", "2b", "1a", "1b", "0a", "0b"}, log.order())
	})
}

func TestWaitersKeepTheirPlaceWhenTheirLevelFalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}})
		parent, held := ownerHolding(t, p, 1)
		other, _ := ownerHolding(t, p, 1)
		fillReserveBelow(other, t, p)

		var log grantLog
		want := strings.Split("abcdefghi", "")
		for i, name := range want {
			log.join([]context.Context{t.Context(), nestpool.WithOwner(parent), parent}[i%3], t, p, name)
		}
		held[0].Release()
		assert.Equal(t, want, log.order())
	})
}

func TestWaitersMoveUpWhenTheirParentAcquires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{1}})
		_, held := ownerHolding(t, p, 1)
		parent := nestpool.WithOwner(t.Context())
		own := startAcquire(parent, p)
		var log grantLog
		log.join(t.Context(), t, p, "stranger")
		log.join(nestpool.WithOwner(parent), t, p, "a")
		log.join(nestpool.WithOwner(nestpool.WithOwner(parent)), t, p, "b")

		held[0].Release()
		assert.Equal(t, []string{"a", "b"}, log.order())
		c, err := own.result()
		require.NoError(t, err)
		c.Release()
		assert.Equal(t, []string{"a", "b", "stranger"}, log.order())
	})
}

func TestPassOverIsBoundedAtEveryLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 4})
		shallow, _ := ownerHolding(t, p, 1)
		deep, _ := ownerHolding(t, p, 2)
		_, last := ownerHolding(t, p, 1)
		fillReserveBelow(shallow, t, p)
		fillReserveBelow(deep, t, p)

		var log grantLog
		log.join(t.Context(), t, p, "first")
		log.join(nestpool.WithOwner(shallow), t, p, "second")
		for range 10 * nestpool.MaxPassOvers {
			log.join(nestpool.WithOwner(deep), t, p, "third")
		}
		last[0].Release()
		for _, name := range []string{"first", "second"} {
			assert.InDelta(t, nestpool.MaxPassOvers, slices.Index(log.order(), name), 1, name)
		}
	})
}

func TestStrictRefusesTooDeepAtOnce(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 9, Reserved: []int{1}, Strict: true})
	ctx, _ := ownerHolding(t, p, 2)
	for _, acquire := range []func(context.Context) (nestpool.Conn[*fakeConn], error){p.Acquire, p.TryAcquire} {
		_, err := acquire(ctx)
		require.ErrorIs(t, err, nestpool.ErrTooDeep)
		require.NotErrorIs(t, err, nestpool.ErrTimeout)
		var e *nestpool.Error
		require.ErrorAs(t, err, &e)
		assert.Equal(t, 2, e.Level)
		assert.Contains(t, e.Error(), "Options.Reserved")
	}
	assert.EqualValues(t, 2, p.Stats().TooDeep)
}

func TestStrictRefusesAWaiterThatBecomesTooDeep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, Strict: true})
		_, held := ownerHolding(t, p, 1)
		ctx := nestpool.WithOwner(t.Context())
		first, second := startAcquire(ctx, p), startAcquire(ctx, p)
		held[0].Release()
		require.True(t, first.finished() && second.finished())
		defer first.conn.Release()
		assert.NoError(t, first.err)
		assert.ErrorIs(t, second.err, nestpool.ErrTooDeep)
	})
}

func TestTooDeepTakesAnyPermitAndIsCountedAndLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{2}, Logger: log.logger()})
		ownerHolding(t, p, 4)
		assert.Equal(t, []int{2, 2}, permitsOut(p))
		assert.EqualValues(t, 2, p.Stats().TooDeep)
		synctest.Wait()
		assert.Len(t, log.with("too deep"), 1)
	})
}

func TestTooDeepWaitsItsTurnWithFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 4, Reserved: []int{1}})
		nested, _ := ownerHolding(t, p, 1)
		tooDeep, _ := ownerHolding(t, p, 2)
		_, last := ownerHolding(t, p, 1)
		fillReserveBelow(nested, t, p)

		var log grantLog
		log.join(t.Context(), t, p, "a")
		log.join(tooDeep, t, p, "b")
		log.join(t.Context(), t, p, "c")
		log.join(nested, t, p, "nested")
		last[0].Release()
		assert.Equal(t, []string{"nested", "a", "b", "c"}, log.order())
	})
}

func TestTooDeepTimeoutMatchesBothErrors(t *testing.T) {
	for name, deadline := range map[string]time.Duration{"deadline": time.Second, "AcquireTimeout": time.Hour} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := plainPool(t, nestpool.Options{Primary: 1})
				ctx, _ := ownerHolding(t, p, 3)
				ctx, cancel := context.WithTimeout(ctx, deadline)
				defer cancel()
				_, err := p.Acquire(ctx)
				assert.ErrorIs(t, err, nestpool.ErrTimeout)
				assert.ErrorIs(t, err, nestpool.ErrTooDeep)
				assert.EqualValues(t, 1, p.Stats().TooDeep)
			})
		})
	}
}

// Every grant changes the token's level, and costs one move for each party.
func TestFanOutUnderOneTokenMovesAsOne(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const n = 3000
				p := plainPool(t, nestpool.Options{Primary: 1, Tracking: tracking})
				held := mustAcquire(nestpool.WithoutOwner(t.Context()), t, p)
				ctx := nestpool.WithJointOwner(t.Context())
				var wg sync.WaitGroup
				for range n {
					wg.Go(func() {
						c, err := p.Acquire(ctx)
						assert.NoError(t, err)
						c.Release()
					})
				}
				synctest.Wait()
				assert.Equal(t, 1, nestpool.Groups(p))
				held.Release()
				wg.Wait()
				assert.EqualValues(t, n+1, p.Stats().Acquires)
			})
		})
	}
}

func TestANewcomerDoesNotInheritPassOvers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}})
		nested, _ := ownerHolding(t, p, 1)
		held := mustAcquire(t.Context(), t, p)
		fillReserveBelow(nested, t, p)
		ctx, cancel := context.WithCancel(t.Context())
		startAcquire(ctx, p)
		for range nestpool.MaxPassOvers {
			next := startAcquire(nestpool.WithOwner(nested), p)
			held.Release()
			held, _ = next.result()
		}
		cancel()
		pass(time.Hour)

		var log grantLog
		log.join(nested, t, p, "nested")
		log.join(t.Context(), t, p, "first")
		held.Release()
		assert.Equal(t, []string{"nested", "first"}, log.order())
	})
}

func TestMaxWaitingRefusesOnlyFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{1}, MaxWaiting: 1})
		ctx := nestpool.WithOwner(t.Context())
		outer, inner := mustAcquire(ctx, t, p), mustAcquire(nestpool.WithOwner(ctx), t, p)
		var log grantLog
		log.join(t.Context(), t, p, "first")
		assert.ErrorIs(t, nest(t.Context(), p, 1), nestpool.ErrQueueFull)
		log.join(nestpool.WithOwner(ctx), t, p, "nested")
		log.join(nestpool.WithOwner(ctx), t, p, "nested")
		inner.Release()
		synctest.Wait()
		outer.Release()
		assert.Equal(t, []string{"nested", "nested", "first"}, log.order())
		assert.EqualValues(t, 1, p.Stats().QueueFull)
	})
}

func TestAConnectionServesOnlyTheLevelThatItWasOpenedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		connect := d.Connect
		d.Connect = func(ctx context.Context) (*fakeConn, error) {
			c, err := connect(ctx)
			c.id = nestpool.RouteOf(ctx)
			return c, err
		}
		p := newPool(t, d, nestpool.Options{Primary: 3, Reserved: []int{2}, RouteByLevel: true})
		assert.NoError(t, together(50, func() error {
			ctx := nestpool.WithOwner(t.Context())
			return holding(ctx, p, func() error {
				assert.Equal(t, 1, nextID(ctx, t, p))
				return nil
			})
		}))
		assert.LessOrEqual(t, p.Stats().Dials, int64(5), "routes do not trade connections")

		ctx := nestpool.WithOwner(t.Context())
		outer, inner := mustAcquire(ctx, t, p), mustAcquire(ctx, t, p)
		defer inner.Release()
		assert.Equal(t, 0, outer.Value().id)
		outer.Release()
		assert.Equal(t, []int{0, 1}, permitsOut(p))
		assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrTooDeep)
		require.ErrorContains(t, p.Resize(3, []int{1, 1}), "RouteByLevel")
	})
}

func TestANestedTryOpensAConnectionForItsOwnRoute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}, RouteByLevel: true})
		require.NoError(t, p.Warm(t.Context(), 3))
		ctx := nestpool.WithOwner(t.Context())
		defer mustAcquire(ctx, t, p).Release()
		for range 10 {
			if c, err := p.TryAcquire(ctx); err == nil {
				c.Release()
				return
			}
			pass(time.Second)
		}
		t.Errorf("no try succeeded, after %d dials", p.Stats().Dials)
	})
}

func TestBorrowingIdleConnectionsLeavesOtherRoutesTheirPermits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}, RouteByLevel: true})
		require.NoError(t, p.Warm(t.Context(), 3))
		ctx := nestpool.WithOwner(t.Context())
		defer mustAcquire(ctx, t, p).Release()
		for _, c := range p.AcquireIdle(t.Context()) {
			defer c.Release()
		}
		assert.Equal(t, []int{2, 0}, permitsOut(p))
		assert.NoError(t, nest(ctx, p, 1))
	})
}
