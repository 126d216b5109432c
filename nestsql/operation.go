package nestsql

import (
	"context"
	"database/sql/driver"
	"errors"
	"slices"
)

// work runs one operation on the driver's connection, borrowing one if need be.
func work[R any](ctx context.Context, h *handle, op func(*physical) (R, error)) (result R, err error) {
	if err := h.borrow(ctx); err != nil {
		return result, err
	}
	if err := h.enter(); err != nil {
		return result, err
	}
	defer h.leave()
	result, err = watch(ctx, h, op)
	return result, h.source.core.Explain(h.loan, err) // it forgets a cancellation that came too late
}

// watch runs op, and notes whether that broke the connection.
func watch[R any](ctx context.Context, h *handle, op func(*physical) (R, error)) (R, error) {
	defer h.conn.excludeResults()()
	wasBroken := h.broken
	h.broken = true // stays so if the driver panics
	if h.unit != nil {
		h.conn.statements.closeUnitPlans(false)
	}
	result, err := op(h.conn)
	h.broken = wasBroken || isBadConn(err)
	h.source.observe(ctx, h.loan, err)
	if err != nil {
		err = h.source.core.Explain(h.loan, err)
	}
	if h.unit != nil && isBadConn(err) {
		err = finalError{err} // no other connection is in this transaction
	}
	return result, err
}

// do is work for an operation that has no result.
func (h *handle) do(ctx context.Context, op func(*physical) error) error {
	_, err := work(ctx, h, func(c *physical) (struct{}, error) { return struct{}{}, op(c) })
	return err
}

// attempt is for an operation that database/sql retries if a use begins with it.
func attempt[R any](ctx context.Context, h *handle, args []driver.NamedValue, op func([]driver.NamedValue) (R, error)) (result R, err error) {
	for {
		if err := h.borrow(ctx); err != nil {
			return result, err
		}
		own := args
		if h.tries.passed > 0 && !h.started {
			own = slices.Clone(args) // they are converted in place
		}
		result, err = op(own)
		h.skipped = isSkip(err)
		if h.started || !isBadConn(err) || purposeOfCall(24, retried, onConn) != retried || !h.triesAgain() {
			h.started = h.started || !h.skipped
			return result, err
		}
		tries := h.tries
		h.giveBack()
		h.tries = tries
	}
}

func (h *handle) Ping(ctx context.Context) error {
	h.started = true
	return h.do(ctx, func(c *physical) error { return ping(ctx, c.conn) })
}

// CheckNamedValue lets every argument through. Converting it takes the driver's
// connection and statement, so that waits for the operation itself.
func (h *handle) CheckNamedValue(*driver.NamedValue) error { return nil }

func (h *handle) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return h.exec(ctx, args, func(c *physical, args []driver.NamedValue) (driver.Result, error) {
		c.forgetText(query, nil)
		return execDirect(ctx, c.conn, query, args)
	})
}

func (h *handle) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return h.query(ctx, args, func(c *physical, args []driver.NamedValue) (driver.Rows, error) {
		c.forgetText(query, nil)
		return queryDirect(ctx, c.conn, query, args)
	})
}

// A statement is an operation that takes arguments.
type statement[R any] func(*physical, []driver.NamedValue) (R, error)

func (h *handle) exec(ctx context.Context, args []driver.NamedValue, op statement[driver.Result]) (driver.Result, error) {
	return attempt(ctx, h, args, func(args []driver.NamedValue) (driver.Result, error) {
		return work(ctx, h, func(c *physical) (driver.Result, error) {
			result, err := op(c, args)
			return c.resultOf(result), err
		})
	})
}

func (h *handle) query(ctx context.Context, args []driver.NamedValue, op statement[driver.Rows]) (driver.Rows, error) {
	rows, err := attempt(ctx, h, args, func(args []driver.NamedValue) (driver.Rows, error) {
		return h.openRows(ctx, func(c *physical) (driver.Rows, error) { return op(c, args) })
	})
	// This comes last, since from then on the pool may end the loan on another goroutine.
	if err == nil && h.source.core.IsOnSpare(h.loan) {
		return offerRows(h, rows), nil
	}
	return rows, err
}

// openRows is work for an operation whose rows keep a shared connection busy.
func (h *handle) openRows(ctx context.Context, op func(*physical) (driver.Rows, error)) (driver.Rows, error) {
	if err := h.enter(); err != nil {
		return nil, err
	}
	returned := false
	defer func() {
		if !returned {
			h.leave()
			h.giveBack() // database/sql never releases after a panic in a query
			h.failure = errPanicked
		}
	}()
	rows, err := watch(ctx, h, op)
	returned = true
	if err != nil {
		h.leave()
		return nil, err
	}
	h.endsWith(ctx)
	if h.unit != nil || h.source.options.ThinkTimeout > 0 || h.conn.hasLiveResults {
		rows = watchRows(h, rows)
		h.loan.EndWork()
		return rows, nil
	}
	h.leave()
	if h.source.core.IsCancelled(h.loan) { // the error comes after the rows that were sent before the wait
		return watchRows(h, rows), nil
	}
	return rows, nil
}

// endsWith notes that database/sql ends this use by itself once ctx has ended.
func (h *handle) endsWith(ctx context.Context) {
	if done := ctx.Done(); done != nil && !h.started && h.unit == nil {
		h.conn.endsWith.Store(done)
	}
}

var errPanicked = errors.New("nestsql: the connection was closed after a panic")

// A finalError hides driver.ErrBadConn from database/sql, which would try again.
type finalError struct{ err error }

func (e finalError) Error() string      { return e.err.Error() }
func (e finalError) As(target any) bool { return errors.As(e.err, target) }

func (e finalError) Is(target error) bool {
	return target != driver.ErrBadConn && errors.Is(e.err, target)
}
