package nestpgx

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/secret"
)

// cleanupTimeout matches the time that pgx gives its own background close.
const cleanupTimeout = 15 * time.Second

// driver tells the core how to open, check and close connections.
func (c *Config) driver() nestpool.Driver[*session] {
	secrets := secret.In(c.ConnString())
	d := nestpool.Driver[*session]{
		Connect: func(ctx context.Context) (*session, error) {
			s, err := c.connect(ctx)
			return s, secrets.Hide(err)
		},
		Close:   c.disconnect,
		Ping:    func(ctx context.Context, s *session) error { return s.conn.Ping(ctx) },
		Abort:   (*session).abort,
		Reset:   c.reset,
		IsFatal: isFatal,
	}
	if c.Retag != nil {
		d.Retag = func(ctx context.Context, s *session, from, to string) error { return c.Retag(ctx, s.conn, from, to) }
	}
	if len(c.ReservedDatabases) > 0 {
		d.Ping = peek
	}
	if c.IsFatal != nil {
		d.IsFatal = func(err error) bool { return isFatal(err) || c.IsFatal(err) }
	}
	if c.AfterRelease != nil {
		d.AfterRelease = func(_ context.Context, s *session) error {
			if !c.AfterRelease(s.conn) || !s.isReusable() {
				return errRejected
			}
			return nil
		}
	}
	return d
}

var errRejected = errors.New("nestpgx: AfterRelease rejected the connection")

// A session is a pooled connection.
type session struct {
	conn    *pgx.Conn
	aborted atomic.Bool // so its errors say nothing of the server
	socket  net.Conn    // the one part that is safe to touch beside the holder

	taggedInTx, hadSavepoint bool // during the present Transact

	releasedAt time.Time // kept up only for Config.ShouldPing
}

// txStatusIdle is the server's status for a session outside any transaction.
const txStatusIdle = 'I'

func (s *session) isReusable() bool {
	pg := s.conn.PgConn()
	return !pg.IsClosed() && !pg.IsBusy() && pg.TxStatus() == txStatusIdle
}

// endLoan reports whether the connection may go back to the pool.
func (s *session) endLoan(c *Config) bool {
	if c.ShouldPing != nil {
		s.releasedAt = time.Now()
	}
	return s.isReusable()
}

func (s *session) abort() {
	s.aborted.Store(true)
	_ = s.socket.Close()
}

// reset makes a session as it was when new. RESET ALL would keep its role and
// its advisory locks; DISCARD ALL drops those, and also the prepared statements
// that pgx must be told to forget.
func (c *Config) reset(ctx context.Context, s *session) error {
	if err := s.conn.DeallocateAll(ctx); err != nil {
		return err
	}
	if err := s.conn.PgConn().Exec(ctx, "discard all").Close(); err != nil {
		return err
	}
	// With an ended context, this returns only notifications that pgx has buffered.
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for n, _ := s.conn.WaitForNotification(ended); n != nil; {
		n, _ = s.conn.WaitForNotification(ended)
	}
	if c.AfterConnect == nil {
		return nil
	}
	return c.AfterConnect(ctx, s.conn)
}

func (c *Config) connect(ctx context.Context) (*session, error) {
	connConfig := c.ConnConfig.Copy()
	connConfig.ConnectTimeout = c.connectTimeout()
	c.route(ctx, connConfig)
	if c.BeforeConnect != nil {
		if err := c.BeforeConnect(ctx, connConfig); err != nil {
			return nil, err
		}
	}
	conn, err := pgx.ConnectConfig(ctx, connConfig)
	if err != nil {
		return nil, err
	}
	if c.AfterConnect != nil {
		if err := c.AfterConnect(ctx, conn); err != nil {
			_ = closeFully(ctx, conn) // the hook's error is the one to report
			return nil, err
		}
	}
	return &session{conn: conn, socket: conn.PgConn().Conn(), releasedAt: time.Now()}, nil
}

func (c *Config) disconnect(ctx context.Context, s *session) (err error) {
	defer func() { err = closeFully(ctx, s.conn) }() // even if the hook panics
	if c.BeforeClose != nil {
		c.BeforeClose(s.conn)
	}
	return nil
}

// closeFully returns once the socket is gone. pgx closes an interrupted
// connection in the background, and until it has, the server still counts it.
// So the wait outlasts ctx.
func closeFully(ctx context.Context, conn *pgx.Conn) error {
	err := conn.Close(ctx)
	select {
	case <-conn.PgConn().CleanupDone():
	case <-time.After(cleanupTimeout):
		_ = conn.PgConn().Conn().Close() // pgx is about to, but the slot must not be freed first
	}
	return err
}
