package nestpool

import (
	"context"
	"fmt"
	"iter"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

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
	ctx = WithOwner(ctx)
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
			replies <- nest(CopyOwner(context.Background(), from), p, 1)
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
		"context passed on":    {contextPassedOn, cell{safe: WithOwner, unsafe: unmarked}, cell{safe: unmarked}},
		"context lost":         {contextLost, cell{unsafe: WithOwner}, cell{safe: unmarked}},
		"waits for goroutines": {waitsForGoroutines, cell{WithOwner, unmarked, true}, cell{safe: WithOwner, unsafe: unmarked}},
		"waits for children":   {waitsForChildren, cell{safe: WithOwner}, cell{safe: WithOwner}},
		"goroutines each nest": {parallelGoroutinesNest, cell{safe: WithOwner, unsafe: unmarked}, cell{safe: unmarked}},
		"all through Do":       {everythingThroughDo, cell{safe: unmarked}, cell{safe: unmarked}},
		"queue worker":         {waitsForQueueWorker, cell{safe: WithOwner, unsafe: unmarked}, cell{safe: WithOwner, unsafe: unmarked}},
		"producer":             {consumesAProducer, cell{safe: WithOwner, unsafe: unmarked}, cell{safe: WithJointOwner, unsafe: WithOwner}},
		"hand-off to workers":  {handsToWorkers, cell{safe: WithOwner, unsafe: unmarked}, cell{safe: WithJointOwner, unsafe: unmarked}},
	} {
		for tracking, cell := range map[Tracking]cell{ByContext: row.byContext, ByGoroutine: row.byGoroutine} {
			run := func(t *testing.T, mark marker) (tooDeep int64, err error) {
				synctest.Test(t, func(t *testing.T) {
					p := plainPool(t, Options{Primary: 2, Reserved: []int{1}, Tracking: tracking})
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
					assert.ErrorIs(t, err, ErrTimeout)
				}
			})
		}
	}
}

func TestAJointTokenDoesNotCoverALostContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Tracking: ByGoroutine})
		assert.ErrorIs(t, contextLost(t.Context(), p, WithJointOwner), ErrTimeout)
	})
}

func TestASharedWorkerIsACycleOutsideThePool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1})
		holder, bystander := WithOwner(t.Context()), WithOwner(t.Context())
		defer mustAcquire(holder, t, p).Release()
		// The worker takes the bystander's message first, while the holder awaits its own reply.
		assert.ErrorIs(t, nest(CopyOwner(t.Context(), bystander), p, 1), ErrTimeout)
		assert.NoError(t, nest(CopyOwner(t.Context(), holder), p, 1))
	})
}
