package nestpgx

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
)

// A loan is the core's, with what the pool needs to end it. Copies of it all end together.
type loan struct {
	pool   *Pool
	handle nestpool.Conn[*session]
	unit   *transaction // set if the connection is Transact's
}

// conn returns nil once the loan has ended.
func (l loan) conn() *pgx.Conn {
	if s := l.handle.Value(); s != nil {
		return s.conn
	}
	return nil
}

// expose is for handing the caller something whose use the pool cannot see. The
// rest of the loan then counts as work, so that ThinkTimeout cuts off no query.
func (l loan) expose() {
	if l.pool != nil {
		_ = l.pool.adapted.Expose(l.handle) // it fails if the loan has ended
	}
}

// afterStatement tells the core how a statement has left the connection, and returns the error for its caller.
func (l loan) afterStatement(ctx context.Context, err error) error {
	s := l.handle.Value()
	if s == nil {
		return err
	}
	if isIn := isInTransaction(s.conn); isIn != s.isInTransaction {
		s.isInTransaction = isIn
		l.pool.adapted.SetInTransaction(l.handle, isIn)
	}
	l.report(ctx, err)
	return l.pool.adapted.Explain(l.handle, err)
}

// start begins an operation, which is refused if the loan has ended.
func (l loan) start(ctx context.Context) operation {
	// Read first, so that an operation which is let in never has a nil target.
	conn := l.conn()
	op := operation{ctx: ctx, loan: l, target: conn}
	if err := l.unit.Enter(l.handle); err != nil {
		return refused(err)
	}
	if l.unit != nil {
		op.target = l.unit.Tx()
	}
	return op
}

// release ends the loan, and does nothing the second time.
func (l loan) release() {
	s := l.handle.Value()
	if s == nil {
		return
	}
	if len(l.pool.releaseTracers) > 0 {
		defer l.handle.Discard() // in case it panics
		l.pool.traceRelease(TraceReleaseData{Conn: s.conn})
	}
	switch {
	case l.unit != nil:
		l.unit.Release(l.handle)
	case s.endLoan(l.pool.config, true):
		l.handle.Release()
	default:
		l.handle.Discard()
	}
}

// report passes on an error of the connection's. A query's error can also come
// from the caller's own code, such as a CopyFrom source that reads another
// socket; that leaves the connection open, and says nothing of the server.
//
// Once ctx has ended, no error does: pgx breaks the connection to interrupt it, and what
// then comes back from a copy or a large write looks like any failure of the network.
func (l loan) report(ctx context.Context, err error) {
	if err == nil {
		return
	}
	switch s := l.handle.Value(); {
	case s == nil || s.aborted.Load() || s.wasInterrupted:
	case ctx.Err() != nil:
		s.wasInterrupted = s.conn.IsClosed()
		l.pool.adapted.CutShort(l.handle, err)
	case errors.As(err, new(*pgconn.PgError)):
		l.handle.Report(err)
	case s.farewell != nil:
		l.handle.Report(errors.Join(s.farewell, err))
	case s.conn.IsClosed():
		l.handle.Report(err)
	}
}
