package nestpool_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestPoolGrowsOnlyOnDemand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(fakeServer)
		p := newPool(t, s.driver(), nestpool.Options{Min: 3})
		pass(time.Minute)
		assert.Zero(t, s.counts().dials)
		for range 10 {
			mustAcquire(t.Context(), t, p).Release()
		}
		assert.Equal(t, 1, s.counts().dials)
	})
}

func TestMostRecentlyUsedIsLentFirst(t *testing.T) {
	p := plainPool(t, nestpool.Options{})
	_, conns := ownerHolding(t, p, 3)
	want := conns[1].Value()
	for _, i := range []int{2, 0, 1} {
		conns[i].Release()
	}
	c := mustAcquire(t.Context(), t, p)
	defer c.Release()
	assert.Same(t, want, c.Value())
}

func TestDoNestsAndReturnsItsCallbacksError(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Tracking: tracking})
			want := errors.New("no such row")
			assert.Same(t, want, p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error {
				assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p))
				return p.Do(ctx, func(inner context.Context, _ *fakeConn) error {
					assert.Equal(t, 2, levelSeenElsewhere(inner, t, p))
					return want
				})
			}))
			assert.Equal(t, 3, p.Stats().Idle, "an error destroys nothing")
		})
	}
}

func TestDoDestroysTheConnectionIfItsCallbackDoesNotReturn(t *testing.T) {
	for name, tc := range map[string]struct {
		leave     func()
		recovered any
	}{"panic": {func() { panic("boom") }, "boom"}, "Goexit": {runtime.Goexit, nil}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := new(fakeServer)
				p := newPool(t, s.driver(), nestpool.Options{})
				go func() {
					defer func() { assert.Equal(t, tc.recovered, recover()) }()
					err := p.Do(t.Context(), func(context.Context, *fakeConn) error { tc.leave(); return nil })
					t.Errorf("Do returned %v", err)
				}()
				synctest.Wait()
				assert.Equal(t, 1, s.counts().closed)
				assert.Equal(t, []int{0, 0, 0}, permitsOut(p))
			})
		})
	}
}

func TestCloseFailsWaitersAtOnceAndWaitsForHolders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(fakeServer)
		p := newPool(t, s.driver(), nestpool.Options{Primary: 1})
		ctx, held := ownerHolding(t, p, 1)
		s.onConnect = func(ctx context.Context, _ int) error { return take(ctx, time.Hour) }
		waiters := []*attempt{startAcquire(t.Context(), p), startAcquire(ctx, p)}
		closed := make(chan error, 2)
		for range cap(closed) {
			go func() { closed <- p.Close(t.Context()) }()
		}
		for _, w := range waiters {
			require.True(t, w.finished())
			assert.ErrorIs(t, w.err, nestpool.ErrClosed)
		}
		assert.Empty(t, closed)
		assert.False(t, held[0].Value().closed.Load())
		held[0].Release()
		assert.NoError(t, errors.Join(<-closed, <-closed))
		assert.Zero(t, s.counts().live)

		_, err := p.TryAcquire(t.Context())
		assert.ErrorIs(t, err, nestpool.ErrClosed)
		assert.ErrorIs(t, p.Do(t.Context(), nil), nestpool.ErrClosed)
	})
}

func TestCloseReturnsByItsDeadlineAndSaysWhatIsOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(_ context.Context, id int) error {
			time.Sleep(time.Duration(id-1) * time.Minute)
			return nil
		}}
		p := newPool(t, s.driver(), nestpool.Options{})
		_, held := ownerHolding(t, p, 1)
		startAcquire(t.Context(), p)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		start := time.Now()
		err := p.Close(ctx)
		assert.Equal(t, time.Second, time.Since(start))
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorContains(t, err, "1 connections still in use and 1 still opening")

		held[0].Release()
		pass(time.Minute)
		assert.Equal(t, 2, s.counts().closed, "latecomers are closed too")
	})
}

