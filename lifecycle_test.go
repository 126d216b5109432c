package nestpool

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// stateTable is every transition that may happen, with its reasons.
var stateTable = map[[2]State][]Reason{
	{DoesNotExist, InUse}:      {ReasonAcquired},
	{DoesNotExist, InFreePool}: {ReasonSpare},
	{InFreePool, InUse}:        {ReasonAcquired},
	{InUse, InUse}:             {ReasonShared},
	{InUse, InFreePool}:        {ReasonReleased},
	{InUse, DoesNotExist}: {
		ReasonDiscarded, ReasonFatal, ReasonPurged, ReasonCheckFailed, ReasonAged, ReasonWornOut,
		ReasonReclaimed, ReasonHijacked, ReasonShrunk, ReasonClosed,
	},
	{InFreePool, DoesNotExist}: {
		ReasonPurged, ReasonCheckFailed, ReasonAged, ReasonUnused, ReasonEvicted, ReasonSurplus, ReasonShrunk, ReasonClosed,
	},
}

// A journal collects the kinds of transition that pools make.
type journal struct {
	mu   sync.Mutex
	seen map[Transition]bool
}

func (j *journal) record(tr Transition) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.seen == nil {
		j.seen = map[Transition]bool{}
	}
	j.seen[Transition{From: tr.From, To: tr.To, Reason: tr.Reason}] = true
}

func allowedTransitions() map[Transition]bool {
	allowed := map[Transition]bool{}
	for states, reasons := range stateTable {
		for _, why := range reasons {
			allowed[Transition{From: states[0], To: states[1], Reason: why}] = true
		}
	}
	return allowed
}

func TestEveryTransitionInTheTableOccursAndNoOther(t *testing.T) {
	var j journal
	type pool = *fakePool
	ctx := context.Background()
	for _, scenario := range []struct {
		options Options
		run     func(*testing.T, pool)
	}{
		{Options{}, func(t *testing.T, p pool) { require.NoError(t, p.Warm(ctx, 2)); pass(31 * time.Minute) }},
		{Options{Min: 1}, func(t *testing.T, p pool) { fill(ctx, t, p, 1); pass(2 * time.Hour) }},
		{Options{}, func(t *testing.T, p pool) { defer mustAcquire(ctx, t, p).Release(); pass(2 * time.Hour) }},
		{Options{}, func(t *testing.T, p pool) { fill(ctx, t, p, 1); pass(time.Minute); fill(ctx, t, p, 1) }},
		{Options{}, func(t *testing.T, p pool) { p.SetMaxIdle(1); fill(ctx, t, p, 2); synctest.Wait() }},
		{Options{}, func(t *testing.T, p pool) { ctx, unit := p.BeginUnit(ctx, 0); fill(ctx, t, p, 2); unit.End() }},
		{Options{MaxUses: 1}, func(t *testing.T, p pool) { fill(ctx, t, p, 1) }},
		{Options{}, func(t *testing.T, p pool) { mustAcquire(ctx, t, p).Discard(); mustAcquire(ctx, t, p).Hijack() }},
		{Options{}, func(t *testing.T, p pool) { fill(WithClass(ctx, "refused"), t, p, 1); synctest.Wait() }},
		{Options{ThinkTimeout: time.Second}, func(t *testing.T, p pool) { mustAcquire(ctx, t, p); pass(time.Minute) }},
		{single(), func(t *testing.T, p pool) {
			fill(ctx, t, p, 1)
			synctest.Wait()
			fill(WithClass(ctx, "other"), t, p, 1)
		}},
		{Options{}, func(t *testing.T, p pool) {
			require.NoError(t, p.Warm(ctx, 3))
			defer mustAcquire(ctx, t, p).Release()
			_ = p.Do(ctx, func(context.Context, *fakeConn) error { return errBroken })
		}},
		{Options{}, func(t *testing.T, p pool) {
			require.NoError(t, p.Warm(ctx, 3))
			defer mustAcquire(ctx, t, p).Release()
			defer mustAcquire(ctx, t, p).Release()
			require.NoError(t, p.Resize(1, []int{}))
		}},
		{Options{}, func(t *testing.T, p pool) {
			require.NoError(t, p.Warm(ctx, 2))
			time.AfterFunc(time.Second, mustAcquire(ctx, t, p).Release)
			require.NoError(t, p.Close(ctx))
		}},
	} {
		synctest.Test(t, func(t *testing.T) {
			d := (&fakeServer{onPing: func(context.Context, *fakeConn) error { return errBroken }}).driver()
			d.AfterRelease = func(_ context.Context, c *fakeConn) error {
				return map[string]error{"refused": errRefused}[c.class]
			}
			scenario.options.OnTransition = j.record
			scenario.run(t, newPool(t, d, scenario.options))
		})
	}
	assert.Equal(t, allowedTransitions(), j.seen)
}

func TestConnectionsOpenedTogetherExpireApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 100, Min: 100})
		require.NoError(t, p.Warm(t.Context(), 100))
		pass(54*time.Minute - time.Second)
		open := p.Stats().Open
		assert.Equal(t, 100, open)
		for range 361 {
			pass(time.Second)
			assert.Less(t, open-p.Stats().Open, 10)
			open = p.Stats().Open
		}
		assert.Zero(t, open, "age applies below Min too")
	})
}

