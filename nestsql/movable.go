package nestsql

import (
	"cmp"
	"database/sql/driver"
	"io"
	"reflect"
	"time"

	"github.com/nestpool/nestpool/internal/adapter/readahead"
)

// movableRows are a single statement's rows on a spare. They pass each call to the driver's,
// until the pool needs the spare in a stall and has the rest read into memory.
type movableRows struct {
	turns  *readahead.Turns
	handle *handle

	live driver.Rows  // nil once all are stored
	sets []*storedSet // the reader is at the first, and live at the last

	// These are for a columnScanner, whose reader scans a row some time after moving to it.
	current     []driver.Value // the reader's row, if that is a stored one
	isAtLiveRow bool
	hasScanned  bool // in this set

	mustStay bool // the reader needs something that only the driver can give
	closeErr error
	panicked any    // of the driver, for the reader when it gets that far
	closed   func() // set once the loan has ended
}

// movableScanner is movableRows over a columnScanner.
type movableScanner struct{ *movableRows }

func offerRows(h *handle, live driver.Rows) driver.Rows {
	r := &movableRows{turns: readahead.NewTurns(&h.source.rowsBudget), handle: h, live: live, sets: []*storedSet{{nextErr: io.EOF}}}
	h.source.core.OfferRows(h.loan, func() time.Duration { return r.turns.Move(r) })
	if _, ok := live.(columnScanner); ok {
		return movableScanner{r}
	}
	return r
}

// isLive reports whether the driver's rows are at the reader's set.
func (r *movableRows) isLive() bool { return r.live != nil && len(r.sets) == 1 }

// advance moves to the next row. That is a stored one, or else nil after a call of readLive.
func (r *movableRows) advance(readLive func() error) (row []driver.Value, err error) {
	set := r.sets[0]
	switch {
	case len(set.rows) > 0:
		row = set.rows[0]
		set.rows[0] = nil
		set.rows = set.rows[1:]
		cost, _ := costOf(row)
		r.turns.Refund(cost)
		return row, nil
	case set.end == nil && r.panicked != nil:
		panic(r.panicked)
	case set.end == nil:
		set.end = readLive()
	}
	set.isTold = set.end != nil
	return nil, set.end
}

func (r *movableRows) Next(dest []driver.Value) error {
	r.turns.Enter()
	defer r.turns.Leave()
	row, err := r.advance(func() error {
		err := r.live.Next(dest)
		ownBytes(dest) // a move may come before the caller scans them
		_, isPlain := costOf(dest)
		r.mustStay = r.mustStay || !isPlain
		return err
	})
	copy(dest, row)
	return err
}

func (r movableScanner) NextRow() (err error) {
	r.turns.Enter()
	defer r.turns.Leave()
	r.current, err = r.advance(func() error { return r.live.(columnScanner).NextRow() })
	r.isAtLiveRow = err == nil && r.current == nil
	return err
}

func (r movableScanner) ScanColumn(ctx scanContext, index int, dest any) error {
	r.turns.Enter()
	defer r.turns.Leave()
	r.hasScanned = true
	r.mustStay = r.mustStay || !takesPlainValues(dest)
	if r.isAtLiveRow {
		return scanOwned(r.live.(columnScanner), ctx, index, dest)
	}
	if failed, ok := r.current[index].(failedValue); ok {
		return failed.err
	}
	return convertAssign(ctx, dest, r.current[index])
}

func (r *movableRows) HasNextResultSet() bool {
	r.turns.Enter()
	defer r.turns.Leave()
	if r.isLive() {
		return hasNextSet(r.live)
	}
	return r.sets[0].hasNext
}

func (r *movableRows) NextResultSet() error {
	r.turns.Enter()
	defer r.turns.Leave()
	set := r.sets[0]
	for len(set.rows) > 0 {
		_, _ = r.advance(nil) // a stored row has no error
	}
	r.current, r.isAtLiveRow, r.hasScanned = nil, false, false
	switch {
	case r.isLive():
		err := set.untold()
		if err == nil {
			err = nextSet(r.live)
		}
		r.sets[0] = &storedSet{end: err, isTold: err != nil, nextErr: io.EOF}
		r.mustStay = r.mustStay || err != nil
		return err
	case len(r.sets) > 1:
		r.sets = r.sets[1:]
		return nil
	}
	err := cmp.Or(set.untold(), set.nextErr)
	set.isTold, set.nextErr = true, io.EOF
	return err
}

// Close reports a later error, as a driver's does. That is how QueryRow hears of a failed commit.
func (r *movableRows) Close() error {
	r.turns.Enter()
	defer r.turns.Leave()
	r.turns.RefundAll()
	r.mustStay = true
	if r.live != nil {
		r.closeErr = r.live.Close()
	} else {
		r.closed()
	}
	return cmp.Or(r.sets[len(r.sets)-1].untold(), r.closeErr)
}

// describeColumn answers from the driver's rows, or else from what they said before the move.
func describeColumn[T any](r *movableRows, i int, ask func(driver.Rows, int) T, stored func(*columnType) answer[T]) T {
	r.turns.Enter()
	defer r.turns.Leave()
	if r.isLive() {
		return ask(r.live, i)
	}
	return stored(&r.sets[0].types[i]).get()
}

func (r *movableRows) Columns() []string {
	r.turns.Enter()
	defer r.turns.Leave()
	if r.isLive() {
		return r.live.Columns()
	}
	return r.sets[0].columns
}

func (r *movableRows) ColumnTypeScanType(i int) reflect.Type {
	return describeColumn(r, i, scanTypeOf, func(t *columnType) answer[reflect.Type] { return t.scanType })
}

func (r *movableRows) ColumnTypeDatabaseTypeName(i int) string {
	return describeColumn(r, i, typeNameOf, func(t *columnType) answer[string] { return t.name })
}

func (r *movableRows) ColumnTypeLength(i int) (int64, bool) {
	l := describeColumn(r, i, lengthOf, func(t *columnType) answer[length] { return t.length })
	return l.value, l.ok
}

func (r *movableRows) ColumnTypeNullable(i int) (bool, bool) {
	n := describeColumn(r, i, nullableOf, func(t *columnType) answer[nullable] { return t.nullable })
	return n.value, n.ok
}

func (r *movableRows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	s := describeColumn(r, i, decimalSizeOf, func(t *columnType) answer[decimalSize] { return t.size })
	return s.precision, s.scale, s.ok
}
