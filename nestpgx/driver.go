package nestpgx

import (
	"context"
	"errors"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter/secret"
)

// driver tells the core how to open, check and close connections.
func (c *Config) driver() nestpool.Driver[*session] {
	secrets := secret.In(c.ConnString())
	d := nestpool.Driver[*session]{
		Connect: func(ctx context.Context) (*session, error) {
			s, err := c.connect(ctx)
			return s, secrets.Hide(err)
		},
		Close:   c.disconnect,
		Ping:    afterPing(c.ping),
		Abort:   (*session).abort,
		Reset:   afterPing(c.reset),
		IsFatal: isFatal,
	}
	if c.Retag != nil {
		d.Retag = func(ctx context.Context, s *session, from, to string) error {
			if err := s.awaitPing(ctx); err != nil {
				return err
			}
			return c.Retag(ctx, s.conn, from, to)
		}
	}
	if c.IsFatal != nil {
		d.IsFatal = func(err error) bool { return isFatal(err) || c.IsFatal(err) }
	}
	if c.AfterRelease != nil {
		d.AfterRelease = c.afterRelease
	}
	return d
}

var errRejected = errors.New("nestpgx: AfterRelease rejected the connection")

func (c *Config) afterRelease(ctx context.Context, s *session) error {
	if !s.used {
		return nil
	}
	s.used = false
	// Close and Reset cancel ctx, but pgxpool lets the hook finish.
	return s.within(context.WithoutCancel(ctx), c.pingTimeout(), func(context.Context) error {
		if !c.AfterRelease(s.conn) || !s.isReusable() {
			return errRejected
		}
		return nil
	})
}

func (c *Config) disconnect(ctx context.Context, s *session) error {
	// A close that the server does not confirm is still a close, and pgxpool reports none.
	defer func() { _ = s.close(ctx) }() // even if the hook panics
	_ = s.cutOffAfter(ctx, func(ctx context.Context) error {
		_ = s.awaitPing(context.WithoutCancel(ctx))
		// The core skips the hook for a connection that Reset or Close has retired, and pgxpool does not.
		if c.AfterRelease != nil && s.isReusable() && !s.aborted.Load() {
			_ = c.afterRelease(ctx, s)
		}
		if c.BeforeClose != nil {
			c.BeforeClose(s.conn)
		}
		return nil
	})
	return nil
}
