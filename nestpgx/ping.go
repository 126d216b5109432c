package nestpgx

import (
	"context"
	"time"
)

// ping is the check of an idle connection.
func (c *Config) ping(ctx context.Context, s *session) error {
	if c.isRouted() {
		return checkSocket(s)
	}
	return s.within(ctx, c.pingTimeout(), s.conn.Ping)
}

// pingIfAsked checks s if ShouldPing says so. pgx closes a connection whose ping
// is interrupted, so the ping outlives a caller who leaves. The connection goes
// back at once, or it would count as that caller's, and its next user awaits the ping.
func (c *Config) pingIfAsked(ctx context.Context, s *session) error {
	if c.ShouldPing == nil || !c.ShouldPing(ctx, ShouldPingParams{Conn: s.conn, IdleDuration: time.Since(s.releasedAt)}) {
		return nil
	}
	if ctx.Done() == nil || c.broker.IsSet() { // a ping after the release would keep the session from the broker
		return c.ping(ctx, s)
	}
	outcome := make(chan error, 1)
	s.pinging = outcome
	go func() { outcome <- c.ping(context.WithoutCancel(ctx), s) }()
	return s.awaitPing(ctx)
}

// awaitPing must come before any use of a connection that was idle. If ctx ends
// first, s.pinging stays set.
func (s *session) awaitPing(ctx context.Context) error {
	if s.pinging == nil {
		return nil
	}
	select {
	case err := <-s.pinging:
		s.pinging = nil
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// afterPing makes a hook of the core's await the ping.
func afterPing(hook func(context.Context, *session) error) func(context.Context, *session) error {
	return func(ctx context.Context, s *session) error {
		if err := s.awaitPing(ctx); err != nil {
			return err
		}
		return hook(ctx, s)
	}
}
