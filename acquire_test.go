package nestpool

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEndedContextGetsNoConnection(t *testing.T) {
	p := plainPool(t, Options{})
	mustAcquire(t.Context(), t, p).Release()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := p.Acquire(ctx)
	assert.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, 1, p.Stats().Idle)
}

func TestCancelRacingAGrantPassesItOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: []int{}})
		var acquired int64
		for i := range 500 {
			held := mustAcquire(t.Context(), t, p)
			ctx, cancel := context.WithCancel(t.Context())
			racer, next := startAcquire(ctx, p), startAcquire(t.Context(), p)
			go cancel()
			[]func(){held.Release, held.Discard}[i%2]()
			if c, err := racer.result(); err == nil {
				acquired++
				c.Release()
			} else {
				require.ErrorIs(t, err, context.Canceled)
			}
			require.True(t, next.finished())
			require.NoError(t, next.err)
			next.conn.Release()
			acquired += 2
		}
		s := p.Stats()
		assert.Equal(t, acquired, s.Acquires)
		assert.EqualValues(t, 1500, s.Acquires+s.Cancels)
	})
}

func TestEachWaiterTimesOutOnTime(t *testing.T) {
	for _, tc := range []struct{ option, want time.Duration }{
		{0, 30 * time.Second}, {5 * time.Millisecond, 5 * time.Millisecond}, {3 * time.Hour, 3 * time.Hour},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := plainPool(t, Options{Name: "shop", Primary: 1, AcquireTimeout: tc.option})
			ownerHolding(t, p, 1)
			var wg sync.WaitGroup
			for range 7 {
				pass(tc.want / 3)
				wg.Go(func() {
					start := time.Now()
					_, err := p.Acquire(t.Context())
					assert.Equal(t, tc.want, time.Since(start))
					assert.ErrorIs(t, err, ErrTimeout)
					assert.NotErrorIs(t, err, ErrTooDeep)
					assert.ErrorContains(t, err, `"shop"`)
					assert.ErrorContains(t, err, "primary 1/1")
				})
			}
			wg.Wait()
			assert.EqualValues(t, 7, p.Stats().Timeouts)
		})
	}
}

func TestNeverWaitsWithoutLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, AcquireTimeout: Never})
		_, held := ownerHolding(t, p, 1)
		var log grantLog
		log.join(t.Context(), t, p, "patient")
		pass(1000 * time.Hour)
		held[0].Release()
		assert.Len(t, log.order(), 1)
	})
}

func TestDeadlineMatchesTimeoutAndItsCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1})
		ownerHolding(t, p, 1)
		cause := errors.New("out of budget")
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Second, cause)
		defer cancel()
		_, err := p.Acquire(ctx)
		for _, want := range []error{ErrTimeout, context.DeadlineExceeded, cause} {
			assert.ErrorIs(t, err, want)
		}
	})
}

func TestDialOutlivesItsRequester(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error { return take(ctx, 2*time.Second) }}
		p := newPool(t, s.driver(), Options{AcquireTimeout: time.Second})
		_, err := p.Acquire(t.Context())
		require.ErrorIs(t, err, ErrTimeout)
		assert.Equal(t, []int{0, 0, 0}, permitsOut(p))
		pass(time.Second)
		assert.Equal(t, 1, p.Stats().Idle)
	})
}

func TestTryAcquireNeverWaitsAndOpensOneForLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error { return take(ctx, time.Second) }}
		p := newPool(t, s.driver(), Options{})
		start := time.Now()
		for range 5 {
			_, err := p.TryAcquire(t.Context())
			require.ErrorIs(t, err, ErrNoneFree)
		}
		assert.Zero(t, time.Since(start))
		pass(time.Second)
		c, err := p.TryAcquire(t.Context())
		require.NoError(t, err)
		c.Release()
		assert.Equal(t, 1, s.counts().dials)
		assert.Zero(t, p.Stats().Waits)
	})
}

func TestDialContextHasNoOwnerAndCannotAcquireFromItsPool(t *testing.T) {
	type key struct{}
	other := plainPool(t, Options{})
	ctx, _ := ownerHolding(t, other, 1)
	s := new(fakeServer)
	p := newPool(t, s.driver(), Options{})
	s.onConnect = func(dial context.Context, _ int) error {
		assert.Equal(t, "kept", dial.Value(key{}))
		assert.Equal(t, 0, levelSeen(dial, t, other))
		for _, derived := range []context.Context{dial, WithOwner(dial), CopyOwner(dial, ctx), context.WithoutCancel(dial)} {
			_, err := p.Acquire(derived)
			assert.ErrorIs(t, err, errAcquireInHook)
		}
		return nil
	}
	mustAcquire(context.WithValue(ctx, key{}, "kept"), t, p).Release()
}

func TestACycleAllocatesNothing(t *testing.T) {
	for name, tracking := range bothTrackings {
		for kind, ctx := range map[string]context.Context{
			"no token": t.Context(),
			"token":    WithOwner(t.Context()),
			"child":    WithOwner(WithOwner(t.Context())),
			"joint":    WithJointOwner(t.Context()),
			"class":    WithClass(t.Context(), "tenant"),
		} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				p := plainPool(t, Options{Tracking: tracking})
				assert.Zero(t, testing.AllocsPerRun(200, func() {
					outer, _ := p.Acquire(ctx)
					inner, _ := p.Acquire(ctx)
					outer.Release()
					inner.Release()
				}))
				assert.EqualValues(t, 402, p.Stats().Acquires)
			})
		}
	}
}

// The delays are whole milliseconds, so that cancels, grants and closes coincide.
func TestChurnNeverPassesTheCapOrLendsTwice(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := &fakeServer{
					onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id%3)*time.Millisecond) },
					onClose:   func(ctx context.Context, _ *fakeConn) error { return take(ctx, 3*time.Millisecond) },
				}
				p := newPool(t, s.driver(), Options{Primary: 3, Tracking: tracking, StaleTimeout: time.Nanosecond})
				var wg sync.WaitGroup
				for seed := range uint64(20) {
					wg.Go(func() {
						random := rand.New(rand.NewPCG(seed, 0))
						for range 100 {
							churn(WithOwner(t.Context()), t, p, random, 3)
						}
					})
				}
				wg.Wait()
				assert.Equal(t, 5, s.counts().peak)
			})
		})
	}
}

func churn(ctx context.Context, t *testing.T, p *fakePool, random *rand.Rand, depth int) {
	class := []string{"", "a", "b"}[random.IntN(3)]
	limited, cancel := context.WithTimeout(WithClass(ctx, class), time.Duration(1+random.IntN(20))*time.Millisecond)
	defer cancel()
	c, err := p.Acquire(limited)
	assert.NoError(t, p.engine.checkInvariants())
	if err != nil {
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		return
	}
	v := c.Value()
	assert.False(t, v.lent.Swap(true) || v.closed.Load())
	assert.Equal(t, class, v.class)
	time.Sleep(time.Duration(random.IntN(2)) * time.Millisecond)
	if depth > 1 {
		churn(ctx, t, p, random, depth-1)
	}
	v.lent.Store(false)
	[]func(){c.Release, c.Release, c.Discard}[random.IntN(3)]()
}