func TestCloseWithWaitersAHungDialAndALeak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id-1)*time.Hour) }}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 2})
		leak := mustAcquire(t.Context(), t, p)
		dialing, queued := startAcquire(t.Context(), p), startAcquire(t.Context(), p)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		closed := make(chan error)
		go func() { closed <- p.Close(ctx) }()
		for _, a := range []*attempt{dialing, queued} {
			require.True(t, a.finished())
			assert.ErrorIs(t, a.err, nestpool.ErrClosed)
		}
		err := <-closed
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorContains(t, err, "1 connections still in use and 0 still opening")
		leak.Release()
		synctest.Wait()
		assert.Zero(t, s.counts().live)
	})
}

func TestCloseWaitsForAReclaimedConnectionToClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onClose: func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Second) }}
		d := s.driver()
		d.Abort = func(*fakeConn) {}
		p := newPool(t, d, nestpool.Options{ThinkTimeout: time.Second})
		c := mustAcquire(t.Context(), t, p)
		pass(2 * time.Second)
		c.Release()
		require.NoError(t, p.Close(t.Context()))
		assert.Zero(t, s.counts().live, "Driver.Close is still running")
		pass(time.Minute)
	})
}

func TestEndedContextGetsNoConnection(t *testing.T) {
	p := plainPool(t, nestpool.Options{})
	mustAcquire(t.Context(), t, p).Release()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := p.Acquire(ctx)
	assert.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, 1, p.Stats().Idle)
}

func TestCancelRacingAGrantPassesItOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}})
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
			p := plainPool(t, nestpool.Options{Name: "shop", Primary: 1, AcquireTimeout: tc.option})
			ownerHolding(t, p, 1)
			var wg sync.WaitGroup
			for range 7 {
				pass(tc.want / 3)
				wg.Go(func() {
					start := time.Now()
					_, err := p.Acquire(t.Context())
					assert.Equal(t, tc.want, time.Since(start))
					assert.ErrorIs(t, err, nestpool.ErrTimeout)
					assert.NotErrorIs(t, err, nestpool.ErrTooDeep)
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
		p := plainPool(t, nestpool.Options{Primary: 1, AcquireTimeout: nestpool.Never})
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
		p := plainPool(t, nestpool.Options{Primary: 1})
		ownerHolding(t, p, 1)
		cause := errors.New("out of budget")
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Second, cause)
		defer cancel()
		_, err := p.Acquire(ctx)
		for _, want := range []error{nestpool.ErrTimeout, context.DeadlineExceeded, cause} {
			assert.ErrorIs(t, err, want)
		}
	})
}

