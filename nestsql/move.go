package nestsql

import (
	"database/sql/driver"
	"io"
	"time"

	"github.com/nestpool/nestpool/internal/adapter/readahead"
)

// This file is the pool's side of movableRows: it reads them into memory and ends their loan.

// idleBeforeFirstScan is for a columnScanner whose reader has yet to show what it scans into.
// A slice, for one, cannot be filled from a stored row.
const idleBeforeFirstScan = time.Second

func (r *movableRows) IdleBeforeMove() time.Duration {
	_, isScanner := r.live.(columnScanner)
	switch {
	case r.live == nil || r.mustStay:
		return readahead.Never
	case isScanner && !r.hasScanned:
		return idleBeforeFirstScan
	}
	return readahead.MinIdle
}

func (r *movableRows) StoreNext() (more bool) {
	defer func() {
		if v := recover(); v != nil {
			r.panicked, r.mustStay, r.handle.broken = v, true, true
		}
	}()
	set := r.sets[len(r.sets)-1]
	if set.types == nil {
		set.describe(r.live)
	}
	switch {
	case r.isAtLiveRow:
		r.storeCurrentRow(set)
	case set.end == nil:
		r.storeRow(set)
	default:
		r.leaveSet(set)
	}
	return r.live != nil && !r.mustStay
}

// storeCurrentRow keeps the row that a columnScanner's reader is at.
func (r *movableRows) storeCurrentRow(set *storedSet) {
	row := make([]driver.Value, len(set.columns))
	scanAll(r.live.(columnScanner), row)
	if _, isPlain := costOf(row); !isPlain {
		r.mustStay = true
		return
	}
	r.current, r.isAtLiveRow = row, false
}

func (r *movableRows) storeRow(set *storedSet) {
	row := make([]driver.Value, len(set.columns))
	scanner, isScanner := r.live.(columnScanner)
	if isScanner {
		set.end = scanner.NextRow()
	} else {
		set.end = r.live.Next(row)
	}
	if set.end != nil {
		return
	}
	if isScanner {
		scanAll(scanner, row)
	}
	ownBytes(row)
	cost, isPlain := costOf(row)
	r.turns.Spend(cost)
	r.mustStay = !isPlain
	set.rows = append(set.rows, row)
}

// A failedValue stands in a stored row for a column that the driver could not scan.
type failedValue struct{ err error }

func scanAll(rows columnScanner, row []driver.Value) {
	for i := range row {
		var value any
		if err := rows.ScanColumn(scanContext{}, i, &value); err != nil {
			value = failedValue{err}
		}
		row[i] = value
	}
}

// leaveSet goes on to the next result set, or else ends the loan.
func (r *movableRows) leaveSet(set *storedSet) {
	set.hasNext = isEOF(set.end) && hasNextSet(r.live)
	if set.hasNext {
		set.nextErr = nextSet(r.live)
	}
	if set.hasNext && set.nextErr == nil {
		next := &storedSet{nextErr: io.EOF}
		r.sets = append(r.sets, next)
		next.describe(r.live)
		return
	}
	h := r.handle
	r.closeErr = r.live.Close()
	r.live = nil
	h.broken = h.broken || isBadConn(r.closeErr) || isBadConn(set.end)
	r.closed = h.source.core.RowsMoved(h.loan)
	h.giveBack()
}
