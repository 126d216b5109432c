package nestpgx

import (
	"cmp"
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// A session is a pooled connection.
type session struct {
	conn     *pgx.Conn
	socket   net.Conn        // the one part that is safe to touch beside the holder
	aborted  atomic.Bool     // so its errors say nothing of the server
	farewell *pgconn.PgError // why the server ended it, which pgx does not always pass on

	isInTransaction bool // as the core was last told
	wasInterrupted  bool // pgx has closed it because a context ended

	pinging    chan error // the outcome of a ping that may still be using conn
	used       bool       // the last loan reached its caller, so AfterRelease is due
	releasedAt time.Time  // kept up only for Config.ShouldPing

	taggedInTx, hadSavepoint bool // during the present Transact
}

// txStatusIdle is the server's status for a session outside any transaction.
const txStatusIdle = 'I'

func (s *session) isReusable() bool {
	pg := s.conn.PgConn()
	return !pg.IsClosed() && !pg.IsBusy() && pg.TxStatus() == txStatusIdle
}

// endLoan reports whether the connection may go back to the pool.
func (s *session) endLoan(c *Config, used bool) bool {
	s.used = used
	s.isInTransaction = false
	if c.ShouldPing != nil {
		s.releasedAt = time.Now()
	}
	return s.pinging != nil || s.isReusable()
}

func (s *session) abort() {
	s.aborted.Store(true)
	_ = s.socket.Close()
}

// cutOffAfter runs call, and closes the socket if ctx ends first. pgx's own answer
// to a context is the user's to configure, and a hook may not pass the context on.
func (s *session) cutOffAfter(ctx context.Context, call func(context.Context) error) error {
	stop := context.AfterFunc(ctx, s.abort)
	err := call(ctx)
	stop()
	if ctx.Err() != nil {
		s.abort()
		return cmp.Or(ctx.Err(), err)
	}
	return err
}

// within is cutOffAfter with a time limit, if that is positive.
func (s *session) within(ctx context.Context, limit time.Duration, call func(context.Context) error) error {
	if limit > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	return s.cutOffAfter(ctx, call)
}

const (
	// closeLimit is how long the server has to confirm a close. pgx would wait 15 s.
	closeLimit = 3 * time.Second
	// closeGrace replaces it once a time limit has passed already.
	closeGrace = 250 * time.Millisecond
)

// close returns once the socket is gone. pgx closes an interrupted connection in
// the background, and until it has, the server still counts it.
func (s *session) close(ctx context.Context) error {
	limit := closeLimit
	if s.aborted.Load() || ctx.Err() != nil {
		ctx, limit = context.WithoutCancel(ctx), closeGrace
	}
	return s.within(ctx, limit, func(ctx context.Context) error {
		err := s.conn.Close(ctx)
		select {
		case <-s.conn.PgConn().CleanupDone():
		case <-ctx.Done():
		}
		return err
	})
}
