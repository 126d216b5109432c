package nestpool_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestClassicCaseDeadlocksWithNoReserve(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 5, Reserved: []int{}})
		err := together(5, func() error { return nest(nestpool.WithOwner(t.Context()), p, 2) })
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.ErrorIs(t, err, nestpool.ErrTooDeep)
		assert.EqualValues(t, 5, p.Stats().Timeouts)
	})
}

func TestEachDepthFinishesWithOnePartitionForEachLevel(t *testing.T) {
	for depth := 2; depth <= 5; depth++ {
		synctest.Test(t, func(t *testing.T) {
			var server fakeServer
			p := newPool(t, server.driver(), nestpool.Options{Primary: 4, Reserved: ones(depth - 1), Strict: true})
			assert.NoError(t, together(50, func() error { return nest(nestpool.WithOwner(t.Context()), p, depth) }))
			assert.Equal(t, 4+depth-1, server.counts().peak)

			short := plainPool(t, nestpool.Options{Primary: 5, Reserved: ones(depth - 2)})
			assert.ErrorIs(t, together(50, func() error { return nest(nestpool.WithOwner(t.Context()), short, depth) }), nestpool.ErrTimeout)
		})
	}
}

func TestTenThousandOwnersShareThreeConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var server fakeServer
		p := newPool(t, server.driver(), nestpool.Options{Primary: 1, Reserved: ones(2), Strict: true})
		assert.NoError(t, together(10_000, func() error { return nest(nestpool.WithOwner(t.Context()), p, 3) }))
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
			p := plainPool(t, nestpool.Options{Primary: 2, Reserved: ones(3), Strict: true})
			assert.NoError(t, together(6, func() (err error) {
				ctx := nestpool.WithOwner(t.Context())
				var held [4]nestpool.Conn[*fakeConn]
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
		p := plainPool(t, nestpool.Options{Primary: 3, Reserved: ones(1), Strict: true})
		assert.NoError(t, together(5, func() error {
			steps := 0
			return handOverHand(nestpool.WithOwner(t.Context()), p, func() bool { steps++; return steps < 200 })
		}))
		assert.Equal(t, 1, p.Stats().DeepestLevel)
	})
}

func TestSteadyNestedLoadDoesNotStarveFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 6, Reserved: ones(1)})
		load, stop := context.WithCancel(t.Context())
		var loaded sync.WaitGroup
		for i := range 5 {
			// They leave one primary permit, for which some of them always wait.
			ctx := nestpool.WithOwner(t.Context())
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
			assert.Less(t, p.Stats().Acquires-before, int64(3*nestpool.MaxPassOvers))
			assert.Greater(t, p.Stats().Acquires-before, int64(nestpool.MaxPassOvers/2), "nested requests do go first")
		}
		stop()
		loaded.Wait()
	})
}

func TestHolderOfALockMigratesWithPrimaryOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Tracking: nestpool.ByGoroutine, Strict: true})
		assert.NoError(t, holding(t.Context(), p, func() error {
			return errors.Join(nest(t.Context(), p, 1), nest(t.Context(), p, 2))
		}))
	})
}

func TestLoopThatHoldsOneForEachTableWorksWhileThereIsRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lenient := plainPool(t, nestpool.Options{Primary: 4})
		require.NoError(t, nest(nestpool.WithOwner(t.Context()), lenient, 6))
		assert.EqualValues(t, 3, lenient.Stats().TooDeep)
		err := nest(nestpool.WithOwner(t.Context()), lenient, 7)
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.ErrorIs(t, err, nestpool.ErrTooDeep)

		start := time.Now()
		err = nest(nestpool.WithOwner(t.Context()), plainPool(t, nestpool.Options{Primary: 4, Strict: true}), 4)
		assert.ErrorIs(t, err, nestpool.ErrTooDeep)
		assert.NotErrorIs(t, err, nestpool.ErrTimeout)
		assert.Less(t, time.Since(start), time.Millisecond)
	})
}

func TestCycleThroughAMutexEndsInATimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 2})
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
		_, err := p.Acquire(nestpool.WithOwner(t.Context()))
		<-mutex
		holders.Wait()
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.NotErrorIs(t, err, nestpool.ErrTooDeep)
		assert.ErrorContains(t, err, "primary 2/2")
	})
}

// A shape is one caller's way of needing two connections. mark is what it does
// to its context to be covered.
type shape func(ctx context.Context, p *fakePool, mark marker) error

type marker func(context.Context) context.Context

func unmarked(ctx context.Context) context.Context { return ctx }

func contextPassedOn(ctx context.Context, p *fakePool, mark marker) error {
	return nest(mark(ctx), p, 2)
}

func contextLost(ctx context.Context, p *fakePool, mark marker) error {
	return holding(mark(ctx), p, func() error { return nest(context.Background(), p, 1) })
}

func waitsForGoroutines(ctx context.Context, p *fakePool, mark marker) error {
	ctx = mark(ctx)
	return holding(ctx, p, func() error { return together(3, func() error { return nest(ctx, p, 1) }) })
}

func waitsForChildren(ctx context.Context, p *fakePool, mark marker) error {
	ctx = mark(ctx)
	return holding(ctx, p, func() error { return together(3, func() error { return nest(mark(ctx), p, 1) }) })
}

