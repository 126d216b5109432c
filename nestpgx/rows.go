package nestpgx

import (
	"cmp"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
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
		r.op.end(r.Rows.Err())
	}
}

func (r *rows) Err() error {
	if r.op.ended {
		return r.op.err
	}
	return r.Rows.Err()
}

func (r *rows) Next() bool {
	if r.reclaims { // otherwise not worth the cost for each row
		r.op.resume()
		defer r.op.pause()
	}
	if r.op.active() && r.Rows.Next() {
		return true
	}
	r.Close()
	return false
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
	inner pgx.Row
	op    operation
}

func (r *row) Scan(dest ...any) (err error) {
	if !r.op.resume() {
		return cmp.Or(r.op.err, pgx.ErrNoRows)
	}
	defer func() { r.op.end(err) }()
	return r.inner.Scan(dest...)
}

// failedRows is the pgx.Rows, or the pgx.Row, of a query that did not run.
type failedRows struct{ err error }

func (f failedRows) Err() error                                 { return f.err }
func (f failedRows) Scan(...any) error                          { return f.err }
func (f failedRows) Values() ([]any, error)                     { return nil, f.err }
func (failedRows) Next() bool                                   { return false }
func (failedRows) Close()                                       {}
func (failedRows) RawValues() [][]byte                          { return nil }
func (failedRows) FieldDescriptions() []pgconn.FieldDescription { return nil }
func (failedRows) CommandTag() pgconn.CommandTag                { return pgconn.CommandTag{} }
func (failedRows) Conn() *pgx.Conn                              { return nil }
func (failedRows) TypeMap() *pgtype.Map                         { return nil }