func TestUnusedTimeoutStopsAtMinAndCountsFromTheRelease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Min: 1, UnusedTimeout: time.Minute, AgeTimeout: Never})
		long := mustAcquire(t.Context(), t, p)
		fill(t.Context(), t, p, 1)
		other := mustAcquire(t.Context(), t, p)
		pass(2 * time.Hour)
		assert.False(t, long.Value().closed.Load())
		other.Release()
		pass(time.Second)
		long.Release()
		pass(58 * time.Second)
		assert.Equal(t, 2, p.Stats().Open)
		pass(time.Hour)
		assert.Equal(t, 1, p.Stats().Open)
		assert.Equal(t, 1, nextID(t.Context(), t, p), "the most recently used is kept")
	})
}

func TestMaxUsesRetiresAConnection(t *testing.T) {
	p := plainPool(t, Options{MaxUses: 2})
	for _, want := range []int{1, 1, 2, 2, 3} {
		assert.Equal(t, want, nextID(t.Context(), t, p))
	}
}

func TestOnlyAStaleConnectionIsPinged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := newPool(t, s.driver(), Options{})
		c := mustAcquire(t.Context(), t, p)
		pass(time.Minute) // held, not idle
		c.Release()
		pass(900 * time.Millisecond)
		nextID(t.Context(), t, p)
		assert.Zero(t, s.counts().pings)
		pass(1100 * time.Millisecond)
		assert.Equal(t, 1, nextID(t.Context(), t, p))
		assert.Equal(t, 1, s.counts().pings)
	})
}

func TestSilentPeersCostTwoPingTimeoutsHoweverMany(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onPing: func(ctx context.Context, _ *fakeConn) error { return hang(ctx) }}
		p := newPool(t, s.driver(), Options{Primary: 20})
		fill(t.Context(), t, p, 20)
		pass(time.Minute)
		start := time.Now()
		assert.Equal(t, 21, nextID(t.Context(), t, p))
		assert.Equal(t, 6*time.Second, time.Since(start))
	})
}

func TestAPingOutlivesItsRequester(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onPing: func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Second) }}
		p := newPool(t, s.driver(), Options{})
		fill(t.Context(), t, p, 1)
		pass(time.Minute)
		short, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, err := p.Acquire(short)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, 1, nextID(t.Context(), t, p))
	})
}

func TestKeepAliveIsNotUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := newPool(t, s.driver(), Options{KeepAlive: 7 * time.Minute})
		fill(t.Context(), t, p, 1)
		pass(31 * time.Minute)
		assert.Equal(t, serverCounts{dials: 1, peak: 1, pings: 4, closed: 1}, s.counts())
	})
}

func TestAnIdlePoolSleepsUntilItsNextDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{})
		wakeAt := func() time.Duration {
			p.engine.mu.Lock()
			defer p.engine.mu.Unlock()
			return p.engine.clock.wakeAt
		}
		assert.Equal(t, forever, wakeAt())
		fill(t.Context(), t, p, 2)
		pass(time.Second)
		assert.Equal(t, 30*time.Minute, wakeAt())
		pass(30 * time.Minute)
		assert.Equal(t, forever, wakeAt())
	})
}

func TestSlowClosesAndManyCancelsNeverPassTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{
			onConnect: slowDial(3 * time.Millisecond),
			onClose:   func(ctx context.Context, _ *fakeConn) error { return take(ctx, 50*time.Millisecond) },
		}
		p := newPool(t, s.driver(), Options{Primary: 4, Reserved: []int{}})
		require.NoError(t, together(30, func() error {
			for range 100 {
				ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
				c, _ := p.Acquire(ctx)
				c.Discard()
				cancel()
			}
			return nil
		}))
		assert.Equal(t, 4, s.counts().peak)
		assert.Greater(t, s.counts().closed, 20)
	})
}

func TestHijackFreesTheSlotAndLeavesTheConnectionOpen(t *testing.T) {
	p := plainPool(t, single())
	c := mustAcquire(t.Context(), t, p)
	value, ok := c.Hijack()
	require.True(t, ok)
	_, again := c.Hijack()
	c.Release()
	assert.False(t, again)
	assert.Equal(t, 2, nextID(t.Context(), t, p))
	require.NoError(t, p.Close(t.Context()))
	assert.False(t, value.closed.Load())
}

func TestCloseWithWaitersAHungDialAndALeak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id-1)*time.Hour) }}
		p := newPool(t, s.driver(), Options{Primary: 2})
		leak := mustAcquire(t.Context(), t, p)
		dialing, queued := startAcquire(t.Context(), p), startAcquire(t.Context(), p)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		closed := make(chan error)
		go func() { closed <- p.Close(ctx) }()
		for _, a := range []*attempt{dialing, queued} {
			require.True(t, a.finished())
			assert.ErrorIs(t, a.err, ErrClosed)
		}
		err := <-closed
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorContains(t, err, "1 connections still in use and 0 still opening")
		leak.Release()
		synctest.Wait()
		assert.Zero(t, s.counts().live)
	})
}
