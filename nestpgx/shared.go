package nestpgx

import (
	"errors"
	"sync"

	"github.com/jackc/pgx/v5"
)

// Transact closes the results that its function left open. These wrappers make
// that safe beside a goroutine that is still reading them.

var errCutShort = errors.New("nestpgx: the results were closed because their transaction ended")

type sharedRows struct {
	*rows
	mu sync.Mutex
}

func shareRows(inner *rows) pgx.Rows {
	r := &sharedRows{rows: inner}
	inner.op.loan.unit.LeaveOpen(func() {
		ifFree(&r.mu, &inner.op, inner.Close)
	})
	return r
}

// ifFree closes results unless they are being read at this moment.
func ifFree(mu *sync.Mutex, op *operation, closeResults func()) {
	if mu.TryLock() {
		defer mu.Unlock()
		if !op.ended {
			closeResults()
			op.err = errCutShort
		}
	}
}

func locked[R any](mu *sync.Mutex, f func() R) R {
	mu.Lock()
	defer mu.Unlock()
	return f()
}

func (r *sharedRows) Next() bool          { return locked(&r.mu, r.rows.Next) }
func (r *sharedRows) Err() error          { return locked(&r.mu, r.rows.Err) }
func (r *sharedRows) RawValues() [][]byte { return locked(&r.mu, r.rows.RawValues) }

func (r *sharedRows) Scan(dest ...any) error {
	return locked(&r.mu, func() error { return r.rows.Scan(dest...) })
}

func (r *sharedRows) Values() ([]any, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.rows.Values()
}

func (r *sharedRows) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rows.Close()
}

type sharedRow struct {
	*row
	mu sync.Mutex
}

func shareRow(inner *row) pgx.Row {
	r := &sharedRow{row: inner}
	inner.op.loan.unit.LeaveOpen(func() {
		ifFree(&r.mu, &inner.op, func() { _ = inner.Scan() }) // the only way to close a Row
	})
	return r
}

func (r *sharedRow) Scan(dest ...any) error {
	return locked(&r.mu, func() error { return r.row.Scan(dest...) })
}
