package nestpgx

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool"
)

// cleanupTimeout matches the time that pgx gives its own background close.
const cleanupTimeout = 15 * time.Second

// driver tells the core how to open, check and close connections.
func (c *Config) driver() nestpool.Driver[*pgx.Conn] {
	return nestpool.Driver[*pgx.Conn]{Connect: c.connect, Ping: c.ping, Close: c.disconnect, IsFatal: isFatal}
}

func (c *Config) connect(ctx context.Context) (*pgx.Conn, error) {
	connConfig := c.ConnConfig.Copy()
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
	return conn, nil
}

func (c *Config) ping(ctx context.Context, conn *pgx.Conn) error {
	if c.PingTimeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.PingTimeout)
		defer cancel()
	}
	return conn.Ping(ctx)
}

func (c *Config) disconnect(ctx context.Context, conn *pgx.Conn) error {
	if c.BeforeClose != nil {
		c.BeforeClose(conn)
	}
	return closeFully(ctx, conn)
}

// closeFully returns once the socket is gone. pgx closes an interrupted
// connection in the background, and until it has, the server still counts it.
// So the wait outlasts ctx.
func closeFully(ctx context.Context, conn *pgx.Conn) error {
	err := conn.Close(ctx)
	select {
	case <-conn.PgConn().CleanupDone():
	case <-time.After(cleanupTimeout):
	}
	return err
}
