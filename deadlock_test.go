package nestpool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// together runs n callers at once, and joins their errors.
func together(n int, caller func() error) error {
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = caller() })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// holding runs next while it holds a connection. It lets a moment pass first,
// which in a bubble means that everyone else has got as far as they can.
func holding(ctx context.Context, p *fakePool, next func() error) error {
	c, err := p.Acquire(ctx)
	if err != nil {
		return err
	}
	defer c.Release()
	time.Sleep(time.Microsecond)
	return next()
}

func nest(ctx context.Context, p *fakePool, depth int) error {
	if depth == 0 {
		return nil
	}
	return holding(ctx, p, func() error { return nest(ctx, p, depth-1) })
}

func ones(n int) []int { return slices.Repeat([]int{1}, n) }

func TestClassicCaseDeadlocksWithNoReserve(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 5, Reserved: []int{}})
		err := together(5, func() error { return nest(WithOwner(t.Context()), p, 2) })
		assert.ErrorIs(t, err, ErrTimeout)
		assert.ErrorIs(t, err, ErrTooDeep)
		assert.EqualValues(t, 5, p.Stats().Timeouts)
	})
}

func TestEachDepthFinishesWithOnePartitionForEachLevel(t *testing.T) {
	for depth := 2; depth <= 5; depth++ {
		synctest.Test(t, func(t *testing.T) {
			var server fakeServer
			p := newPool(t, server.driver(), Options{Primary: 4, Reserved: ones(depth - 1), Strict: true})
			assert.NoError(t, together(50, func() error { return nest(WithOwner(t.Context()), p, depth) }))
			assert.Equal(t, 4+depth-1, server.counts().peak)

			short := plainPool(t, Options{Primary: 5, Reserved: ones(depth - 2)})
			assert.ErrorIs(t, together(50, func() error { return nest(WithOwner(t.Context()), short, depth) }), ErrTimeout)
		})
	}
}

func TestTenThousandOwnersShareThreeConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var server fakeServer
		p := newPool(t, server.driver(), Options{Primary: 1, Reserved: ones(2), Strict: true})
		assert.NoError(t, together(10_000, func() error { return nest(WithOwner(t.Context()), p, 3) }))
		assert.Equal(t, 3, server.counts().dials)
	})
}

func permutations(items []int) [][]int {
	if len(items) <= 1 {
		return [][]int{items}
	}
	var all [][]int
	for i, first := range items {
		for _, rest := range permutations(slices.Concat(items[:i], items[i+1:])) {
			all = append(all, append([]int{first}, rest...))
		}
	}
	return all
}

func TestEveryReleaseOrderFinishes(t *testing.T) {
	for _, order := range permutations([]int{0, 1, 2, 3}) {
		synctest.Test(t, func(t *testing.T) {
			p := plainPool(t, Options{Primary: 2, Reserved: ones(3), Strict: true})
			assert.NoError(t, together(6, func() (err error) {
				ctx := WithOwner(t.Context())
				var held [4]Conn[*fakeConn]
				// Take all four, swap each in this order, then release them in it.
				for _, i := range slices.Concat([]int{0, 1, 2, 3}, order) {
					held[i].Release()
					if err == nil {
						held[i], err = p.Acquire(ctx)
					}
					time.Sleep(time.Microsecond)
				}
				for _, i := range order {
					held[i].Release()
				}
				return err
			}), fmt.Sprint(order))
		})
	}
}

// handOverHand takes the next connection before it releases the previous.
func handOverHand(ctx context.Context, p *fakePool, more func() bool) error {
	held, err := p.Acquire(ctx)
	for err == nil && more() {
		previous := held
		held, err = p.Acquire(ctx)
		time.Sleep(time.Millisecond)
		previous.Release()
	}
	held.Release()
	return err
}

func TestHandOverHandNeedsOnePartitionForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 3, Reserved: ones(1), Strict: true})
		assert.NoError(t, together(5, func() error {
			steps := 0
			return handOverHand(WithOwner(t.Context()), p, func() bool { steps++; return steps < 200 })
		}))
		assert.Equal(t, 1, p.Stats().DeepestLevel)
	})
}

func TestSteadyNestedLoadDoesNotStarveFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 6, Reserved: ones(1)})
		load, stop := context.WithCancel(t.Context())
		var loaded sync.WaitGroup
		for i := range 5 {
			// They leave one primary permit, for which some of them always wait.
			ctx := WithOwner(t.Context())
			first := mustAcquire(ctx, t, p)
			loaded.Go(func() {
				defer first.Release()
				time.Sleep(time.Duration(i) * time.Microsecond)
				for load.Err() == nil {
					assert.NoError(t, nest(ctx, p, 1))
				}
			})
		}
		time.Sleep(20 * time.Microsecond)
		for range 3 {
			before := p.Stats().Acquires
			assert.NoError(t, nest(t.Context(), p, 1))
			assert.Less(t, p.Stats().Acquires-before, int64(3*maxPassOvers))
			assert.Greater(t, p.Stats().Acquires-before, int64(maxPassOvers/2), "nested requests do go first")
		}
		stop()
		loaded.Wait()
	})
}

func TestHolderOfALockMigratesWithPrimaryOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Tracking: ByGoroutine, Strict: true})
		assert.NoError(t, holding(t.Context(), p, func() error {
			return errors.Join(nest(t.Context(), p, 1), nest(t.Context(), p, 2))
		}))
	})
}

func TestLoopThatHoldsOneForEachTableWorksWhileThereIsRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lenient := plainPool(t, Options{Primary: 4})
		require.NoError(t, nest(WithOwner(t.Context()), lenient, 6))
		assert.EqualValues(t, 3, lenient.Stats().TooDeep)
		err := nest(WithOwner(t.Context()), lenient, 7)
		assert.ErrorIs(t, err, ErrTimeout)
		assert.ErrorIs(t, err, ErrTooDeep)

		start := time.Now()
		err = nest(WithOwner(t.Context()), plainPool(t, Options{Primary: 4, Strict: true}), 4)
		assert.ErrorIs(t, err, ErrTooDeep)
		assert.NotErrorIs(t, err, ErrTimeout)
		assert.Less(t, time.Since(start), time.Millisecond)
	})
}

func TestCycleThroughAMutexEndsInATimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 2})
		mutex := make(chan struct{}, 1) // a bubble's clock stands still for a sync.Mutex
		mutex <- struct{}{}
		var holders sync.WaitGroup
		for range 2 {
			c := mustAcquire(t.Context(), t, p)
			holders.Go(func() {
				defer c.Release()
				mutex <- struct{}{}
				<-mutex
			})
		}
		_, err := p.Acquire(WithOwner(t.Context()))
		<-mutex
		holders.Wait()
		assert.ErrorIs(t, err, ErrTimeout)
		assert.NotErrorIs(t, err, ErrTooDeep)
		assert.ErrorContains(t, err, "primary 2/2")
	})
}
