package nestpgx

import (
	"cmp"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// rows ends its operation when the result is closed, runs out or fails.
type rows struct {
	pgx.Rows
	op       operation
	reclaims bool // ThinkTimeout is on
}

func (r *rows) Close() {
	if r.op.resume() {
		r.Rows.Close()
		r.op.fail(r.Rows.Err())
	}
}

func (r *rows) Err() error {
	if r.op.ended {
		return r.op.err
	}
	return r.Rows.Err()
}

func (r *rows) Next() bool {
	if r.advance() {
		return true
	}
	r.Close()
	return false
}

// advance is Next, but leaves it to the caller to end the operation.
func (r *rows) advance() bool {
	if r.reclaims { // otherwise not worth the cost for each row
		r.op.resume()
		defer r.op.pause()
	}
	return r.op.active() && r.Rows.Next()
}

func (r *rows) Scan(dest ...any) error {
	if !r.op.active() {
		return r.op.lateError()
	}
	err := r.Rows.Scan(dest...)
	if err != nil {
		r.Close()
	}
	return err
}

func (r *rows) Values() ([]any, error) {
	if !r.op.active() {
		return nil, r.op.lateError()
	}
	values, err := r.Rows.Values()
	if err != nil {
		r.Close()
	}
	return values, err
}

// row ends its operation in Scan.
type row struct {
	pgx.Row
	op operation
}

func (r *row) Scan(dest ...any) (err error) {
	if !r.op.resume() {
		return cmp.Or(r.op.err, pgx.ErrNoRows)
	}
	defer func() { err = r.op.end(err) }()
	return r.Row.Scan(dest...)
}

// failed returns the pgx.Rows of a query that did not run.
func failed(err error) pgx.Rows {
	rows, _ := pgx.FailedBatchResults(new(pgx.Batch), err).Query() // the error is err
	return failedRows{rows, err}
}

// failedRow is failed for QueryRow.
func failedRow(err error) pgx.Row { return pgx.FailedBatchResults(new(pgx.Batch), err).QueryRow() }

// failedRows embeds pgx's own rows of that kind for the methods that pgx adds. Those cannot
// answer all of the present ones.
type failedRows struct {
	pgx.Rows
	err error
}

func (f failedRows) Scan(...any) error                          { return f.err }
func (f failedRows) Values() ([]any, error)                     { return nil, f.err }
func (failedRows) FieldDescriptions() []pgconn.FieldDescription { return nil }