func TestTryAcquireNeverWaitsAndOpensOneForLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error { return take(ctx, time.Second) }}
		p := newPool(t, s.driver(), nestpool.Options{})
		start := time.Now()
		for range 5 {
			_, err := p.TryAcquire(t.Context())
			require.ErrorIs(t, err, nestpool.ErrNoneFree)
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

func TestACycleAllocatesNothing(t *testing.T) {
	for name, tracking := range bothTrackings {
		for kind, ctx := range map[string]context.Context{
			"no token": t.Context(),
			"token":    nestpool.WithOwner(t.Context()),
			"child":    nestpool.WithOwner(nestpool.WithOwner(t.Context())),
			"joint":    nestpool.WithJointOwner(t.Context()),
			"class":    nestpool.WithClass(t.Context(), "tenant"),
		} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				p := plainPool(t, nestpool.Options{Tracking: tracking})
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
				p := newPool(t, s.driver(), nestpool.Options{Primary: 3, Tracking: tracking, StaleTimeout: time.Nanosecond})
				var wg sync.WaitGroup
				for seed := range uint64(20) {
					wg.Go(func() {
						random := rand.New(rand.NewPCG(seed, 0))
						for range 100 {
							churn(nestpool.WithOwner(t.Context()), t, p, random, 3)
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
	limited, cancel := context.WithTimeout(nestpool.WithClass(ctx, class), time.Duration(1+random.IntN(20))*time.Millisecond)
	defer cancel()
	c, err := p.Acquire(limited)
	assert.NoError(t, nestpool.CheckInvariants(p))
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

func TestAcquireIdleTakesMoreThanThePrimary(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 1})
	fill(nestpool.WithOwner(t.Context()), t, p, 3)
	conns := p.AcquireIdle(t.Context())
	assert.Len(t, conns, 3)
	assert.Empty(t, p.AcquireIdle(t.Context()))
	for _, c := range conns {
		c.Release()
	}
	assert.Equal(t, 3, p.Stats().Idle)
}

func TestStaleHandleCannotTouchTheNextLoan(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 1})
	stale := mustAcquire(t.Context(), t, p)
	value := stale.Value()
	require.NoError(t, stale.StartWork())
	stale.Release()
	next := mustAcquire(t.Context(), t, p)
	defer next.Release()
	require.NoError(t, next.StartWork())

	stale.EndWork()
	stale.Release()
	stale.Discard()
	assert.Nil(t, stale.Value())
	assert.ErrorIs(t, stale.StartWork(), nestpool.ErrReleased)
	assert.Same(t, value, next.Value())
	assert.True(t, p.Snapshot().Holders[0].Working)
	next.EndWork()
	assert.False(t, p.Snapshot().Holders[0].Working, "the stale handle started no work")
	assert.Equal(t, []int{1, 0, 0}, permitsOut(p))
}

func TestZeroConnIsAnEndedLoan(t *testing.T) {
	var c nestpool.Conn[*fakeConn]
	c.Release()
	c.Discard()
	c.EndWork()
	assert.Nil(t, c.Value())
	assert.ErrorIs(t, c.StartWork(), nestpool.ErrReleased)
}

func TestUnpairedEndWorkKeepsTheLoan(t *testing.T) {
	c := mustAcquire(t.Context(), t, plainPool(t, nestpool.Options{}))
	defer c.Release()
	c.EndWork()
	assert.NotNil(t, c.Value())
}

func TestRacingCopiesEndALoanOnce(t *testing.T) {
	p := plainPool(t, nestpool.Options{})
	ctx, _ := ownerHolding(t, p, 1)
	for range 300 {
		c := mustAcquire(ctx, t, p)
		var wg sync.WaitGroup
		for _, f := range []func(){c.Release, c.Discard, c.Release, c.EndWork, func() { _ = c.StartWork() }, func() { c.Value() }} {
			wg.Go(f)
		}
		wg.Wait()
		require.Nil(t, c.Value())
		require.Equal(t, []int{1, 0, 0}, permitsOut(p))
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
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.GreaterOrEqual(t, time.Since(start), o.AcquireTimeout)
	})
}

// contend has more callers than connections, so that waits and timers are used.
func contend(t *testing.T, p *fakePool) {
	assert.NoError(t, together(4, func() error {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		return p.Do(ctx, func(context.Context, *fakeConn) error { time.Sleep(time.Millisecond); return nil })
	}))
}

func TestAPoolMayBeSharedByTestsInsideAndOutsideBubbles(t *testing.T) {
	p := plainPool(t, single())
	for range 2 {
		var waited time.Duration
		outside := time.Now()
		synctest.Test(t, func(t *testing.T) {
			contend(t, p)
			defer mustAcquire(t.Context(), t, p).Release()
			start := time.Now()
			_, err := p.Acquire(t.Context())
			assert.ErrorIs(t, err, nestpool.ErrTimeout)
			waited = time.Since(start)
		})
		assert.InDelta(t, 30, waited.Seconds(), 0.1+time.Since(outside).Seconds(), "real time counts too")
		contend(t, p)
	}
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestAPoolMayBeUsedInsideAndOutsideABubbleAtOnce(t *testing.T) {
	o := single()
	o.AcquireTimeout, o.AgeTimeout, o.UnusedTimeout, o.StaleTimeout = nestpool.Never, nestpool.Never, nestpool.Never, nestpool.Never
	p := plainPool(t, o)
	var outside sync.WaitGroup
	defer outside.Wait()
	outside.Go(func() { contend(t, p); contend(t, p) })
	synctest.Test(t, func(t *testing.T) { contend(t, p) })
}

func TestAPoolMadeInABubbleMayOutliveIt(t *testing.T) {
	var p *fakePool
	synctest.Test(t, func(t *testing.T) {
		var err error
		p, err = nestpool.New(new(fakeServer).driver(), single())
		require.NoError(t, err)
		contend(t, p)
	})
	contend(t, p)
	assert.EqualValues(t, 1, p.Stats().Dials)
	assert.NoError(t, p.Close(t.Context()))
}

func TestAVisitorLeavesNoDialInItsBubble(t *testing.T) {
	s := fakeServer{onConnect: slowDial(time.Hour)}
	p := newPool(t, s.driver(), nestpool.Options{})
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrTimeout)
	})
	assert.Zero(t, s.counts().live)
}

