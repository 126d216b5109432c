package nestpool

import (
	"context"
	"errors"
	"flag"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	stormOps  = flag.Int64("storm.ops", 30_000, "acquires in TestStorm")
	stormSeed = flag.Uint64("storm.seed", 1, "seed of TestStorm's choices")
)

// A storm is nested load on a pool to which everything bad happens. The seed
// fixes its sequence of choices; the scheduler decides who gets each.
type storm struct {
	t      *testing.T
	pool   *fakePool
	server fakeServer
	ops    atomic.Int64

	mu     sync.Mutex
	random *rand.Rand
}

const stormMaxPrimary = 8

func (s *storm) roll(n int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.random.IntN(n)
}

func (s *storm) moment() time.Duration { return time.Duration(s.roll(5000)) * time.Microsecond }

// misbehave is every hook of the driver.
func (s *storm) misbehave(ctx context.Context, _ *fakeConn) error {
	switch n := s.roll(500); {
	case n == 0:
		return take(ctx, time.Second) // past the hooks' time limits
	case n < 4:
		panic(errRefused)
	case n < 20:
		return errRefused
	case n < 200:
		return take(ctx, s.moment())
	}
	return nil
}

func (s *storm) driver() Driver[*fakeConn] {
	s.server.onConnect = func(ctx context.Context, _ int) error { return s.misbehave(ctx, nil) }
	s.server.onPing, s.server.onClose = s.misbehave, s.misbehave
	d := s.server.driver()
	d.BeforeLend, d.AfterRelease = s.misbehave, s.misbehave
	d.Retag = func(ctx context.Context, c *fakeConn, _, _ string) error { return s.misbehave(ctx, c) }
	return d
}

// job holds up to depth connections, which the guarantee covers.
func (s *storm) job(ctx context.Context, depth int) {
	s.ops.Add(1)
	defer func() {
		if v := recover(); v != nil {
			assert.Equal(s.t, errRefused, v)
		}
	}()
	if s.roll(5) == 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, 10*s.moment())
		defer cancel()
	}
	ctx = WithClass(ctx, []string{"", "", "", "a", "b"}[s.roll(5)])
	ctx = WithTag(ctx, []string{"", "", "", "x"}[s.roll(4)])
	if s.roll(50) == 0 {
		ctx = WithClean(ctx)
	}
	var err error
	switch s.roll(3) {
	case 0:
		err = s.pool.Do(ctx, func(ctx context.Context, c *fakeConn) error { return s.use(ctx, c, depth) })
	case 1:
		err = s.borrow(ctx, depth)
	default:
		inUnit, unit := s.pool.BeginUnit(ctx, 0)
		defer unit.End()
		err = errors.Join(s.borrow(inUnit, depth), s.borrow(inUnit, 1))
	}
	assert.NotErrorIs(s.t, err, ErrTooDeep)
	assert.True(s.t, !errors.Is(err, ErrTimeout) || ctx.Err() != nil, "hung: %v", err)
}

func (s *storm) borrow(ctx context.Context, depth int) error {
	acquire := s.pool.Acquire
	if s.roll(20) == 0 {
		acquire = s.pool.TryAcquire
	}
	c, err := acquire(ctx)
	if err != nil {
		return err
	}
	defer c.Release()
	if s.roll(200) == 0 {
		time.Sleep(time.Second) // past ThinkTimeout
	}
	if err := c.StartWork(); err != nil {
		return err
	}
	defer c.EndWork()
	c.Report(s.use(ctx, c.Value(), depth))
	if s.roll(30) == 0 {
		c.Discard()
	}
	return nil
}

func (s *storm) use(ctx context.Context, c *fakeConn, depth int) error {
	assert.False(s.t, c.lent.Swap(true), "lent twice")
	assert.Equal(s.t, ClassOf(ctx), c.class)
	defer func() {
		assert.False(s.t, c.closed.Load(), "closed under its holder")
		c.lent.Store(false)
	}()
	time.Sleep(s.moment())
	if depth > 1 {
		s.job(Suspend(ctx), depth-1)
	}
	switch s.roll(200) {
	case 0:
		panic(errRefused)
	case 1:
		return errBroken
	}
	return nil
}

func (s *storm) meddle() {
	time.Sleep(10 * s.moment())
	switch s.roll(10) {
	case 0:
		s.pool.Purge()
	case 1, 2:
		assert.NoError(s.t, s.pool.Resize(1+s.roll(stormMaxPrimary), []int{1 + s.roll(2), 1 + s.roll(2)}))
	}
	assert.NoError(s.t, s.pool.engine.checkInvariants())
}

func TestStorm(t *testing.T) {
	for i, tracking := range []Tracking{ByContext, ByGoroutine, ByContext} {
		synctest.Test(t, func(t *testing.T) {
			const hookLimit = 200 * time.Millisecond
			var j journal
			s := &storm{t: t, random: rand.New(rand.NewPCG(*stormSeed, uint64(i)))}
			s.pool = newPool(t, s.driver(), Options{
				RouteByLevel: i == 2, Primary: 4, Tracking: tracking, Strict: true, MinIdle: 1, MaxUses: 50, OnTransition: j.record,
				ClassDefaults:  ClassOptions{Max: 2},
				Purge:          map[Tracking]PurgePolicy{ByGoroutine: PurgeCheckAll}[tracking],
				AcquireTimeout: time.Minute, AgeTimeout: 3 * time.Second, UnusedTimeout: 300 * time.Millisecond,
				StaleTimeout: 10 * time.Millisecond, ThinkTimeout: 500 * time.Millisecond, KeepAlive: 50 * time.Millisecond,
				DialTimeout: hookLimit, PingTimeout: hookLimit, CloseTimeout: hookLimit,
			})
			running := func() bool { return s.ops.Load() < *stormOps/3 && !t.Failed() }
			var wg sync.WaitGroup
			for range 24 {
				wg.Go(func() {
					for running() {
						s.job(WithOwner(t.Context()), 1+s.roll(3))
					}
				})
			}
			for running() {
				s.meddle()
			}
			wg.Wait()

			stats := s.pool.Stats()
			for _, part := range stats.Partitions {
				assert.Zero(t, part.InUse, "a permit was lost")
			}
			require.NoError(t, s.pool.Close(t.Context()))
			assert.Zero(t, s.server.counts().live, "a connection was lost")
			assert.LessOrEqual(t, s.server.counts().peak, stormMaxPrimary+4)
			assert.Greater(t, stats.Acquires, *stormOps/6)
			assert.Subset(t, allowedTransitions(), j.seen)
			t.Logf("%d operations, %d loans, closes %v", s.ops.Load(), stats.Acquires, stats.Closes)
		})
	}
}
