package nestsql

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/nestpool/nestpool"
)

// A handle is what database/sql takes for a connection. Each use of it begins
// with Connect or ResetSession, which borrow a real one, and ends with IsValid
// or Close, which give it back. database/sql makes one call on it at a time.
type handle struct {
	source *source

	loan     nestpool.Conn[*physical]
	conn     *physical // nil between loans
	failure  error     // why ResetSession got no loan
	broken   bool
	prepared []*stmt // those that have a driver statement in this loan
}

var (
	_ driver.ConnBeginTx        = (*handle)(nil)
	_ driver.ConnPrepareContext = (*handle)(nil)
	_ driver.ExecerContext      = (*handle)(nil)
	_ driver.QueryerContext     = (*handle)(nil)
	_ driver.NamedValueChecker  = (*handle)(nil)
	_ driver.Pinger             = (*handle)(nil)
	_ driver.SessionResetter    = (*handle)(nil)
	_ driver.Validator          = (*handle)(nil)
)

func isBadConn(err error) bool { return err != nil && errors.Is(err, driver.ErrBadConn) }

// borrow takes a loan unless the handle has one, or has already failed to get one.
func (h *handle) borrow(ctx context.Context) error {
	if h.conn == nil && h.failure == nil {
		loan, err := h.source.pool.Acquire(ctx)
		if err != nil {
			return withoutRetry(err)
		}
		h.loan, h.conn = loan, loan.Value()
	}
	return h.failure
}

// ResetSession keeps a failure for the operation that follows, as database/sql
// would ignore it here.
func (h *handle) ResetSession(ctx context.Context) error {
	h.source.watchFront()
	h.failure = h.borrow(ctx)
	return nil
}

// IsValid ends a use that went well as far as database/sql knows. The handle
// stays valid whatever becomes of the connection.
func (h *handle) IsValid() bool {
	h.giveBack()
	return true
}

// Close finds a loan only if database/sql skipped IsValid, which it does when
// it has seen driver.ErrBadConn or a panic in Raw.
func (h *handle) Close() error {
	if h.conn != nil && !h.broken {
		h.noteBadConn(driver.ErrBadConn)
	}
	h.giveBack()
	return nil
}

// noteBadConn destroys the connection, and puts the others in doubt.
func (h *handle) noteBadConn(err error) {
	h.broken = true
	h.source.faults.Add(1)
	h.loan.Report(err)
}

func (h *handle) giveBack() {
	loan, conn, prepared := h.loan, h.conn, h.prepared
	sound := !h.broken
	*h = handle{source: h.source, prepared: prepared[:0]}
	if conn == nil {
		return
	}
	defer loan.Discard() // does nothing after Release
	live := loan.StartWork() == nil
	for _, s := range prepared {
		if live {
			conn.closed(s)
			conn.statements.put(s.query, s.inner)
		}
		s.inner = nil
	}
	clear(prepared)
	if live && sound {
		conn.used = true
		conn.statements.trim(&h.source.queries)
		if conn.isValid() {
			loan.EndWork()
			loan.Release()
		}
	}
}

// work runs one operation on the driver's connection, borrowing one if need be.
func work[R any](ctx context.Context, h *handle, op func(*physical) (R, error)) (result R, err error) {
	if err := h.borrow(ctx); err != nil {
		return result, err
	}
	if err := h.loan.StartWork(); err != nil {
		return result, err
	}
	defer h.loan.EndWork()
	wasBroken := h.broken
	h.broken = true // stays so if the driver panics
	result, err = op(h.conn)
	h.broken = wasBroken
	if isBadConn(err) {
		if h.broken = true; ctx.Err() == nil { // some drivers answer a cancel so
			h.noteBadConn(err)
		}
	}
	return result, err
}

// do is work for an operation that has no result.
func (h *handle) do(ctx context.Context, op func(*physical) error) error {
	_, err := work(ctx, h, func(c *physical) (struct{}, error) { return struct{}{}, op(c) })
	return err
}

func (h *handle) Ping(ctx context.Context) error {
	return h.do(ctx, func(c *physical) error { return ping(ctx, c.conn) })
}

// CheckNamedValue lets every argument through. Converting it takes the driver's
// connection and statement, so that waits for the operation itself.
func (h *handle) CheckNamedValue(*driver.NamedValue) error { return nil }

func (h *handle) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return work(ctx, h, func(c *physical) (driver.Result, error) {
		return detached(execDirect(ctx, c.conn, query, args))
	})
}

func (h *handle) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return h.query(ctx, func(c *physical) (driver.Rows, error) { return queryDirect(ctx, c.conn, query, args) })
}

func (h *handle) query(ctx context.Context, op func(*physical) (driver.Rows, error)) (rows driver.Rows, err error) {
	returned := false
	defer func() {
		if !returned {
			h.giveBack() // database/sql never releases after a panic in a query
			h.failure = errPanicked
		}
	}()
	rows, err = work(ctx, h, func(c *physical) (driver.Rows, error) {
		rows, err := op(c)
		if err == nil && h.source.options.ThinkTimeout > 0 {
			rows = watchRows(ctx, h, rows)
		}
		return rows, err
	})
	returned = true
	return rows, err
}

var errPanicked = errors.New("nestsql: the connection was closed after a panic")

// detached copies a result, which is read when the connection has a new holder.
func detached(r driver.Result, err error) (driver.Result, error) {
	if _, isPlain := r.(driver.RowsAffected); isPlain || r == nil || err != nil {
		return r, err
	}
	var copied result
	copied.id, copied.idErr = r.LastInsertId()
	copied.rows, copied.rowsErr = r.RowsAffected()
	return &copied, nil
}

type result struct {
	id, rows       int64
	idErr, rowsErr error
}

func (r *result) LastInsertId() (int64, error) { return r.id, r.idErr }
func (r *result) RowsAffected() (int64, error) { return r.rows, r.rowsErr }
