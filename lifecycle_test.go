package nestpool_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// stateTable is every transition that may happen, with its reasons.
var stateTable = map[[2]nestpool.State][]nestpool.Reason{
	{nestpool.DoesNotExist, nestpool.InUse}:      {nestpool.ReasonAcquired},
	{nestpool.DoesNotExist, nestpool.InFreePool}: {nestpool.ReasonSpare},
	{nestpool.InFreePool, nestpool.InUse}:        {nestpool.ReasonAcquired},
	{nestpool.InUse, nestpool.InUse}:             {nestpool.ReasonShared},
	{nestpool.InUse, nestpool.InFreePool}:        {nestpool.ReasonReleased},
	{nestpool.InUse, nestpool.DoesNotExist}: {
		nestpool.ReasonDiscarded, nestpool.ReasonFatal, nestpool.ReasonPurged, nestpool.ReasonCheckFailed, nestpool.ReasonAged, nestpool.ReasonWornOut,
		nestpool.ReasonReclaimed, nestpool.ReasonHijacked, nestpool.ReasonShrunk, nestpool.ReasonClosed,
	},
	{nestpool.InFreePool, nestpool.DoesNotExist}: {
		nestpool.ReasonPurged, nestpool.ReasonCheckFailed, nestpool.ReasonAged, nestpool.ReasonUnused,
		nestpool.ReasonEvicted, nestpool.ReasonSurplus, nestpool.ReasonShrunk, nestpool.ReasonClosed,
	},
}

// A journal collects the kinds of transition that pools make.
type journal struct {
	mu   sync.Mutex
	seen map[nestpool.Transition]bool
}

func (j *journal) record(tr nestpool.Transition) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.seen == nil {
		j.seen = map[nestpool.Transition]bool{}
	}
	j.seen[nestpool.Transition{From: tr.From, To: tr.To, Reason: tr.Reason}] = true
}

func allowedTransitions() map[nestpool.Transition]bool {
	allowed := map[nestpool.Transition]bool{}
	for states, reasons := range stateTable {
		for _, why := range reasons {
			allowed[nestpool.Transition{From: states[0], To: states[1], Reason: why}] = true
		}
	}
	return allowed
}

func TestEveryTransitionInTheTableOccursAndNoOther(t *testing.T) {
	var j journal
	type pool = *fakePool
	ctx := context.Background()
	for _, scenario := range []struct {
		options nestpool.Options
		run     func(*testing.T, pool)
	}{
		{nestpool.Options{}, func(t *testing.T, p pool) { require.NoError(t, p.Warm(ctx, 2)); pass(31 * time.Minute) }},
		{nestpool.Options{Min: 1}, func(t *testing.T, p pool) { fill(ctx, t, p, 1); pass(2 * time.Hour) }},
		{nestpool.Options{}, func(t *testing.T, p pool) { defer mustAcquire(ctx, t, p).Release(); pass(2 * time.Hour) }},
		{nestpool.Options{}, func(t *testing.T, p pool) { fill(ctx, t, p, 1); pass(time.Minute); fill(ctx, t, p, 1) }},
		{nestpool.Options{}, func(t *testing.T, p pool) { p.SetMaxIdle(1); fill(ctx, t, p, 2); synctest.Wait() }},
		{nestpool.Options{}, func(t *testing.T, p pool) { ctx, unit := p.BeginUnit(ctx, 0); fill(ctx, t, p, 2); unit.End() }},
		{nestpool.Options{MaxUses: 1}, func(t *testing.T, p pool) { fill(ctx, t, p, 1) }},
		{nestpool.Options{}, func(t *testing.T, p pool) { mustAcquire(ctx, t, p).Discard(); mustAcquire(ctx, t, p).Hijack() }},
		{nestpool.Options{}, func(t *testing.T, p pool) { fill(nestpool.WithClass(ctx, "refused"), t, p, 1); synctest.Wait() }},
		{nestpool.Options{ThinkTimeout: time.Second}, func(t *testing.T, p pool) { mustAcquire(ctx, t, p); pass(time.Minute) }},
		{single(), func(t *testing.T, p pool) {
			fill(ctx, t, p, 1)
			synctest.Wait()
			fill(nestpool.WithClass(ctx, "other"), t, p, 1)
		}},
		{nestpool.Options{}, func(t *testing.T, p pool) {
			require.NoError(t, p.Warm(ctx, 3))
			defer mustAcquire(ctx, t, p).Release()
			_ = p.Do(ctx, func(context.Context, *fakeConn) error { return errBroken })
		}},
		{nestpool.Options{}, func(t *testing.T, p pool) {
			require.NoError(t, p.Warm(ctx, 3))
			defer mustAcquire(ctx, t, p).Release()
			defer mustAcquire(ctx, t, p).Release()
			require.NoError(t, p.Resize(1, []int{}))
		}},
		{nestpool.Options{}, func(t *testing.T, p pool) {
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
		p := plainPool(t, nestpool.Options{Primary: 100, Min: 100})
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
		p := plainPool(t, nestpool.Options{Min: 1, UnusedTimeout: time.Minute, AgeTimeout: nestpool.Never})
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
	p := plainPool(t, nestpool.Options{MaxUses: 2})
	for _, want := range []int{1, 1, 2, 2, 3} {
		assert.Equal(t, want, nextID(t.Context(), t, p))
	}
}

func TestOnlyAStaleConnectionIsPinged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := newPool(t, s.driver(), nestpool.Options{})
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
		p := newPool(t, s.driver(), nestpool.Options{Primary: 20})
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
		p := newPool(t, s.driver(), nestpool.Options{})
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
		p := newPool(t, s.driver(), nestpool.Options{KeepAlive: 7 * time.Minute})
		fill(t.Context(), t, p, 1)
		pass(31 * time.Minute)
		assert.Equal(t, serverCounts{dials: 1, peak: 1, pings: 4, closed: 1}, s.counts())
	})
}

