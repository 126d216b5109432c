package nestpgx

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
)

var errResultsClosed = errors.New("nestpgx: results are already closed")

// A target is what statements run on: a *pgx.Conn or a pgx.Tx.
type target interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
}

// An operation is one use of a connection, from StartWork in loan.start to
// EndWork in end. Pool, Conn and Tx differ only in how they start one. It is a
// value, so that it costs no allocation; rows and batches take theirs along
// and end it when they close.
type operation struct {
	ctx      context.Context
	loan     loan
	target   target
	err      error // the outcome, once ended
	paused   bool  // its results wait for the caller, which is not work
	ended    bool
	ownsLoan bool // the loan ends with the operation
}

// refused returns an operation that failed before it reached a connection.
func refused(err error) operation { return operation{ended: true, err: err} }

// end sees the outcome of every operation, and returns it as the caller is to see it. Only the
// first call counts.
func (op *operation) end(err error) error {
	if op.ended {
		return err
	}
	op.ended, op.err = true, err
	op.err = op.loan.afterStatement(op.ctx, err)
	op.pause()
	op.loan.unit.Leave()
	if op.ownsLoan {
		op.loan.release()
	}
	return op.err
}

// fail is end for a caller that has nobody to tell.
func (op *operation) fail(err error) { _ = op.end(err) }

func (op *operation) pause() {
	if !op.paused {
		op.paused = true
		op.loan.handle.EndWork()
	}
}

// resume reports whether the operation may go on. If not, it has ended.
func (op *operation) resume() bool {
	if op.paused && !op.ended {
		if err := op.loan.handle.StartWork(); err != nil {
			op.fail(err)
		}
		op.paused = op.ended
	}
	return op.active()
}

// active reports whether the operation may still touch its connection. One
// whose loan was ended under it fails here.
func (op *operation) active() bool {
	if !op.ended && op.loan.conn() == nil {
		op.fail(nestpool.ErrReleased)
	}
	return !op.ended
}

// lateError answers a read of results after the end, which would otherwise
// decode from buffers that the connection's next user is filling.
func (op *operation) lateError() error { return cmp.Or(op.err, errResultsClosed) }

// endIfPanicked is deferred around calls that run the user's code, such as
// argument encoders, and that otherwise leave the operation open.
func (op *operation) endIfPanicked(returned *bool) {
	if !*returned {
		op.fail(nil)
	}
}

// run performs an operation that is over when call returns or panics.
func run[R any](op operation, call func() (R, error)) (result R, err error) {
	if op.ended {
		return result, op.err
	}
	defer func() { err = op.end(err) }()
	return call()
}

func (op operation) exec(ctx context.Context, sql string, args []any) (pgconn.CommandTag, error) {
	return run(op, func() (pgconn.CommandTag, error) { return op.target.Exec(ctx, sql, args...) })
}

func (op operation) ping(ctx context.Context) error {
	_, err := run(op, func() (struct{}, error) { return struct{}{}, op.loan.conn().Ping(ctx) })
	return err
}

func (op operation) isOnSpare() bool {
	return op.ownsLoan && op.loan.pool.adapted.IsOnSpare(op.loan.handle)
}

func (op operation) query(ctx context.Context, sql string, args []any) (pgx.Rows, error) {
	if op.ended {
		return failed(op.err), op.err
	}
	returned := false
	defer op.endIfPanicked(&returned)
	inner, err := op.target.Query(ctx, sql, args...)
	returned = true
	if err != nil {
		err = op.end(err)
		return failed(err), err
	}
	op.pause()
	r := &rows{Rows: inner, op: op, reclaims: op.loan.pool.reclaims}
	if op.loan.unit != nil {
		return shareRows(r), nil
	}
	if op.isOnSpare() {
		return offerRows(r), nil
	}
	return r, nil
}

func (op operation) queryRow(ctx context.Context, sql string, args []any) pgx.Row {
	if op.ended {
		return failedRow(op.err)
	}
	returned := false
	defer op.endIfPanicked(&returned)
	inner := op.target.QueryRow(ctx, sql, args...)
	returned = true
	op.pause()
	r := &row{Row: inner, op: op}
	if op.loan.unit != nil {
		return shareRow(r)
	}
	return r
}

func (op operation) sendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	if op.ended {
		return pgx.FailedBatchResults(b, op.err)
	}
	returned := false
	defer op.endIfPanicked(&returned)
	results := &batchResults{BatchResults: op.target.SendBatch(ctx, b)}
	returned = true
	if inner := results.BatchResults.Tx(); inner != nil {
		results.tx = op.handOver(inner)
	}
	results.op = op
	return results
}

func (op operation) begin(ctx context.Context, options pgx.TxOptions) (tx pgx.Tx, err error) {
	if op.ended {
		return nil, op.err
	}
	defer func() { err = op.end(err) }()
	if unit := op.loan.unit; unit != nil {
		if err := unit.Admits(options); err != nil {
			return nil, err
		}
		inner, err := unit.Tx().Begin(ctx)
		if err != nil {
			return nil, err
		}
		op.loan.handle.Value().hadSavepoint = true
		savepoint := op.handOver(inner)
		savepoint.number = unit.OpenSavepoint(nil)
		return savepoint, nil
	}
	inner, err := op.loan.conn().BeginTx(ctx, options)
	if err != nil {
		return nil, err
	}
	return op.handOver(inner), nil
}

// handOver wraps a transaction that the operation began, and passes it the
// duty to release.
func (op *operation) handOver(inner pgx.Tx) *Tx {
	tx := &Tx{innerTx: inner, loan: op.loan, ownsLoan: op.ownsLoan}
	op.ownsLoan = false
	return tx
}
