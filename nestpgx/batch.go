package nestpgx

import (
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
)

// batchResults ends its operation in Close, which also returns the error of
// any query in the batch.
type batchResults struct {
	pgx.BatchResults
	op operation
	tx pgx.Tx // nil unless the batch began a transaction

	cycle error // if that is why a statement failed; pgx repeats the failure for all that follow
}

func (b *batchResults) explain(err error) error {
	if err == nil {
		return nil
	}
	if b.cycle != nil {
		return b.cycle
	}
	err = b.op.loan.pool.adapted.Explain(b.op.loan.handle, err)
	if errors.Is(err, nestpool.ErrLockCycle) {
		b.cycle = err
	}
	return err
}

func (b *batchResults) Exec() (pgconn.CommandTag, error) {
	if !b.op.active() {
		return pgconn.CommandTag{}, b.op.lateError()
	}
	tag, err := b.BatchResults.Exec()
	return tag, b.explain(err)
}

func (b *batchResults) Query() (pgx.Rows, error) {
	if !b.op.active() {
		err := b.op.lateError()
		return failed(err), err
	}
	rows, err := b.BatchResults.Query()
	return batchRows{rows, b}, b.explain(err)
}

func (b *batchResults) QueryRow() pgx.Row {
	if !b.op.active() {
		return failedRow(b.op.lateError())
	}
	return batchRow{b.BatchResults.QueryRow(), b}
}

func (b *batchResults) Close() (err error) {
	if !b.op.active() {
		return b.op.err
	}
	defer func() { err = b.op.end(err) }()
	return b.explain(b.BatchResults.Close())
}

func (b *batchResults) Tx() pgx.Tx { return b.tx }

type batchRows struct {
	pgx.Rows
	batch *batchResults
}

func (r batchRows) Err() error { return r.batch.explain(r.Rows.Err()) }

type batchRow struct {
	pgx.Row
	batch *batchResults
}

func (r batchRow) Scan(dest ...any) error { return r.batch.explain(r.Row.Scan(dest...)) }