func TestAnIdlePoolSleepsUntilItsNextDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{})
		assert.Equal(t, nestpool.Forever, nestpool.WakeAt(p))
		fill(t.Context(), t, p, 2)
		pass(time.Second)
		assert.Equal(t, 30*time.Minute, nestpool.WakeAt(p))
		pass(30 * time.Minute)
		assert.Equal(t, nestpool.Forever, nestpool.WakeAt(p))
	})
}

func TestSlowClosesAndManyCancelsNeverPassTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{
			onConnect: slowDial(3 * time.Millisecond),
			onClose:   func(ctx context.Context, _ *fakeConn) error { return take(ctx, 50*time.Millisecond) },
		}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 4, Reserved: []int{}})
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

func TestAStaleConnectionIsCheckedEvenRightAfterABurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := newPool(t, s.driver(), nestpool.Options{})
		burstOfAcquires(t, p)
		pass(2 * time.Second)
		nextID(t.Context(), t, p)
		assert.Equal(t, 1, s.counts().pings)
	})
}

// burstOfAcquires cycles at ten million a second.
func burstOfAcquires(t *testing.T, p *fakePool) {
	t.Helper()
	for range 64 {
		nextID(t.Context(), t, p)
		pass(100 * time.Nanosecond)
	}
}

func TestWaiterOnASilentPingTakesAReturnedConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onPing: func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Hour) }}
		p := newPool(t, s.driver(), nestpool.Options{})
		require.NoError(t, p.Warm(t.Context(), 2))
		held := mustAcquire(t.Context(), t, p)
		pass(2 * time.Second)
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		waiter := startAcquire(ctx, p)
		held.Release()
		c, err := waiter.result()
		require.NoError(t, err, "a sound connection was idle all along")
		c.Release()
	})
}

func TestAFailedCheckKeepsItsRequestersPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{
			onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id)*time.Second) },
			onPing:    func(context.Context, *fakeConn) error { time.Sleep(time.Millisecond); return errRefused },
		}
		p := newPool(t, s.driver(), nestpool.Options{})
		mustAcquire(t.Context(), t, p).Release()
		pass(time.Minute)
		var log grantLog
		for _, name := range []string{"a", "b", "c"} {
			log.join(t.Context(), t, p, name)
		}
		pass(10 * time.Second)
		assert.Equal(t, []string{"a", "b", "c"}, log.order())
	})
}

func TestPurgePolicies(t *testing.T) {
	for policy, want := range map[nestpool.PurgePolicy]struct{ open, pings int }{
		0:                         {0, 0},
		nestpool.PurgeFailingOnly: {3, 0},
		nestpool.PurgeCheckAll:    {3, 3},
	} {
		synctest.Test(t, func(t *testing.T) {
			var s fakeServer
			p := newPool(t, s.driver(), nestpool.Options{Primary: 4, Purge: policy})
			fill(t.Context(), t, p, 4)
			held := mustAcquire(t.Context(), t, p)
			assert.ErrorIs(t, p.Do(t.Context(), failWith(errBroken)), errBroken)
			synctest.Wait()
			assert.False(t, held.Value().closed.Load(), "a holder is never cut off")
			held.Release()
			assert.Equal(t, want.open, p.Stats().Open)
			fill(t.Context(), t, p, 3)
			fill(t.Context(), t, p, 3)
			assert.Equal(t, want.pings, s.counts().pings)
		})
	}
}

func TestOneOutagePurgesOnce(t *testing.T) {
	for _, policy := range []nestpool.PurgePolicy{nestpool.PurgeEntirePool, nestpool.PurgeCheckAll} {
		p := plainPool(t, nestpool.Options{Primary: 4, Purge: policy})
		a, b := mustAcquire(t.Context(), t, p), mustAcquire(t.Context(), t, p)
		a.Report(errBroken)
		a.Release()
		fresh := mustAcquire(t.Context(), t, p)
		b.Report(errBroken)
		b.Release()
		a.Report(errBroken)
		assert.EqualValues(t, 1, p.Stats().Purges)
		fresh.Report(errBroken)
		fresh.Release()
		assert.EqualValues(t, 2, p.Stats().Purges, "that is a new outage")
	}
}

