package nestpool_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestAtTheCapTheLeastRecentlyUsedClassIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 3, Reserved: []int{}, Classes: map[string]nestpool.ClassOptions{"kept": {Min: 1}}})
		use := func(class string) int {
			pass(time.Millisecond)
			return nextID(nestpool.WithClass(t.Context(), class), t, p)
		}
		var ids []int
		for _, class := range []string{"kept", "a", "b", "a", "c", "a", "kept", "b"} {
			ids = append(ids, use(class))
		}
		assert.Equal(t, []int{1, 2, 3, 2, 4, 2, 1, 5}, ids)
		assert.Equal(t, []int64{3, 5}, []int64{p.Stats().ClassHits, p.Stats().ClassMisses})
		assert.NoError(t, together(3, func() error { return nest(t.Context(), p, 1) }))
		assert.Equal(t, 3, p.Stats().Partitions[0].Peak, "a minimum gives way to a permit")
	})
}

func TestAFullClassHoldsBackOnlyItsOwnFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 4, ClassDefaults: nestpool.ClassOptions{Max: 1}, MaxWaiting: 3})
		a := nestpool.WithClass(t.Context(), "a")
		owner := nestpool.WithOwner(a)
		held := mustAcquire(owner, t, p)
		leaving, leave := context.WithCancel(a)
		startAcquire(leaving, p)
		var log grantLog
		log.join(a, t, p, "a1")
		log.join(a, t, p, "a2")
		assert.Equal(t, 3, p.Stats().Partitions[0].Waiting)
		assert.ErrorIs(t, nest(a, p, 1), nestpool.ErrQueueFull)

		assert.NoError(t, nest(nestpool.WithClass(t.Context(), "b"), p, 1))
		assert.NoError(t, nest(owner, p, 2))
		leave()
		held.Release()
		assert.Equal(t, []string{"a1", "a2"}, log.order())
	})
}

func TestAClassHasItsOwnMinimumAndUnusedTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{
			Primary: 6, ClassDefaults: nestpool.ClassOptions{UnusedTimeout: time.Minute}, Classes: map[string]nestpool.ClassOptions{"kept": {Min: 1}},
		})
		for _, class := range []string{"", "kept", "other"} {
			fill(nestpool.WithClass(t.Context(), class), t, p, 2)
		}
		pass(2 * time.Minute)
		assert.Equal(t, 3, p.Stats().Open)
		pass(30 * time.Minute)
		assert.Equal(t, 1, p.Stats().Open)
	})
}

func TestOneTenantsTroubleIsItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, _ int) error {
			return map[string]error{"locked out": errRefused}[nestpool.ClassOf(ctx)]
		}}
		p := newPool(t, s.driver(), nestpool.Options{})
		good := nestpool.WithClass(t.Context(), "good")
		for range 10 {
			assert.ErrorIs(t, nest(nestpool.WithClass(t.Context(), "locked out"), p, 1), errRefused)
		}
		start := time.Now()
		id := nextID(good, t, p)
		assert.Zero(t, time.Since(start))
		require.Error(t, p.Do(nestpool.WithClass(t.Context(), "broken"), failWith(errBroken)))
		assert.Equal(t, id, nextID(good, t, p))
	})
}

func TestQuietClassesAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(_ context.Context, id int) error { return []error{nil, errRefused}[id%2] }}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 8, ClassDefaults: nestpool.ClassOptions{Max: 2}})
		for i := range 10_000 {
			c, _ := p.Acquire(nestpool.WithClass(t.Context(), fmt.Sprint(i)))
			c.Release()
		}
		pass(time.Minute)
		assert.Equal(t, p.Stats().Open, nestpool.ClassCount(p))
	})
}

func TestAFullClassDoesNotUseUpMaxWaitingForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{}, MaxWaiting: 2, ClassDefaults: nestpool.ClassOptions{Max: 1}})
		ctx, cancel := context.WithCancel(t.Context())
		defer synctest.Wait()
		defer cancel()
		for _, class := range []string{"noisy", "other"} {
			defer startAcquire(nestpool.WithClass(ctx, class), p).conn.Release()
		}
		startAcquire(nestpool.WithClass(ctx, "noisy"), p)
		startAcquire(nestpool.WithClass(ctx, "noisy"), p)
		quiet := startAcquire(nestpool.WithClass(ctx, "quiet"), p)
		cancel()
		_, err := quiet.result()
		assert.NotErrorIs(t, err, nestpool.ErrQueueFull)
	})
}

