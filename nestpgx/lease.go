package nestpgx

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
)

// A lease is one loan of a connection. Copies of it all end together.
type lease struct {
	pool *Pool
	loan nestpool.Conn[*session]
	unit *transaction // set if the connection is Transact's
}

// conn returns nil once the loan has ended.
func (l lease) conn() *pgx.Conn {
	if s := l.loan.Value(); s != nil {
		return s.conn
	}
	return nil
}

// expose is for handing the caller something whose use the pool cannot see. The
// rest of the loan then counts as work, so that ThinkTimeout cuts off no query.
func (l lease) expose() { _ = l.loan.StartWork() }

// start begins an operation, which is refused if the loan has ended.
func (l lease) start(ctx context.Context) operation {
	// Read first, so that an operation which is let in never has a nil target.
	conn := l.conn()
	op := operation{ctx: ctx, lease: l, target: conn}
	if err := l.unit.Enter(l.loan); err != nil {
		return refused(err)
	}
	if l.unit != nil {
		op.target = l.unit.Tx()
	}
	return op
}

// release ends the loan, and does nothing the second time.
func (l lease) release() {
	s := l.loan.Value()
	if s == nil {
		return
	}
	if len(l.pool.releaseTracers) > 0 {
		defer l.loan.Discard() // in case it panics
		l.pool.traceRelease(TraceReleaseData{Conn: s.conn})
	}
	switch {
	case l.unit != nil:
		l.unit.Release(l.loan)
	case s.endLoan(l.pool.config, true):
		l.loan.Release()
	default:
		l.loan.Discard()
	}
}

// report passes on an error of the connection's. A query's error can also come
// from the caller's own code, such as a CopyFrom source that reads another
// socket; that leaves the connection open, and says nothing of the server.
//
// Once ctx has ended, no error does: pgx breaks the connection to interrupt it, and what
// then comes back from a copy or a large write looks like any failure of the network.
func (l lease) report(ctx context.Context, err error) {
	if err == nil {
		return
	}
	switch s := l.loan.Value(); {
	case s == nil || s.aborted.Load() || s.wasInterrupted:
	case ctx.Err() != nil:
		s.wasInterrupted = s.conn.IsClosed()
		l.pool.adapted.CutShort(l.loan, err)
	case errors.As(err, new(*pgconn.PgError)):
		l.loan.Report(err)
	case s.farewell != nil:
		l.loan.Report(errors.Join(s.farewell, err))
	case s.conn.IsClosed():
		l.loan.Report(err)
	}
}
