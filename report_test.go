package nestpool_test

import (
	"context"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestStatsDescribeOneMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{
			onConnect: func(ctx context.Context, _ int) error { return take(ctx, time.Second) },
			onClose:   func(ctx context.Context, _ *fakeConn) error { return take(ctx, time.Second) },
		}
		p := newPool(t, s.driver(), nestpool.Options{Name: "shop", Primary: 1})
		ctx, held := ownerHolding(t, p, 2)
		held[0].Discard()
		var log grantLog
		log.join(t.Context(), t, p, "first")
		log.join(ctx, t, p, "nested")

		got := p.Stats()
		assert.Equal(t, "shop", got.Name)
		assert.Equal(t, map[nestpool.Reason]int64{nestpool.ReasonDiscarded: 1}, got.Closes)
		assert.Equal(t, []int{3, 1, 0, 1, 1, 1, 2, 2, 1},
			[]int{got.Cap, got.Open, got.Idle, got.InUse, got.Opening, got.Closing, got.PeakOpen, got.Waiting, got.DeepestLevel})
		assert.Equal(t, []int64{2, 4, 3}, []int64{got.Acquires, got.Waits, got.Dials})
		assert.Equal(t, []time.Duration{2 * time.Second, 2 * time.Second}, []time.Duration{got.WaitTime, got.DialTime})
		assert.Equal(t, []nestpool.PartitionStats{{Size: 1, InUse: 1, Peak: 1, Waiting: 1}, {Size: 1, InUse: 1, Peak: 1}, {Size: 1}}, got.Partitions)

		clear(got.Closes)
		assert.Len(t, p.Stats().Closes, 1, "the caller gets a copy")
		held[1].Release()
		assert.Len(t, log.order(), 2)
	})
}

func TestASnapshotListsHoldersWaitersAndNestings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, ctx := plainPool(t, nestpool.Options{Primary: 1, TrackCallers: true}), nestpool.WithOwner(t.Context())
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
		waiting, leave := context.WithCancel(nestpool.WithClass(t.Context(), "a"))
		for range 150 {
			startAcquire(waiting, p)
			pass(time.Millisecond)
		}

		s := p.Snapshot()
		leave()
		synctest.Wait()
		assert.Equal(t, []nestpool.Nesting{{outer, inner, 3}}, s.Nestings)
		assert.Regexp(t, `^token \d+$`, s.Holders[0].Owner)
		assert.Equal(t, []nestpool.Holder{{Conn: 1, Held: 3150 * time.Millisecond, Site: outer, Owner: s.Holders[0].Owner}}, s.Holders)
		require.Len(t, s.Waiters, 100)
		assert.Equal(t, []any{"a", 150 * time.Millisecond}, []any{s.Waiters[0].Class, s.Waiters[0].Waited})
		assert.Equal(t, []time.Duration{150 * time.Millisecond, 3 * time.Second}, []time.Duration{s.Stats.OldestWaiter, s.Stats.HoldTime})
		assert.EqualValues(t, 150, s.Stats.Ownerless)
	})
}

func TestATimeoutNamesTheGuiltyLineInAFewLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Name: "shop", Primary: 500, TrackCallers: true})
		for range 499 {
			defer mustAcquire(t.Context(), t, p).Release()
		}
		pass(time.Second)
		guilty := nextLine()
		c, _ := p.Acquire(t.Context())
		defer c.Release()
		asked := nextLine()
		_, err := p.Acquire(t.Context())

		var e *nestpool.Error
		require.ErrorAs(t, err, &e)
		assert.Equal(t, []any{"shop", 0, 30 * time.Second, asked, 1}, []any{e.Pool, e.Level, e.Waited, e.Site, e.Waiting})
		require.Len(t, e.Holders, 2)
		assert.Equal(t, nestpool.Holder{Conn: 500, Held: 30 * time.Second, Site: guilty, Blocked: "[select] at " + asked}, e.Holders[1])
		assert.ErrorContains(t, err, "primary 500/500, reserved[0] 0/1, reserved[1] 0/1; 1 waiting")
		assert.ErrorContains(t, err, guilty)
		assert.Equal(t, 4, strings.Count(err.Error(), "\n"))

		ended, cancel := context.WithCancel(t.Context())
		cancel()
		assert.ErrorContains(t, p.Close(ended), guilty)
	})
}