func TestABusyClassDoesNotTakeEveryFreedSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onClose: func(ctx context.Context, c *fakeConn) error {
			return take(ctx, 100*time.Millisecond+time.Duration(c.id%7)*time.Millisecond)
		}}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 8, Reserved: []int{}})
		busy, stop := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for range 7 {
			wg.Go(func() {
				for busy.Err() == nil {
					c, _ := p.Acquire(busy)
					time.Sleep(time.Millisecond)
					c.Discard()
				}
			})
			pass(13 * time.Millisecond)
		}
		pass(time.Second)
		start := time.Now()
		c, err := p.Acquire(nestpool.WithClass(t.Context(), "quiet"))
		assert.NoError(t, err)
		assert.Less(t, time.Since(start), time.Second)
		c.Release()
		stop()
		wg.Wait()
	})
}

func TestTryAcquireKeepsTheRoomItMadeFromMinIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(fakeServer)
		p := newPool(t, s.driver(), nestpool.Options{Primary: 2, Reserved: []int{}, MinIdle: 2})
		for range 20 {
			pass(10 * time.Millisecond)
			if c, err := p.TryAcquire(nestpool.WithClass(t.Context(), "a")); err == nil {
				c.Release()
				return
			}
		}
		t.Errorf("20 tries failed on an unused pool, which dialled %d times", s.counts().dials)
	})
}

func TestMinIdleIsKeptWhileAnotherClassWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error {
			if nestpool.ClassOf(ctx) == "silent" {
				return take(ctx, time.Hour)
			}
			return nil
		}}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 8, MinIdle: 2})
		synctest.Wait()
		startAcquire(nestpool.WithClass(t.Context(), "silent"), p)
		p.Purge()
		pass(10 * time.Second)
		assert.Equal(t, 3, s.counts().live, "two idle connections and the silent dial")
	})
}

func TestTryAcquireOpensOneAfterEvicting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}})
		mustAcquire(t.Context(), t, p).Release()
		ctx := nestpool.WithClass(t.Context(), "other")
		_, err := p.TryAcquire(ctx)
		require.ErrorIs(t, err, nestpool.ErrNoneFree)
		pass(time.Second)
		c, err := p.TryAcquire(ctx)
		assert.NoError(t, err)
		c.Release()
	})
}

// taggingPool has the chosen hooks, which write down their calls.
func taggingPool(t *testing.T, retag, reset bool) (*fakePool, *[]string) {
	calls := new([]string)
	d := new(fakeServer).driver()
	if retag {
		d.Retag = func(_ context.Context, c *fakeConn, from, to string) error {
			*calls = append(*calls, fmt.Sprintf("%d:%s>%s", c.id, from, to))
			return map[string]error{"bad": errRefused}[from]
		}
	}
	if reset {
		d.Reset = func(_ context.Context, c *fakeConn) error {
			*calls = append(*calls, fmt.Sprintf("%d:reset", c.id))
			return nil
		}
	}
	return newPool(t, d, nestpool.Options{}), calls
}

func tagged(t *testing.T, p *fakePool, tags ...string) {
	for _, tag := range tags {
		c := mustAcquire(t.Context(), t, p)
		defer c.Release()
		c.SetTag(tag)
	}
}

func TestAMatchingTagIsPreferred(t *testing.T) {
	p, calls := taggingPool(t, true, true)
	tagged(t, p, "de", "fr", "en")
	assert.Equal(t, 2, nextID(nestpool.WithTag(t.Context(), "fr"), t, p))
	assert.Empty(t, *calls)
	assert.Equal(t, 2, nextID(nestpool.WithTag(t.Context(), "it"), t, p))
	assert.Equal(t, []string{"2:fr>it"}, *calls)
	assert.Equal(t, []int64{1, 1}, []int64{p.Stats().TagHits, p.Stats().TagMisses})
}

func TestNobodyGetsAnotherStateAsItIs(t *testing.T) {
	ctx := context.Background()
	for _, tc := range []struct {
		retag, reset bool
		ctx          context.Context
		id           int
		tag          string
		calls        []string
	}{
		{true, true, ctx, 1, "", []string{"1:reset"}},
		{true, false, ctx, 1, "", []string{"1:de>"}},
		{false, false, ctx, 2, "", nil},
		{false, true, nestpool.WithTag(ctx, "fr"), 1, "", []string{"1:reset"}},
		{false, false, nestpool.WithTag(ctx, "fr"), 2, "", nil},
		{true, true, nestpool.WithClean(nestpool.WithTag(ctx, "de")), 1, "de", []string{"1:reset", "1:>de"}},
		{true, false, nestpool.WithClean(ctx), 2, "", nil},
	} {
		p, calls := taggingPool(t, tc.retag, tc.reset)
		tagged(t, p, "de")
		c := mustAcquire(tc.ctx, t, p)
		assert.Equal(t, []any{tc.id, tc.tag, tc.calls}, []any{c.Value().id, c.Tag(), *calls})
		c.Release()
	}
}

