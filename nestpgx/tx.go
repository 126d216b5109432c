package nestpgx

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// innerTx lets Tx inherit the methods that pgx adds to its interface without
// exporting a field.
type innerTx = pgx.Tx

// Tx is a transaction or a savepoint on a pooled connection, and implements
// [pgx.Tx]. It is not safe for concurrent use. After Commit or Rollback its
// methods fail with [pgx.ErrTxClosed], so a deferred Rollback is harmless.
type Tx struct {
	innerTx
	loan     loan
	root     *Tx  // for a savepoint, the real transaction
	ownsLoan bool // the loan ends with the transaction
	number   int  // if it is an open savepoint of Transact's
	closed   bool
}

// Begin creates a savepoint. Ending that never releases the connection.
func (tx *Tx) Begin(ctx context.Context) (pgx.Tx, error) {
	inner, err := run(tx.start(ctx), func() (pgx.Tx, error) { return tx.innerTx.Begin(ctx) })
	if err != nil {
		return nil, err
	}
	savepoint := &Tx{innerTx: inner, loan: tx.loan, root: cmp.Or(tx.root, tx)}
	if unit := tx.loan.unit; unit != nil {
		savepoint.number = unit.OpenSavepoint(nil)
	}
	return savepoint, nil
}

// Commit commits. A transaction begun on a [Pool] then releases its
// connection, whatever the outcome.
func (tx *Tx) Commit(ctx context.Context) error { return tx.finish(ctx, true) }

// Rollback rolls back. A transaction begun on a [Pool] then releases its
// connection, whatever the outcome.
func (tx *Tx) Rollback(ctx context.Context) error { return tx.finish(ctx, false) }

// Prepare calls [pgx.Conn.Prepare] within the transaction.
func (tx *Tx) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	return run(tx.start(ctx), func() (*pgconn.StatementDescription, error) { return tx.innerTx.Prepare(ctx, name, sql) })
}

// Exec calls [pgx.Conn.Exec] within the transaction.
func (tx *Tx) Exec(ctx context.Context, sql string, arguments ...any) (pgconn.CommandTag, error) {
	return tx.start(ctx).exec(ctx, sql, arguments)
}

// Query calls [pgx.Conn.Query] within the transaction.
func (tx *Tx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return tx.start(ctx).query(ctx, sql, args)
}

// QueryRow calls [pgx.Conn.QueryRow] within the transaction.
func (tx *Tx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return tx.start(ctx).queryRow(ctx, sql, args)
}

// SendBatch calls [pgx.Conn.SendBatch] within the transaction.
func (tx *Tx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return tx.start(ctx).sendBatch(ctx, b)
}

// CopyFrom calls [pgx.Conn.CopyFrom] within the transaction.
func (tx *Tx) CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error) {
	return tx.start(ctx).copyFrom(ctx, tableName, columnNames, rowSrc)
}

// Conn returns the underlying connection, as [Conn.Conn] does.
func (tx *Tx) Conn() *pgx.Conn {
	tx.loan.expose()
	return tx.innerTx.Conn()
}

// LargeObjects returns the transaction's large objects. ThinkTimeout leaves the
// loan alone from then on.
func (tx *Tx) LargeObjects() pgx.LargeObjects {
	tx.loan.expose()
	return tx.innerTx.LargeObjects()
}

func (tx *Tx) start(ctx context.Context) operation {
	// Callers compare with ==, so a finished transaction must give exactly this.
	if tx.closed || tx.root != nil && tx.root.closed {
		return refused(pgx.ErrTxClosed)
	}
	op := tx.loan.start(ctx)
	op.target = tx.innerTx
	return op
}

func (tx *Tx) finish(ctx context.Context, commit bool) error {
	op := tx.start(ctx)
	tx.closed = true
	if tx.ownsLoan {
		defer tx.loan.release()
	}
	_, err := run(op, func() (struct{}, error) { return struct{}{}, endTx(ctx, tx.innerTx, commit) })
	if tx.number != 0 {
		tx.loan.unit.CloseSavepoint(tx.number, commit, err)
		tx.number = 0
	}
	return err
}

func endTx(ctx context.Context, tx pgx.Tx, commit bool) error {
	if commit {
		return tx.Commit(ctx)
	}
	return tx.Rollback(ctx)
}