func TestTooDeepNamesEachConnectionAndTheSettingThatCoversIt(t *testing.T) {
	for _, o := range []nestpool.Options{{Strict: true}, {TrackCallers: true}} {
		synctest.Test(t, func(t *testing.T) {
			o.Primary, o.Reserved = 1, []int{1}
			p, ctx := plainPool(t, o), nestpool.WithOwner(t.Context())
			first := nextLine()
			a, _ := p.Acquire(ctx)
			defer a.Release()
			second := nextLine()
			b, _ := p.Acquire(ctx)
			defer b.Release()
			short, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()

			var e *nestpool.Error
			require.ErrorAs(t, nest(short, p, 1), &e)
			require.Len(t, e.Nested, 2)
			assert.Equal(t, []string{first, second}, []string{e.Nested[0].Site, e.Nested[1].Site})
			assert.ErrorIs(t, e, nestpool.ErrTooDeep)
			assert.ErrorContains(t, e, "len(Options.Reserved) >= 2")
		})
	}
}

func TestAHealthyProgramLogsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		s := fakeServer{onConnect: slowDial(time.Second)}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 2, Logger: log.logger(), LeakThreshold: time.Minute})
		short, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		assert.Error(t, nest(short, p, 1))
		p.Purge()
		for range 3 {
			pass(time.Hour)
			assert.NoError(t, together(40, func() error {
				ctx := nestpool.WithOwner(t.Context())
				return holding(ctx, p, func() error { time.Sleep(time.Second); return nest(ctx, p, 1) })
			}))
		}
		assert.Empty(t, log.with(""))
	})
}

func TestAStallIsReportedWithItsKindOnceAMinute(t *testing.T) {
	for kind, cause := range map[string]func(context.Context, nestpool.Conn[*fakeConn]) context.Context{
		`"leak or slow holders"`: func(ctx context.Context, _ nestpool.Conn[*fakeConn]) context.Context {
			return nestpool.WithoutOwner(ctx)
		},
		`"nested too deep"`: func(ctx context.Context, _ nestpool.Conn[*fakeConn]) context.Context { return ctx },
		"leak ": func(ctx context.Context, c nestpool.Conn[*fakeConn]) context.Context {
			_ = c.StartWork()
			c.EndWork()
			return nestpool.WithoutOwner(ctx)
		},
		`"slow holders"`: func(ctx context.Context, c nestpool.Conn[*fakeConn]) context.Context {
			_ = c.StartWork()
			return nestpool.WithoutOwner(ctx)
		},
		`"failing dials"`: func(ctx context.Context, c nestpool.Conn[*fakeConn]) context.Context { c.Discard(); return ctx },
	} {
		synctest.Test(t, func(t *testing.T) {
			var log logLines
			s := fakeServer{onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id-1)*time.Hour) }}
			o := single()
			o.Name, o.Logger, o.AcquireTimeout = "shop", log.logger(), 2*time.Second // no one request sees the whole stall
			p, ctx := newPool(t, s.driver(), o), nestpool.WithOwner(t.Context())
			c := mustAcquire(ctx, t, p)
			defer c.Release()
			ctx = cause(ctx, c)
			for range 45 {
				assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrTimeout)
			}
			assert.Len(t, log.with("stalled"), 2)
			assert.Len(t, log.with("pool=shop kind="+kind), 2, "%v", log.with(""))
		})
	}
}

func TestTooDeepIsLoggedOnceForEachCallSite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p := plainPool(t, nestpool.Options{Reserved: []int{}, Logger: log.logger()})
		ctx, _ := ownerHolding(t, p, 1)
		var sites [2]string
		for range 3 {
			sites[0] = nextLine()
			a, _ := p.Acquire(ctx)
			sites[1] = nextLine()
			b, _ := p.Acquire(ctx)
			a.Release()
			b.Release()
		}
		synctest.Wait()
		assert.Len(t, log.with("too deep"), 2)
		assert.Len(t, log.with("site="+sites[0]), 1)
		assert.Len(t, log.with("site="+sites[1]), 1)
		assert.Len(t, log.with("taken at "+sites[0]), 1)
	})
}

func TestLeaksAreLoggedOnceAndInBatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p := plainPool(t, nestpool.Options{Primary: 10, TrackCallers: true, LeakThreshold: 10 * time.Second, Logger: log.logger()})
		var site string
		for range 10 {
			site = nextLine()
			c, _ := p.Acquire(t.Context())
			defer c.Release()
			pass(time.Second)
		}
		assert.Len(t, log.with("count=1 "), 1)
		pass(time.Hour)
		assert.Len(t, log.with("count=9 "), 1)
		assert.Len(t, log.with(site), 2)
	})
}

func TestAStallIsReportedThoughEveryWaitIsShorterThanATick(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		o := single()
		o.Logger = log.logger()
		p := plainPool(t, o)
		ownerHolding(t, p, 1)
		for range 120 {
			ctx, cancel := context.WithTimeout(nestpool.WithOwner(t.Context()), 50*time.Millisecond)
			assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrTimeout)
			cancel()
			pass(time.Second)
		}
		assert.NotEmpty(t, log.with("stalled"))
	})
}

func TestARejectedConnectionDoesNotCountItsRequestTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := (&fakeServer{onConnect: slowDial(time.Second)}).driver()
		d.BeforeLend = func(_ context.Context, c *fakeConn) error {
			if c.id < 3 {
				return errRefused
			}
			return nil
		}
		p, start := newPool(t, d, single()), time.Now()
		require.NoError(t, nest(t.Context(), p, 1))
		require.NoError(t, nest(t.Context(), p, 1))
		s := p.Stats()
		assert.LessOrEqual(t, s.WaitTime, time.Since(start))
		assert.Equal(t, [3]int64{1, 1, 1}, [3]int64{s.Waits, s.ClassHits, s.ClassMisses})
	})
}

func TestACancelledWaitIsReportedAtItsLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last nestpool.AcquireEvent
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{1}, OnAcquire: func(e nestpool.AcquireEvent) { last = e }})
		ctx, _ := ownerHolding(t, p, 2)
		ctx, cancel := context.WithCancel(ctx)
		time.AfterFunc(time.Second, cancel)
		require.ErrorIs(t, nest(ctx, p, 1), context.Canceled)
		assert.Equal(t, 2, last.Level)
	})
}

func TestATimeoutOnAHungDialDoesNotBlameHolders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(time.Hour)}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 1, Reserved: []int{1}, AcquireTimeout: time.Second})
		err := nest(t.Context(), p, 1)
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.NotContains(t, err.Error(), "kept for good")
	})
}

func TestATooDeepTimeoutListsWhatItsOwnerHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		ctx, _ := ownerHolding(t, p, 1)
		var e *nestpool.Error
		require.ErrorAs(t, nest(ctx, p, 1), &e)
		require.ErrorIs(t, e, nestpool.ErrTooDeep)
		assert.Len(t, e.Nested, 1)
	})
}

func TestAHealthyDialIsNotBlamedForAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		s := fakeServer{onConnect: slowDial(200 * time.Millisecond)}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 1, Reserved: []int{1}, Logger: log.logger()})
		ctx, _ := ownerHolding(t, p, 1)
		starved := startAcquire(nestpool.WithOwner(t.Context()), p)
		pass(4900 * time.Millisecond)
		require.NoError(t, nest(ctx, p, 1))
		_, err := starved.result()
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.Empty(t, log.with("failing dials"))
	})
}

func TestOnlyATimeoutIsOneForTheOSPackage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, Strict: true})
		ctx := nestpool.WithOwner(t.Context())
		defer mustAcquire(ctx, t, p).Release()
		_, err := p.Acquire(t.Context())
		assert.True(t, os.IsTimeout(err), err)
		_, err = p.Acquire(ctx)
		require.ErrorIs(t, err, nestpool.ErrTooDeep)
		assert.False(t, os.IsTimeout(err))
	})
}
