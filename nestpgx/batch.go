package nestpgx

import (
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// batchResults ends its operation in Close, which also returns the error of
// any query in the batch.
type batchResults struct {
	pgx.BatchResults
	op operation
	tx pgx.Tx // nil unless the batch began a transaction
}

func (b *batchResults) Exec() (pgconn.CommandTag, error) {
	if !b.op.active() {
		return pgconn.CommandTag{}, b.op.lateError()
	}
	return b.BatchResults.Exec()
}

func (b *batchResults) Query() (pgx.Rows, error) {
	if !b.op.active() {
		err := b.op.lateError()
		return failed(err), err
	}
	return b.BatchResults.Query()
}

func (b *batchResults) QueryRow() pgx.Row {
	if !b.op.active() {
		return failedRow(b.op.lateError())
	}
	return b.BatchResults.QueryRow()
}

func (b *batchResults) Close() (err error) {
	if !b.op.active() {
		return b.op.err
	}
	defer func() { b.op.end(err) }()
	return b.BatchResults.Close()
}

func (b *batchResults) Tx() pgx.Tx { return b.tx }
