package nestpgx

import (
	"cmp"
	"context"
	"crypto/tls"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// forMinimum marks the context of a dial that no caller asked for.
type forMinimum struct{}

func (c *Config) connect(ctx context.Context) (*session, error) {
	if ctx.Value(forMinimum{}) != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.backgroundDialTimeout())
		defer cancel()
	}
	connConfig := c.ConnConfig.Copy()
	connConfig.ConnectTimeout = cmp.Or(max(connConfig.ConnectTimeout, 0), max(c.Options.DialTimeout, 0), 2*time.Minute)
	if err := c.customize(ctx, connConfig); err != nil {
		return nil, err
	}
	if err := c.dialer.Apply(connConfig); err != nil {
		return nil, err
	}

	s := new(session)
	connConfig.OnPgError = s.noteFarewell(connConfig.OnPgError)
	conn, err := pgx.ConnectConfig(ctx, connConfig)
	if err != nil {
		return nil, err
	}
	s.conn, s.socket = conn, conn.PgConn().Conn()
	if encrypted, ok := s.socket.(*tls.Conn); ok {
		s.socket = encrypted.NetConn() // closing TLS writes to the peer, which may block
	}

	ready := false
	defer func() {
		if !ready {
			_ = s.close(ctx) // the hook's error or panic is the one to report
		}
	}()
	if c.AfterConnect != nil {
		if err := c.AfterConnect(ctx, conn); err != nil {
			return nil, err
		}
	}
	ready, s.releasedAt = true, time.Now()
	return s, nil
}

// backgroundDialTimeout is pgxpool's minute, on top of what the user allows.
func (c *Config) backgroundDialTimeout() time.Duration {
	// pgx gives connect_timeout to each address of each host, and only it looks them up.
	const addressesPerHost = 16
	connecting := float64(max(c.ConnConfig.ConnectTimeout, 0)) * addressesPerHost * float64(1+len(c.ConnConfig.Fallbacks))
	return time.Minute + time.Duration(min(max(connecting, float64(c.Options.DialTimeout)), float64(decades)))
}

func (s *session) noteFarewell(next pgconn.PgErrorHandler) pgconn.PgErrorHandler {
	return func(conn *pgconn.PgConn, err *pgconn.PgError) bool {
		// Before s.conn is set, the error may be that of a host that was passed over.
		if s.conn != nil && severityOf(err) == "FATAL" {
			s.farewell = err
		}
		return next == nil || next(conn, err)
	}
}

// reset makes a session as it was when new. Its connect hooks have the time
// that they have in a dial.
func (c *Config) reset(ctx context.Context, s *session) error {
	if err := s.within(ctx, c.pingTimeout(), s.discardAll); err != nil {
		return err
	}
	return s.within(ctx, c.Options.DialTimeout, func(ctx context.Context) error {
		// The connection's own settings have what BeforeConnect installed.
		if hook := s.conn.Config().AfterConnect; hook != nil {
			if err := hook(ctx, s.conn.PgConn()); err != nil {
				return err
			}
		}
		if c.AfterConnect == nil {
			return nil
		}
		return c.AfterConnect(ctx, s.conn)
	})
}

// discardAll drops the role and the advisory locks, which RESET ALL would keep,
// and also the prepared statements, which pgx must be told to forget.
func (s *session) discardAll(ctx context.Context) error {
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
	return nil
}