func TestACancelledGrantLeavesNoTrace(t *testing.T) {
	// On one processor the waiter cannot run between the grant and the cancel.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	for _, next := range []string{"holder", "leaver"} {
		t.Run("the "+next+" comes next", func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cancelled := 0
				for range 10 {
					p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, MaxUses: 2})
					owners := map[string]context.Context{"holder": nestpool.WithOwner(t.Context()), "leaver": nestpool.WithOwner(t.Context())}
					held := mustAcquire(owners["holder"], t, p)
					ctx, cancel := context.WithCancel(owners["leaver"])
					waiter := startAcquire(ctx, p)
					held.Release()
					cancel()
					if c, err := waiter.result(); err == nil {
						c.Release() // it was preempted after all
						continue
					}
					cancelled++
					assert.EqualValues(t, 1, p.Stats().Acquires)

					c := mustAcquire(owners[next], t, p)
					assert.Equal(t, 1, c.Value().id, "it has one use left")
					assert.Equal(t, next == "holder", c.Resumed())
					c.Release()
					assert.Equal(t, 2, nextID(t.Context(), t, p), "and no more")
				}
				assert.Positive(t, cancelled)
			})
		})
	}
}

func TestAHookThatAcquiresIsRefusedThoughAConnectionIsIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var fromHook context.Context
		p := newPool(t, (&fakeServer{onConnect: func(ctx context.Context, _ int) error {
			fromHook = context.WithoutCancel(ctx)
			return nil
		}}).driver(), nestpool.Options{})
		mustAcquire(t.Context(), t, p).Release()
		_, err := p.Acquire(fromHook)
		assert.ErrorContains(t, err, "hook")
	})
}

func TestASecondReleaseSetsNoAlarmInAClosedPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{})
		c := mustAcquire(t.Context(), t, p)
		c.Release()
		require.NoError(t, p.Close(t.Context()))
		require.Equal(t, nestpool.Forever, nestpool.WakeAt(p))
		c.Release()
		assert.Equal(t, nestpool.Forever, nestpool.WakeAt(p))
	})
}

// A finalizer that releases as a safety net runs outside any bubble.
func TestASecondReleaseFromOutsideABubbleLeavesItsPoolInFakeTime(t *testing.T) {
	ended, done := make(chan func()), make(chan struct{})
	go func() {
		defer close(done)
		(<-ended)()
		time.Sleep(300 * time.Millisecond)
	}()
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{UnusedTimeout: 50 * time.Millisecond})
		c := mustAcquire(t.Context(), t, p)
		c.Release()
		ended <- c.Release
		<-done // no time passes in the bubble
		assert.Equal(t, 1, p.Stats().Idle)
	})
}