func TestACleanConnectionIsOpenedAtTheCapWithoutAResetHook(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 3, Reserved: []int{}})
	fill(t.Context(), t, p, 3)
	assert.Equal(t, 4, nextID(nestpool.WithClean(t.Context()), t, p))
	assert.Equal(t, map[nestpool.Reason]int64{nestpool.ReasonEvicted: 1}, p.Stats().Closes)
}

func TestAFailedRetagDestroysTheConnection(t *testing.T) {
	p, _ := taggingPool(t, true, false)
	tagged(t, p, "bad")
	assert.Equal(t, 2, nextID(nestpool.WithTag(t.Context(), "fr"), t, p))
	assert.Equal(t, map[nestpool.Reason]int64{nestpool.ReasonCheckFailed: 1}, p.Stats().Closes)
}

func TestAnOwnerGetsItsLastConnectionBackAndCanTell(t *testing.T) {
	for _, tracking := range []nestpool.Tracking{nestpool.ByContext, nestpool.ByGoroutine} {
		p := plainPool(t, nestpool.Options{Tracking: tracking})
		me, anyone := nestpool.WithOwner(t.Context()), nestpool.WithoutOwner(t.Context())
		mine, other := mustAcquire(me, t, p), mustAcquire(anyone, t, p)
		assert.False(t, mine.Resumed())
		mine.Release()
		other.Release()

		mine = mustAcquire(me, t, p)
		require.Equal(t, 1, mine.Value().id)
		assert.True(t, mine.Resumed())
		mine.Release()

		first, second := mustAcquire(anyone, t, p), mustAcquire(anyone, t, p)
		first.Release()
		second.Release()
		mine = mustAcquire(me, t, p)
		assert.False(t, mine.Resumed())
		mine.Release()
	}
}

// Each connection goes from AfterRelease to the next in line, so none is ever idle.
func TestAPermitLeadsToAConnectionThoughNoneIsEverIdle(t *testing.T) {
	busy := nestpool.WithTag(context.Background(), "de")
	for name, odd := range map[string]context.Context{
		"another class":             nestpool.WithClass(busy, "quiet"),
		"clean, with no Reset":      nestpool.WithClean(busy),
		"another tag, with no hook": nestpool.WithTag(busy, "fr"),
		"no tag, with no hook":      nestpool.WithTag(busy, ""),
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var s fakeServer
				d := s.driver()
				d.AfterRelease = func(ctx context.Context, c *fakeConn) error {
					return take(ctx, 3*time.Millisecond+time.Duration(c.id)*37*time.Microsecond)
				}
				p := newPool(t, d, nestpool.Options{Primary: 4, Reserved: []int{}, AcquireTimeout: time.Second})
				tagged(t, p, "de", "de", "de", "de")
				load, stop := context.WithCancel(busy)
				var loaded sync.WaitGroup
				defer loaded.Wait()
				defer stop()
				for range 12 {
					loaded.Go(func() {
						for load.Err() == nil {
							c, _ := p.Acquire(load)
							c.SetTag("de")
							time.Sleep(10 * time.Microsecond)
							c.Release()
						}
					})
				}
				pass(30 * time.Millisecond)
				start := time.Now()
				assert.NoError(t, nest(odd, p, 1))
				assert.Less(t, time.Since(start), 200*time.Millisecond)
				assert.LessOrEqual(t, s.counts().peak, 4)
			})
		})
	}
}

func TestOwnersWhoTakeTurnsDoNotKeepAConnectionEach(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 6, UnusedTimeout: time.Minute})
		var owners []context.Context
		var burst []nestpool.Conn[*fakeConn]
		for range 6 {
			owner, held := ownerHolding(t, p, 1)
			owners, burst = append(owners, owner), append(burst, held...)
		}
		for _, c := range burst {
			c.Release()
		}
		for i := range 70 {
			pass(time.Second)
			nextID(owners[i%len(owners)], t, p)
		}
		assert.Equal(t, 1, p.Stats().Open)
		assert.EqualValues(t, 6, p.Stats().Dials)
	})
}
