package nestpgx

import (
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
)

// txStatusIdle is the server's status for a session outside any transaction.
const txStatusIdle = 'I'

// A lease is one loan of a connection. Copies of it all end together.
type lease struct {
	loan nestpool.Conn[*pgx.Conn]
}

// conn returns nil once the loan has ended.
func (l lease) conn() *pgx.Conn { return l.loan.Value() }

// start begins an operation, which is refused if the loan has ended.
func (l lease) start() operation {
	// Read first, so that an operation which is let in never has a nil target.
	conn := l.conn()
	if err := l.loan.StartWork(); err != nil {
		return refused(err)
	}
	return operation{lease: l, target: conn}
}

// release ends the loan, and does nothing the second time.
func (l lease) release() {
	conn := l.conn()
	if conn == nil {
		return
	}
	if pg := conn.PgConn(); pg.IsClosed() || pg.IsBusy() || pg.TxStatus() != txStatusIdle {
		l.loan.Discard()
		return
	}
	l.loan.Release()
}

// report passes on an error of the connection's. A query's error can also come
// from the caller's own code, such as a CopyFrom source that reads another
// socket; that leaves the connection open, and says nothing of the server.
func (l lease) report(err error) {
	if err == nil {
		return
	}
	var serverErr *pgconn.PgError
	if conn := l.conn(); conn != nil && (conn.IsClosed() || errors.As(err, &serverErr)) {
		l.loan.Report(err)
	}
}