func parallelGoroutinesNest(ctx context.Context, p *fakePool, mark marker) error {
	ctx = nestpool.WithOwner(ctx)
	return together(4, func() error { return nest(mark(ctx), p, 2) })
}

func everythingThroughDo(ctx context.Context, p *fakePool, _ marker) error {
	return p.Do(ctx, func(ctx context.Context, _ *fakeConn) error {
		time.Sleep(time.Microsecond)
		return together(3, func() error {
			return p.Do(ctx, func(context.Context, *fakeConn) error { return take(ctx, time.Microsecond) })
		})
	})
}

func waitsForQueueWorker(ctx context.Context, p *fakePool, mark marker) error {
	messages, replies := make(chan context.Context), make(chan error)
	defer close(messages)
	go func() {
		for from := range messages {
			replies <- nest(nestpool.CopyOwner(context.Background(), from), p, 1)
		}
	}()
	ctx = mark(ctx)
	return holding(ctx, p, func() error {
		messages <- ctx
		return <-replies
	})
}

func consumesAProducer(ctx context.Context, p *fakePool, mark marker) error {
	ctx = mark(ctx)
	next, stop := iter.Pull(func(yield func(error) bool) {
		yield(holding(ctx, p, func() error { yield(nil); return nil }))
	})
	defer stop()
	if err, _ := next(); err != nil {
		return err
	}
	return nest(ctx, p, 1)
}

func handsToWorkers(ctx context.Context, p *fakePool, mark marker) (err error) {
	results := make(chan error)
	for range 4 {
		job := mark(ctx)
		c, failed := p.Acquire(job)
		go func() {
			time.Sleep(time.Microsecond)
			if failed == nil {
				failed = nest(job, p, 1)
			}
			c.Release()
			results <- failed
		}()
	}
	for range 4 {
		if failed := <-results; failed != nil {
			err = failed
		}
	}
	return err
}

func TestShapes(t *testing.T) {
	type cell struct {
		safe, unsafe marker // nil if there is no such way
		mayBeTooDeep bool   // goroutines that share one token count each other
	}
	for name, row := range map[string]struct {
		shape                  shape
		byContext, byGoroutine cell
	}{
		"context passed on":    {contextPassedOn, cell{safe: nestpool.WithOwner, unsafe: unmarked}, cell{safe: unmarked}},
		"context lost":         {contextLost, cell{unsafe: nestpool.WithOwner}, cell{safe: unmarked}},
		"waits for goroutines": {waitsForGoroutines, cell{nestpool.WithOwner, unmarked, true}, cell{safe: nestpool.WithOwner, unsafe: unmarked}},
		"waits for children":   {waitsForChildren, cell{safe: nestpool.WithOwner}, cell{safe: nestpool.WithOwner}},
		"goroutines each nest": {parallelGoroutinesNest, cell{safe: nestpool.WithOwner, unsafe: unmarked}, cell{safe: unmarked}},
		"all through Do":       {everythingThroughDo, cell{safe: unmarked}, cell{safe: unmarked}},
		"queue worker":         {waitsForQueueWorker, cell{safe: nestpool.WithOwner, unsafe: unmarked}, cell{safe: nestpool.WithOwner, unsafe: unmarked}},
		"producer":             {consumesAProducer, cell{safe: nestpool.WithOwner, unsafe: unmarked}, cell{safe: nestpool.WithJointOwner, unsafe: nestpool.WithOwner}},
		"hand-off to workers":  {handsToWorkers, cell{safe: nestpool.WithOwner, unsafe: unmarked}, cell{safe: nestpool.WithJointOwner, unsafe: unmarked}},
	} {
		for tracking, cell := range map[nestpool.Tracking]cell{nestpool.ByContext: row.byContext, nestpool.ByGoroutine: row.byGoroutine} {
			run := func(t *testing.T, mark marker) (tooDeep int64, err error) {
				synctest.Test(t, func(t *testing.T) {
					p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}, Tracking: tracking})
					err = together(6, func() error { return row.shape(t.Context(), p, mark) })
					tooDeep = p.Stats().TooDeep
				})
				return tooDeep, err
			}
			t.Run(fmt.Sprint(name, " tracking ", tracking), func(t *testing.T) {
				if cell.safe != nil {
					tooDeep, err := run(t, cell.safe)
					assert.NoError(t, err)
					assert.True(t, tooDeep == 0 || cell.mayBeTooDeep, "%d were too deep", tooDeep)
				}
				if cell.unsafe != nil {
					_, err := run(t, cell.unsafe)
					assert.ErrorIs(t, err, nestpool.ErrTimeout)
				}
			})
		}
	}
}

func TestAJointTokenDoesNotCoverALostContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Tracking: nestpool.ByGoroutine})
		assert.ErrorIs(t, contextLost(t.Context(), p, nestpool.WithJointOwner), nestpool.ErrTimeout)
	})
}

func TestASharedWorkerIsACycleOutsideThePool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1})
		holder, bystander := nestpool.WithOwner(t.Context()), nestpool.WithOwner(t.Context())
		defer mustAcquire(holder, t, p).Release()
		// The worker takes the bystander's message first, while the holder awaits its own reply.
		assert.ErrorIs(t, nest(nestpool.CopyOwner(t.Context(), bystander), p, 1), nestpool.ErrTimeout)
		assert.NoError(t, nest(nestpool.CopyOwner(t.Context(), holder), p, 1))
	})
}
