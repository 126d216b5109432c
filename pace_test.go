package nestpool_test

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// finishedInASecond runs 50 callers of work on 9+1 connections.
func finishedInASecond(t *testing.T, work func(ctx context.Context, p *fakePool, caller int) error) (finished int64) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 9, Reserved: []int{1}})
		var count atomic.Int64
		var callers sync.WaitGroup
		end := time.Now().Add(time.Second)
		for caller := range 50 {
			callers.Go(func() {
				for assert.NoError(t, work(t.Context(), p, caller)) && time.Now().Before(end) {
					count.Add(1)
				}
			})
		}
		callers.Wait()
		finished = count.Load()
	})
	return finished
}

func holdFor(d time.Duration) func(context.Context, *fakeConn) error {
	return func(context.Context, *fakeConn) error { time.Sleep(d); return nil }
}

func nestAfter(before, inner time.Duration) func(context.Context, *fakePool, int) error {
	return func(ctx context.Context, p *fakePool, caller int) error {
		return p.Do(ctx, func(ctx context.Context, _ *fakeConn) error {
			time.Sleep(before + time.Duration(caller)*time.Microsecond)
			defer time.Sleep(50 * time.Microsecond)
			return p.Do(ctx, holdFor(inner+time.Duration(caller)*10*time.Microsecond))
		})
	}
}

func TestSlowNestedWorkUsesAllConnectionsInPairs(t *testing.T) {
	const fivePairs = 5 * int64(time.Second/(4425*time.Microsecond))
	assert.Greater(t, finishedInASecond(t, nestAfter(100*time.Microsecond, 4*time.Millisecond)), fivePairs*97/100)
}

func TestPermitsThatAreKeptInVainCostLittle(t *testing.T) {
	// Each takes 20 ms on one connection and 5 ms on two, so no kept permit is claimed in time.
	const withoutKeeping = 246
	assert.Greater(t, finishedInASecond(t, nestAfter(20*time.Millisecond, 5*time.Millisecond)), int64(withoutKeeping*97/100))
}

// pacingPool has two primary permits, and has seen enough nested requests wait to keep one.
func pacingPool(t *testing.T, o nestpool.Options) *fakePool {
	o.Primary, o.Reserved = 2, []int{1}
	p := plainPool(t, o)
	ctx := nestpool.WithOwner(t.Context())
	for range 3 {
		defer mustAcquire(ctx, t, p).Release()
	}
	for range 32 {
		brief, cancel := context.WithTimeout(ctx, time.Millisecond)
		_, err := p.Acquire(brief)
		cancel()
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}
	return p
}

func TestALoopOfSlowNestedLoansDoesNotStarveAFirstRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := pacingPool(t, nestpool.Options{})
		ctx, held := ownerHolding(t, p, 2)
		first, inner, passes := startAcquire(t.Context(), p), held[1], -1
		for ; !first.finished() && passes < 100; passes++ {
			pass(2 * time.Millisecond)
			inner.Release()
			inner = mustAcquire(ctx, t, p)
		}
		assert.Equal(t, nestpool.MaxPassOvers, passes)
		inner.Release()
		c, err := first.result()
		require.NoError(t, err)
		c.Release()
	})
}

func TestAVisitorKeepsNoPermitSinceItCannotSetTheAlarm(t *testing.T) {
	p := pacingPool(t, nestpool.Options{})
	_, held := ownerHolding(t, p, 2)
	done := make(chan error)
	go func() { done <- p.Do(t.Context(), holdFor(0)) }()
	for p.Stats().Waiting == 0 {
		runtime.Gosched()
	}
	synctest.Test(t, func(t *testing.T) {
		p.Stats() // the pool counts a bubble's time from its first call
		time.Sleep(2 * time.Millisecond)
		held[1].Release()
		assert.Zero(t, p.Stats().Waiting)
	})
	assert.NoError(t, <-done)
}
