package nestsql

import (
	"database/sql/driver"
	"errors"
	"reflect"
	"sync"
)

// watchedRows count each call as work, and free a shared connection when they close. Rows are
// wrapped only where that is needed, since a wrapper hides interfaces that later Go releases add.
type watchedRows struct {
	handle *handle
	conn   *physical
	inner  driver.Rows

	mu      sync.Mutex // Transact may close them while database/sql calls them
	closed  bool
	columns []string
}

// watchedScanner is watchedRows over a columnScanner.
type watchedScanner struct{ *watchedRows }

var errRowsClosed = errors.New("nestsql: the rows were closed because their transaction ended")

func watchRows(h *handle, inner driver.Rows) driver.Rows {
	r := &watchedRows{handle: h, conn: h.conn, inner: inner}
	h.conn.opened(r, inner)
	if unit := h.unit; unit != nil {
		unit.LeaveOpen(func() { unit.Fail(r.close(func() error { return r.conn.rollBack(inner.Close) })) })
	}
	if _, ok := inner.(columnScanner); ok {
		return watchedScanner{r}
	}
	return r
}

func (r *watchedRows) do(op func() error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errRowsClosed
	}
	return r.doLocked(op)
}

func (r *watchedRows) doLocked(op func() error) error {
	h := r.handle
	if err := h.loan.StartWork(); err != nil {
		return err
	}
	defer h.loan.EndWork()
	defer r.conn.excludeResults()()
	if err := op(); err != nil {
		return h.source.core.Explain(h.loan, err)
	}
	return nil
}

// askColumn answers as rows without that interface would, if the connection is no longer there.
func askColumn[T any](r *watchedRows, column int, ask func(driver.Rows, int) T) T {
	answer := ask(nil, column)
	_ = r.do(func() error { // the next call that can fail says why
		answer = ask(r.inner, column)
		return nil
	})
	return answer
}

func (r *watchedRows) Next(dest []driver.Value) error {
	return r.do(func() error {
		err := r.inner.Next(dest)
		ownBytes(dest) // the driver's buffer may be gone by the time that the caller scans
		return err
	})
}

func (r watchedScanner) NextRow() error { return r.do(r.inner.(columnScanner).NextRow) }

func (r watchedScanner) ScanColumn(ctx scanContext, index int, dest any) error {
	return r.do(func() error { return scanOwned(r.inner.(columnScanner), ctx, index, dest) })
}

func (r *watchedRows) Close() error { return r.close(r.inner.Close) }

func (r *watchedRows) close(closeInner func() error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil
	}
	r.closed = true
	defer r.handle.unit.Leave()
	return r.doLocked(func() error {
		r.conn.closed(r)
		return r.handle.source.core.Explain(r.handle.loan, closeInner())
	})
}

func (r *watchedRows) Columns() []string {
	_ = r.do(func() error { // the last answer stands in
		r.columns = r.inner.Columns()
		return nil
	})
	return r.columns
}

func (r *watchedRows) HasNextResultSet() bool {
	return askColumn(r, 0, func(rows driver.Rows, _ int) bool { return hasNextSet(rows) })
}

func (r *watchedRows) NextResultSet() error { return r.do(func() error { return nextSet(r.inner) }) }

func (r *watchedRows) ColumnTypeScanType(i int) reflect.Type   { return askColumn(r, i, scanTypeOf) }
func (r *watchedRows) ColumnTypeDatabaseTypeName(i int) string { return askColumn(r, i, typeNameOf) }

func (r *watchedRows) ColumnTypeLength(i int) (int64, bool) {
	l := askColumn(r, i, lengthOf)
	return l.value, l.ok
}

func (r *watchedRows) ColumnTypeNullable(i int) (bool, bool) {
	n := askColumn(r, i, nullableOf)
	return n.value, n.ok
}

func (r *watchedRows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	s := askColumn(r, i, decimalSizeOf)
	return s.precision, s.scale, s.ok
}