func TestTheCallersOwnTroubleNeverPurges(t *testing.T) {
	d := new(fakeServer).driver()
	d.IsFatal = func(error) bool { return true }
	p := newPool(t, d, nestpool.Options{})
	for _, err := range []error{context.Canceled, fmt.Errorf("read: %w", context.DeadlineExceeded), &nestpool.Error{}} {
		require.Error(t, p.Do(t.Context(), failWith(err)))
	}
	ctx, cancel := context.WithCancel(t.Context())
	require.Error(t, p.Do(ctx, func(context.Context, *fakeConn) error { cancel(); return errBroken }))
	assert.Zero(t, p.Stats().Purges)
}

func TestANestedFatalErrorIsNotBlamedOnTheOuterConnection(t *testing.T) {
	p := plainPool(t, nestpool.Options{Purge: nestpool.PurgeFailingOnly})
	require.Error(t, p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error {
		return fmt.Errorf("inner: %w", p.Do(ctx, failWith(errBroken)))
	}))
	assert.Equal(t, 1, nextID(t.Context(), t, p))
}

func TestAReadOnlyErrorAfterFailoverCanBeFatal(t *testing.T) {
	errReadOnly := errors.New("read-only transaction")
	d := new(fakeServer).driver()
	d.IsFatal = func(err error) bool { return errors.Is(err, errReadOnly) }
	p := newPool(t, d, nestpool.Options{})
	fill(t.Context(), t, p, 3)
	require.Error(t, p.Do(t.Context(), failWith(errRefused)))
	assert.Equal(t, 3, p.Stats().Open)
	require.Error(t, p.Do(t.Context(), failWith(errReadOnly)))
	assert.Equal(t, 4, nextID(t.Context(), t, p))
}

func TestPurgeCoversADialInProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(time.Second)}
		p := newPool(t, s.driver(), single())
		a := startAcquire(t.Context(), p)
		p.Purge()
		c, err := a.result()
		require.NoError(t, err)
		defer c.Release()
		assert.Equal(t, 2, c.Value().id)
	})
}

func TestAThinkerLosesItsConnectionButAWorkerDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		aborted := make(chan *fakeConn, 1)
		d := new(fakeServer).driver()
		d.Abort = func(c *fakeConn) { aborted <- c }
		p := newPool(t, d, nestpool.Options{Primary: 1, ThinkTimeout: time.Minute, AcquireTimeout: nestpool.Never})
		c := mustAcquire(t.Context(), t, p)
		value, waiter := c.Value(), startAcquire(t.Context(), p)

		require.NoError(t, c.StartWork())
		pass(time.Hour)
		c.EndWork()
		pass(time.Minute - time.Millisecond)
		require.False(t, waiter.finished())
		pass(time.Millisecond)
		require.True(t, waiter.finished())
		defer waiter.conn.Release()

		assert.Same(t, value, <-aborted)
		assert.ErrorIs(t, c.StartWork(), nestpool.ErrReclaimed)
		assert.False(t, value.closed.Load(), "Close would race with the holder")
		c.Release()
		c.Release()
		synctest.Wait()
		assert.True(t, value.closed.Load())
		assert.Equal(t, 1, p.Stats().InUse)
	})
}

func TestReclaimingNeverRacesWithWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The unguarded write to class is what the race detector watches.
		s := fakeServer{onClose: func(_ context.Context, c *fakeConn) error { c.class = "closed"; return nil }}
		p := newPool(t, s.driver(), nestpool.Options{ThinkTimeout: time.Second})
		for range 200 {
			c := mustAcquire(t.Context(), t, p)
			time.Sleep(time.Second)
			if err := c.StartWork(); err == nil {
				assert.Empty(t, c.Value().class)
				c.EndWork()
			} else {
				assert.ErrorIs(t, err, nestpool.ErrReclaimed)
			}
			c.Release()
		}
	})
}

func TestAllOfDoIsWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{ThinkTimeout: time.Second})
		require.NoError(t, p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Minute) }))
		assert.Empty(t, p.Stats().Closes)
	})
}

func TestDriverCloseFollowsAbort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.Abort = func(c *fakeConn) {
			time.Sleep(time.Second)
			assert.False(t, c.closed.Load(), "closed while Abort was running")
		}
		p := newPool(t, d, nestpool.Options{ThinkTimeout: time.Second})
		c := mustAcquire(t.Context(), t, p)
		pass(1500 * time.Millisecond)
		c.Release()
		pass(time.Minute)
	})
}
