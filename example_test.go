package nestpool_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"sync"
	"sync/atomic"

	"github.com/nestpool/nestpool"
)

type session struct{}

func newExamplePool(o nestpool.Options) *nestpool.Pool[*session] {
	pool, err := nestpool.New(nestpool.Driver[*session]{
		Connect: func(context.Context) (*session, error) { return &session{}, nil },
	}, o)
	if err != nil {
		log.Fatal(err)
	}
	return pool
}

// A thousand callers each need two connections at once, and share three.
func Example() {
	ctx := context.Background()
	pool := newExamplePool(nestpool.Options{Primary: 2, Reserved: []int{1}})
	defer func() { _ = pool.Close(ctx) }()

	var wg sync.WaitGroup
	var finished atomic.Int64
	for range 1000 {
		wg.Go(func() {
			err := pool.Do(ctx, func(ctx context.Context, _ *session) error {
				return pool.Do(ctx, func(context.Context, *session) error { return nil })
			})
			if err == nil {
				finished.Add(1)
			}
		})
	}
	wg.Wait()
	fmt.Println(finished.Load(), "finished with a cap of", pool.Stats().Cap)
	// Output: 1000 finished with a cap of 3
}

// The token tells the pool that these requests come from one thread of work.
func ExampleWithOwner() {
	pool := newExamplePool(nestpool.Options{Primary: 1, Reserved: []int{1}, Strict: true})
	defer func() { _ = pool.Close(context.Background()) }()

	ctx := nestpool.WithOwner(context.Background())
	for range 3 {
		conn, err := pool.Acquire(ctx)
		defer conn.Release()
		fmt.Println("too deep:", errors.Is(err, nestpool.ErrTooDeep))
	}
	// Output:
	// too deep: false
	// too deep: false
	// too deep: true
}

// One goroutine takes a connection, and a worker carries on with it.
func ExampleWithJointOwner() {
	pool := newExamplePool(nestpool.Options{Primary: 1, Tracking: nestpool.ByGoroutine})
	defer func() { _ = pool.Close(context.Background()) }()

	ctx := nestpool.WithJointOwner(context.Background())
	outer, _ := pool.Acquire(ctx)

	var worker sync.WaitGroup
	worker.Go(func() {
		defer outer.Release()
		inner, err := pool.Acquire(ctx)
		defer inner.Release()
		fmt.Println("level", pool.Stats().DeepestLevel, "error", err)
	})
	worker.Wait()
	// Output: level 1 error <nil>
}

// Requests in a unit of work share its connection, unless they are suspended.
func ExamplePool_BeginUnit() {
	pool := newExamplePool(nestpool.Options{})
	defer func() { _ = pool.Close(context.Background()) }()

	ctx, unit := pool.BeginUnit(context.Background(), nestpool.Shareable)
	defer unit.End()
	for _, ctx := range []context.Context{ctx, ctx, nestpool.Suspend(ctx)} {
		conn, _ := pool.Acquire(ctx)
		fmt.Println("in use:", pool.Stats().InUse)
		conn.Release()
	}
	// Output:
	// in use: 1
	// in use: 1
	// in use: 2
}
