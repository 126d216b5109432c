package nestpool

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestPoolGrowsOnlyOnDemand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(fakeServer)
		p := newPool(t, s.driver(), Options{Min: 3})
		pass(time.Minute)
		assert.Zero(t, s.counts().dials)
		for range 10 {
			mustAcquire(t.Context(), t, p).Release()
		}
		assert.Equal(t, 1, s.counts().dials)
	})
}

func TestMostRecentlyUsedIsLentFirst(t *testing.T) {
	p := plainPool(t, Options{})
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
			p := plainPool(t, Options{Tracking: tracking})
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
				p := newPool(t, s.driver(), Options{})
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
		p := newPool(t, s.driver(), Options{Primary: 1})
		ctx, held := ownerHolding(t, p, 1)
		s.onConnect = func(ctx context.Context, _ int) error { return take(ctx, time.Hour) }
		waiters := []*attempt{startAcquire(t.Context(), p), startAcquire(ctx, p)}
		closed := make(chan error, 2)
		for range cap(closed) {
			go func() { closed <- p.Close(t.Context()) }()
		}
		for _, w := range waiters {
			require.True(t, w.finished())
			assert.ErrorIs(t, w.err, ErrClosed)
		}
		assert.Empty(t, closed)
		assert.False(t, held[0].Value().closed.Load())
		held[0].Release()
		assert.NoError(t, errors.Join(<-closed, <-closed))
		assert.Zero(t, s.counts().live)

		_, err := p.TryAcquire(t.Context())
		assert.ErrorIs(t, err, ErrClosed)
		assert.ErrorIs(t, p.Do(t.Context(), nil), ErrClosed)
	})
}

func TestCloseReturnsByItsDeadlineAndSaysWhatIsOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(_ context.Context, id int) error {
			time.Sleep(time.Duration(id-1) * time.Minute)
			return nil
		}}
		p := newPool(t, s.driver(), Options{})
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

func TestStatsDescribeOneMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{
			onConnect: func(ctx context.Context, _ int) error { return take(ctx, time.Second) },
			onClose:   func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Second) },
		}
		p := newPool(t, s.driver(), Options{Name: "shop", Primary: 1})
		ctx, held := ownerHolding(t, p, 2)
		held[0].Discard()
		var log grantLog
		log.join(t.Context(), t, p, "first")
		log.join(ctx, t, p, "nested")

		got := p.Stats()
		assert.Equal(t, "shop", got.Name)
		assert.Equal(t, map[Reason]int64{ReasonDiscarded: 1}, got.Closes)
		assert.Equal(t, []int{3, 1, 0, 1, 1, 1, 2, 2, 1},
			[]int{got.Cap, got.Open, got.Idle, got.InUse, got.Opening, got.Closing, got.PeakOpen, got.Waiting, got.DeepestLevel})
		assert.Equal(t, []int64{2, 4, 3}, []int64{got.Acquires, got.Waits, got.Dials})
		assert.Equal(t, []time.Duration{2 * time.Second, 2 * time.Second}, []time.Duration{got.WaitTime, got.DialTime})
		assert.Equal(t, []PartitionStats{{Size: 1, InUse: 1, Peak: 1, Waiting: 1}, {Size: 1, InUse: 1, Peak: 1}, {Size: 1}}, got.Partitions)

		clear(got.Closes)
		assert.Len(t, p.Stats().Closes, 1, "the caller gets a copy")
		held[1].Release()
		assert.Len(t, log.order(), 2)
	})
}
