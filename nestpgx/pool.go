package nestpgx

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
)

// Pool is a pool of PostgreSQL connections, safe for concurrent use.
//
// Each method that takes a context waits for a connection until it gets one,
// the context ends, the acquire timeout passes (30 s by default) or the pool
// is closed.
type Pool struct {
	core   *nestpool.Pool[*pgx.Conn]
	config *Config
}

// New returns a pool for connString, which is read by [ParseConfig]. It opens
// no connection; use [Pool.Ping] to learn whether the server can be reached.
func New(ctx context.Context, connString string) (*Pool, error) {
	config, err := ParseConfig(connString)
	if err != nil {
		return nil, err
	}
	return NewWithConfig(ctx, config)
}

// NewWithConfig is like [New]. Later changes to config do not affect the pool.
func NewWithConfig(_ context.Context, config *Config) (*Pool, error) {
	if config == nil || config.ConnConfig == nil {
		return nil, errors.New("nestpgx: Config.ConnConfig is missing; start from ParseConfig")
	}
	config = config.Copy()
	options, err := config.poolOptions()
	if err != nil {
		return nil, err
	}
	if config.MaxConns == 0 {
		// Callers read the pool's size from Config, and may build its twin from it.
		config.MaxConns = int32(options.Primary + sum(options.Reserved))
		config.Options.Reserved = options.Reserved
	}
	core, err := nestpool.New(config.driver(), options)
	if err != nil {
		return nil, err
	}
	return &Pool{core: core, config: config}, nil
}

// Close fails waiting and future callers with [nestpool.ErrClosed], and blocks
// until every connection has been released and closed. It may be called again.
func (p *Pool) Close() {
	_ = p.core.Close(context.Background()) // pgxpool's signature has no error
}

// Config returns a copy of the pool's configuration. If MaxConns was unset,
// the copy holds the total and the reserve that the pool chose.
func (p *Pool) Config() *Config { return p.config.Copy() }

// Snapshot returns the state of the underlying pool.
func (p *Pool) Snapshot() nestpool.Snapshot { return p.core.Snapshot() }

// Acquire returns a connection, which the caller must release.
func (p *Pool) Acquire(ctx context.Context) (*Conn, error) {
	l, err := p.acquire(ctx)
	if err != nil {
		return nil, err
	}
	return &Conn{lease: l}, nil
}

// AcquireFunc calls f with a connection and releases it when f returns or
// panics. ctx limits only the wait for the connection.
func (p *Pool) AcquireFunc(ctx context.Context, f func(*Conn) error) error {
	conn, err := p.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	return f(conn)
}

// Ping checks one connection with a round trip to the server.
func (p *Pool) Ping(ctx context.Context) error { return p.start(ctx).ping(ctx) }

// Exec runs [pgx.Conn.Exec] on a connection and releases it.
func (p *Pool) Exec(ctx context.Context, sql string, arguments ...any) (pgconn.CommandTag, error) {
	return p.start(ctx).exec(ctx, sql, arguments)
}

// Query runs [pgx.Conn.Query] on a connection, which is held until the rows
// are closed, run out or fail. The rows are never nil: they carry any error.
func (p *Pool) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return p.start(ctx).query(ctx, sql, args)
}

// QueryRow runs [pgx.Conn.QueryRow] on a connection, which is held until Scan
// is called. Scan reports any error.
func (p *Pool) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return p.start(ctx).queryRow(ctx, sql, args)
}

// SendBatch sends b on a connection, which is held until the results are
// closed. After [pgx.Batch.BeginTx] it is held until Commit or Rollback is
// called on the results' Tx instead, even if the batch failed.
func (p *Pool) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return p.start(ctx).sendBatch(ctx, b)
}

// CopyFrom runs [pgx.Conn.CopyFrom] on a connection and releases it.
func (p *Pool) CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error) {
	return p.start(ctx).copyFrom(ctx, tableName, columnNames, rowSrc)
}

// Begin is [Pool.BeginTx] with the server's default options.
func (p *Pool) Begin(ctx context.Context) (pgx.Tx, error) { return p.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction, a [*Tx], which holds a connection until Commit
// or Rollback. Cancelling ctx afterwards does not roll it back.
func (p *Pool) BeginTx(ctx context.Context, txOptions pgx.TxOptions) (pgx.Tx, error) {
	return p.start(ctx).begin(ctx, txOptions)
}

// acquire is where every loan begins.
func (p *Pool) acquire(ctx context.Context) (lease, error) {
	loan, err := p.core.Acquire(ctx)
	return lease{loan: loan}, err
}

// start begins an operation on a connection of its own.
func (p *Pool) start(ctx context.Context) operation {
	l, err := p.acquire(ctx)
	if err != nil {
		return refused(err)
	}
	op := l.start()
	if op.ended {
		l.release()
	}
	op.ownsLease = true
	return op
}
