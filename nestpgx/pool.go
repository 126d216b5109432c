package nestpgx

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/adapter/readahead"
	"github.com/nestpool/nestpool/internal/adapter/secret"
)

// Pool is a pool of PostgreSQL connections, safe for concurrent use.
//
// Each method that takes a context waits for a connection until it gets one,
// the context ends, the acquire timeout passes (30 s by default) or the pool
// is closed.
type Pool struct {
	core         *nestpool.Pool[*session]
	adapted      adapter.Pool[*session, nestpool.Conn[*session]]
	config       *Config
	transactions *manager
	tracers
	stopwatch  stopwatch
	rowsBudget readahead.Budget
	reclaims   bool // ThinkTimeout is on
}

// New returns a pool for connString, which is read by [ParseConfig]. It waits
// for no connection; use [Pool.Ping] to learn whether the server can be reached.
// The minimums are opened in the background, with ctx's values.
func New(ctx context.Context, connString string) (*Pool, error) {
	config, err := ParseConfig(connString)
	if err != nil {
		return nil, err
	}
	return NewWithConfig(ctx, config)
}

// NewWithConfig is like [New]. Later changes to config do not affect the pool.
func NewWithConfig(ctx context.Context, config *Config) (*Pool, error) {
	if config == nil || config.ConnConfig == nil {
		return nil, errors.New("nestpgx: Config.ConnConfig is missing; start from ParseConfig")
	}
	config = config.Copy()
	options, err := config.poolOptions()
	if err != nil {
		return nil, err
	}
	if config.dialer, err = config.broker.Open(ctx, config.ConnConfig); err != nil {
		return nil, secret.In(config.ConnString()).Hide(err)
	}
	config.fillMaxConns()
	extras := &adapter.Extras[*session, nestpool.Conn[*session]]{Settings: adapter.Settings{
		Patient:         true,
		KeepOpen:        min(int(max(config.MinConns, 0)), options.Min),
		Values:          context.WithValue(context.WithoutCancel(ctx), forMinimum{}, true),
		IsFull:          adapter.ServerIsFull,
		MayBeOneSession: config.mayBeOneSession,
		HasStatements:   true,
		WorkIsRemote:    true,
	}}
	extras.SessionOf = func(s *session) int64 { return sessionID(s.conn) }
	extras.Probe = probeSession
	adapter.Attach(&options, extras)
	core, err := nestpool.New(config.driver(), options)
	if err != nil {
		config.dialer.Close()
		return nil, err
	}
	if why, fix := config.sizeWarning(); why != "" {
		extras.Pool.Warn("nestpgx: "+why, "fix", fix)
	}
	if options.Spare > 0 && !canCopyTypeMaps() {
		extras.Pool.Warn("nestpgx: with this release of pgx, open rows cannot be moved into memory, so they keep their spare")
	}
	p := &Pool{core: core, adapted: extras.Pool, config: config, reclaims: options.ThinkTimeout > 0}
	p.transactions = p.newManager()
	p.tracers = findTracers(config)
	return p, nil
}

// Close fails waiting and future callers with [nestpool.ErrClosed], and blocks
// until every connection has been released and closed. It may be called again.
func (p *Pool) Close() {
	_ = p.Shutdown(context.Background()) // it fails only if the context ends
}

// Shutdown is like Close, but stops waiting when ctx ends, and then returns an
// error that says what is still out.
func (p *Pool) Shutdown(ctx context.Context) error {
	defer p.config.dialer.Close()
	return p.core.Close(ctx)
}

// Reset closes idle connections, and the others when they come back. The pool
// stays open.
func (p *Pool) Reset() { p.core.Purge() }

// Resize is [nestpool.Pool.Resize]. It does not change what Config returns.
func (p *Pool) Resize(primary int, reserved []int) error { return p.core.Resize(primary, reserved) }

// Warm is [nestpool.Pool.Warm].
func (p *Pool) Warm(ctx context.Context, n int) error { return p.core.Warm(ctx, n) }

// Config returns a copy of the pool's configuration.
func (p *Pool) Config() *Config { return p.config.Copy() }

// Snapshot returns the state of the underlying pool.
func (p *Pool) Snapshot() nestpool.Snapshot { return p.core.Snapshot() }

// Acquire returns a connection, which the caller must release.
func (p *Pool) Acquire(ctx context.Context) (*Conn, error) {
	// This is small enough to be inlined, so that the Conn needs no allocation. A test checks that.
	c, err := p.acquire(ctx, adapter.Usual)
	if err != nil {
		return nil, err
	}
	return &c, nil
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
func (p *Pool) Ping(ctx context.Context) error { return p.start(ctx, adapter.Statement).ping(ctx) }

// Exec runs [pgx.Conn.Exec] on a connection and releases it.
func (p *Pool) Exec(ctx context.Context, sql string, arguments ...any) (pgconn.CommandTag, error) {
	return p.start(ctx, adapter.Statement).exec(ctx, sql, arguments)
}

// Query runs [pgx.Conn.Query] on a connection, which is held until the rows
// are closed, run out or fail. The rows are never nil: they carry any error.
func (p *Pool) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return p.start(ctx, adapter.Statement).query(ctx, sql, args)
}

// QueryRow runs [pgx.Conn.QueryRow] on a connection, which is held until Scan
// is called. Scan reports any error.
func (p *Pool) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return p.start(ctx, adapter.Statement).queryRow(ctx, sql, args)
}

// SendBatch sends b on a connection, which is held until the results are
// closed. After [pgx.Batch.BeginTx] it is held until Commit or Rollback is
// called on the results' Tx instead, even if the batch failed.
func (p *Pool) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return p.start(ctx, adapter.Usual).sendBatch(ctx, b)
}

// CopyFrom runs [pgx.Conn.CopyFrom] on a connection and releases it.
func (p *Pool) CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error) {
	return p.start(ctx, adapter.Usual).copyFrom(ctx, tableName, columnNames, rowSrc)
}

// Begin is [Pool.BeginTx] with the server's default options.
func (p *Pool) Begin(ctx context.Context) (pgx.Tx, error) { return p.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction, a [*Tx], which holds a connection until Commit
// or Rollback. Cancelling ctx afterwards does not roll it back.
func (p *Pool) BeginTx(ctx context.Context, txOptions pgx.TxOptions) (pgx.Tx, error) {
	return p.start(ctx, adapter.Usual).begin(ctx, txOptions)
}

// start begins an operation on a connection of its own.
func (p *Pool) start(ctx context.Context, mode adapter.Mode) operation {
	c, err := p.acquire(ctx, mode)
	if err != nil {
		return refused(err)
	}
	l := c.loan
	op := l.start(ctx)
	if op.ended {
		l.release()
	}
	op.ownsLoan = true
	return op
}
