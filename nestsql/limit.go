package nestsql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/goroutine"
)

var errStuck = fmt.Errorf("nestsql: %w: %w", adapter.ErrStuck, driver.ErrBadConn)

func isOverdue(err error) bool { return err != nil && errors.Is(err, adapter.ErrOverdue) }

func (c *physical) isStuck() bool { return c.stuck.Load() != nil }

// withDeadline runs a call that ends with its context.
func withDeadline(ctx context.Context, limit time.Duration, call func(context.Context) error) error {
	limited := &lazyDeadline{parent: ctx, by: time.Now().Add(limit)}
	defer limited.end()
	err := call(limited)
	if err != nil && limited.Err() != nil && ctx.Err() == nil {
		return fmt.Errorf("nestsql: %w: %w", adapter.ErrOverdue, err)
	}
	return err
}

// returnGrace is how long a call has to return once its context has ended.
const returnGrace = 100 * time.Millisecond

// within runs a call that may ignore its context, and so on another goroutine.
// If that is left behind, the connection is stuck, and must only be discarded.
// A negative limit is none.
func (c *physical) within(ctx context.Context, limit time.Duration, call func(context.Context) error) error {
	if limit < 0 {
		return call(ctx)
	}
	var panicked any
	var standIn goroutine.StandIn // so that a hook which uses the pool is nested
	caller := goroutine.Current()
	outcome, returned := errPanicked, make(chan struct{})
	err := withDeadline(ctx, limit, func(ctx context.Context) error {
		go func() {
			defer close(returned)
			defer func() { panicked = recover() }()
			defer standIn.End()
			standIn.Begin(caller)
			outcome = call(ctx)
		}()
		select {
		case <-returned:
			return outcome
		case <-ctx.Done():
		}
		select {
		case <-returned:
			return outcome
		case <-time.After(returnGrace):
			c.stuck.Store(&returned)
			return errStuck
		}
	})
	if c.isStuck() {
		return errStuck
	} else if panicked != nil {
		panic(panicked)
	}
	return err
}

// rollBack runs a rollback, or what must precede one, within CloseTimeout.
func (c *physical) rollBack(call func() error) error {
	return c.within(context.Background(), c.source.closeTimeout, func(context.Context) error { return call() })
}
