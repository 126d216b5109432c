package nestpgx

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Conn is a connection on loan from a [Pool]. It is not safe for concurrent
// use. After Release, its methods and any rows, batch or transaction left open
// on it fail with [nestpool.ErrReleased].
type Conn struct {
	loan loan
}

// Release gives the connection back, without blocking. One that is closed,
// busy or inside a transaction is discarded. Further calls do nothing.
func (c *Conn) Release() { c.loan.release() }

// Conn returns the underlying connection, which must not be used after
// Release. It returns nil from then on. ThinkTimeout leaves this loan alone
// once Conn has been called.
func (c *Conn) Conn() *pgx.Conn {
	c.loan.expose()
	return c.loan.conn()
}

// Hijack takes the connection out of the pool, and the caller must close it. It
// panics if c was already released or hijacked, or belongs to Transact.
func (c *Conn) Hijack() *pgx.Conn {
	s, ok := c.loan.handle.Hijack()
	if !ok {
		panic("nestpgx: cannot hijack a connection that the caller does not hold alone")
	}
	return s.conn
}

// Tag is [nestpool.Conn.Tag].
func (c *Conn) Tag() string { return c.loan.handle.Tag() }

// SetTag is [nestpool.Conn.SetTag]. Inside Transact, the connection is then
// closed if a rollback may have undone the state that tag names.
func (c *Conn) SetTag(tag string) {
	if s := c.loan.handle.Value(); s != nil && c.loan.unit != nil {
		s.taggedInTx = true
	}
	c.loan.handle.SetTag(tag)
}

// Resumed is [nestpool.Conn.Resumed].
func (c *Conn) Resumed() bool { return c.loan.handle.Resumed() }

// Ping calls [pgx.Conn.Ping].
func (c *Conn) Ping(ctx context.Context) error { return c.loan.start(ctx).ping(ctx) }

// Exec calls [pgx.Conn.Exec].
func (c *Conn) Exec(ctx context.Context, sql string, arguments ...any) (pgconn.CommandTag, error) {
	return c.loan.start(ctx).exec(ctx, sql, arguments)
}

// Query calls [pgx.Conn.Query].
func (c *Conn) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return c.loan.start(ctx).query(ctx, sql, args)
}

// QueryRow calls [pgx.Conn.QueryRow].
func (c *Conn) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return c.loan.start(ctx).queryRow(ctx, sql, args)
}

// SendBatch calls [pgx.Conn.SendBatch].
func (c *Conn) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return c.loan.start(ctx).sendBatch(ctx, b)
}

// CopyFrom calls [pgx.Conn.CopyFrom].
func (c *Conn) CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error) {
	return c.loan.start(ctx).copyFrom(ctx, tableName, columnNames, rowSrc)
}

// Begin is [Conn.BeginTx] with the server's default options.
func (c *Conn) Begin(ctx context.Context) (pgx.Tx, error) { return c.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction. Ending it does not release c.
func (c *Conn) BeginTx(ctx context.Context, txOptions pgx.TxOptions) (pgx.Tx, error) {
	return c.loan.start(ctx).begin(ctx, txOptions)
}
