package nestsql

import (
	"bytes"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"
	"sync"
)

// watchedRows count each call as work, and free a shared connection when they
// close. Rows are wrapped only where that is needed, since a wrapper hides interfaces that later Go releases add.
type watchedRows struct {
	handle *handle
	inner  driver.Rows

	mu      sync.Mutex // Transact may close them while database/sql calls them
	closed  bool
	columns []string
}

var errRowsClosed = errors.New("nestsql: the rows were closed because their transaction ended")

func watchRows(h *handle, inner driver.Rows) *watchedRows {
	r := &watchedRows{handle: h, inner: inner, columns: inner.Columns()}
	h.conn.opened(r, inner)
	if unit, conn := h.unit, h.conn; unit != nil {
		unit.LeaveOpen(func() { unit.Fail(r.close(func() error { return conn.rollBack(inner.Close) })) })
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
	return op()
}

// ask calls f if the driver's rows are an I, and the connection is still there.
func ask[I any](r *watchedRows, f func(I)) {
	if inner, ok := r.inner.(I); ok {
		_ = r.do(func() error { f(inner); return nil }) // the next call that can fail says why
	}
}

func (r *watchedRows) Next(dest []driver.Value) error {
	return r.do(func() error {
		err := r.inner.Next(dest)
		// The driver's buffer may be gone by the time that the caller scans.
		for i, value := range dest {
			if b, ok := value.([]byte); ok && err == nil {
				dest[i] = bytes.Clone(b)
			}
		}
		return err
	})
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
		r.handle.conn.closed(r)
		return closeInner()
	})
}

func (r *watchedRows) Columns() []string {
	ask(r, func(i driver.Rows) { r.columns = i.Columns() })
	return r.columns
}

func (r *watchedRows) HasNextResultSet() (has bool) {
	ask(r, func(i driver.RowsNextResultSet) { has = i.HasNextResultSet() })
	return has
}

func (r *watchedRows) NextResultSet() error {
	if inner, ok := r.inner.(driver.RowsNextResultSet); ok {
		return r.do(inner.NextResultSet)
	}
	return io.EOF
}

func (r *watchedRows) ColumnTypeScanType(index int) reflect.Type {
	t := reflect.TypeFor[any]()
	ask(r, func(i driver.RowsColumnTypeScanType) { t = i.ColumnTypeScanType(index) })
	return t
}

func (r *watchedRows) ColumnTypeDatabaseTypeName(index int) (name string) {
	ask(r, func(i driver.RowsColumnTypeDatabaseTypeName) { name = i.ColumnTypeDatabaseTypeName(index) })
	return name
}

func (r *watchedRows) ColumnTypeLength(index int) (length int64, ok bool) {
	ask(r, func(i driver.RowsColumnTypeLength) { length, ok = i.ColumnTypeLength(index) })
	return length, ok
}

func (r *watchedRows) ColumnTypeNullable(index int) (nullable, ok bool) {
	ask(r, func(i driver.RowsColumnTypeNullable) { nullable, ok = i.ColumnTypeNullable(index) })
	return nullable, ok
}

func (r *watchedRows) ColumnTypePrecisionScale(index int) (precision, scale int64, ok bool) {
	ask(r, func(i driver.RowsColumnTypePrecisionScale) { precision, scale, ok = i.ColumnTypePrecisionScale(index) })
	return precision, scale, ok
}
