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
	conn     *physical    // nil between loans
	unit     *transaction // set if the connection is Transact's
	failure  error        // why ResetSession got no loan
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
	if h.conn != nil || h.failure != nil {
		return h.failure
	}
	loan, err := h.source.pool.Acquire(ctx)
	if err != nil {
		return withoutRetry(err)
	}
	conn, unit := loan.Value(), h.source.transactions.Of(ctx)
	if unit != nil {
		// A BEGIN that meets a bad connection may be retried, as nothing has run yet.
		if _, err := unit.Join(ctx, loan, func() (bool, error) { return true, nil }); err != nil {
			return err
		}
	}
	h.loan, h.conn, h.unit = loan, conn, unit
	return nil
}

// ResetSession keeps a failure for the operation that follows, as database/sql
// would ignore it here.
func (h *handle) ResetSession(ctx context.Context) error {
	h.source.watchFront()
	if h.failure = h.borrow(ctx); isBadConn(h.failure) {
		return h.failure
	}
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
		h.broken = true
		h.source.observe(context.Background(), h.loan, driver.ErrBadConn)
	}
	h.giveBack()
	return nil
}

func (h *handle) giveBack() {
	was := *h
	*h = handle{source: h.source, prepared: h.prepared[:0]}
	if was.conn == nil {
		return
	}
	defer was.loan.Discard() // does nothing after Release
	sound := !was.broken
	// If the connection cannot be touched now, whoever closes it or ends its
	// transaction closes these statements.
	touchable := was.enter() == nil
	if touchable {
		defer was.leave()
	}
	for _, s := range was.prepared {
		if touchable {
			was.conn.closed(s)
			was.conn.statements.put(s.query, s.inner)
		}
		s.inner = nil
	}
	clear(was.prepared)
	switch {
	case sound && was.unit != nil:
		was.unit.Release(was.loan)
	case sound && touchable && was.conn.endLoan(&h.source.queries):
		was.loan.Release()
	}
}

// enter claims the connection for one operation, until leave.
func (h *handle) enter() error { return h.unit.Enter(h.loan) }

func (h *handle) leave() {
	h.loan.EndWork()
	h.unit.Leave()
}

// work runs one operation on the driver's connection, borrowing one if need be.
func work[R any](ctx context.Context, h *handle, op func(*physical) (R, error)) (result R, err error) {
	if err := h.borrow(ctx); err != nil {
		return result, err
	}
	if err := h.enter(); err != nil {
		return result, err
	}
	defer h.leave()
	return watch(ctx, h, op)
}

// watch runs op, and notes whether that broke the connection.
func watch[R any](ctx context.Context, h *handle, op func(*physical) (R, error)) (R, error) {
	wasBroken := h.broken
	h.broken = true // stays so if the driver panics
	result, err := op(h.conn)
	h.broken = wasBroken || isBadConn(err)
	h.source.observe(ctx, h.loan, err)
	if h.unit != nil {
		err = withoutRetry(err) // no other connection is in this transaction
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

// query is work for an operation whose rows keep a shared connection busy.
func (h *handle) query(ctx context.Context, op func(*physical) (driver.Rows, error)) (driver.Rows, error) {
	if err := h.borrow(ctx); err != nil {
		return nil, err
	}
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
	if err != nil || h.unit == nil && h.source.options.ThinkTimeout <= 0 {
		h.leave()
		return rows, err
	}
	defer h.loan.EndWork()
	return watchRows(h, rows), nil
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
