package bench

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/puddle/v2"
	"github.com/stretchr/testify/require"
	"vitess.io/vitess/go/pools/smartconnpool"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

const poolSize = 8

// A cycle acquires, calls hold, and releases. Each peer writes its own out, since a shared one
// would call Acquire through a function value, which stops inlining and adds an allocation.
type cycle func(ctx context.Context, hold func()) error

// A peer opens a pool of poolSize connections that do nothing.
type peer struct {
	name string
	open func(*testing.B) (_ cycle, closePool func())
}

// ours has the options that the adapters set.
func ours(name string, spares int) peer { return oursWith(name, nestpool.Options{Spare: spares}) }

func oursWith(name string, o nestpool.Options) peer {
	o.Primary, o.Tracking = poolSize, nestpool.ByGoroutine
	return peer{name, func(b *testing.B) (cycle, func()) {
		pool, err := nestpool.New(nestpool.Driver[*stub]{
			Connect: func(context.Context) (*stub, error) { return new(stub), nil },
			Ping:    func(context.Context, *stub) error { return nil },
		}, o)
		require.NoError(b, err)
		return func(ctx context.Context, hold func()) error {
			c, err := pool.Acquire(ctx)
			if err == nil {
				hold()
				c.Release()
			}
			return err
		}, func() { require.NoError(b, pool.Close(context.Background())) }
	}}
}

var (
	puddlePeer = peer{"puddle", func(b *testing.B) (cycle, func()) {
		pool, err := puddle.NewPool(&puddle.Config[*stub]{
			Constructor: func(context.Context) (*stub, error) { return new(stub), nil },
			Destructor:  func(*stub) {},
			MaxSize:     poolSize,
		})
		require.NoError(b, err)
		return func(ctx context.Context, hold func()) error {
			c, err := pool.Acquire(ctx)
			if err == nil {
				hold()
				c.Release()
			}
			return err
		}, pool.Close
	}}

	vitessPeer = peer{"vitess", func(*testing.B) (cycle, func()) {
		pool := smartconnpool.NewPool(&smartconnpool.Config[*stub]{Capacity: poolSize}).
			Open(func(context.Context) (*stub, error) { return new(stub), nil }, nil)
		return func(ctx context.Context, hold func()) error {
			c, err := pool.Get(ctx, nil)
			if err == nil {
				hold()
				c.Recycle()
			}
			return err
		}, pool.Close
	}}

	nestpgxPeer = peer{"nestpool", func(b *testing.B) (cycle, func()) {
		pool, err := nestpgx.New(b.Context(), postgres(b, poolSize+2))
		require.NoError(b, err)
		return func(ctx context.Context, hold func()) error {
			c, err := pool.Acquire(ctx)
			if err == nil {
				hold()
				c.Release()
			}
			return err
		}, pool.Close
	}}
)

// sqlPeers are nestsql and database/sql.
func sqlPeers(isPrepared bool) []peer {
	return []peer{{"nestpool", func(b *testing.B) (cycle, func()) {
		stub := &sqlStub{isPrepared: isPrepared}
		db, err := nestsql.OpenDB(stub, nestpool.Options{Primary: poolSize, Spare: 2})
		require.NoError(b, err)
		return stub.cycle(b, db.DB), func() { require.NoError(b, db.Close()) }
	}}, {"database-sql", func(b *testing.B) (cycle, func()) {
		stub := &sqlStub{isPrepared: isPrepared}
		db := sql.OpenDB(stub)
		db.SetMaxOpenConns(poolSize)
		db.SetMaxIdleConns(poolSize)
		return stub.cycle(b, db), func() { require.NoError(b, db.Close()) }
	}}}
}

func pgxpoolPeer(name string, guarded bool) peer {
	return peer{name, func(b *testing.B) (cycle, func()) {
		config, err := pgxpool.ParseConfig(postgres(b, poolSize))
		require.NoError(b, err)
		if guarded {
			config.MaxConns += 2
			require.NoError(b, nestpgx.Guard(config, nestpool.Options{}))
		}
		pool, err := pgxpool.NewWithConfig(b.Context(), config)
		require.NoError(b, err)
		return func(ctx context.Context, hold func()) error {
			c, err := pool.Acquire(ctx)
			if err == nil {
				hold()
				c.Release()
			}
			return err
		}, pool.Close
	}}
}

func postgres(b *testing.B, total int) string {
	return fmt.Sprintf("%s&pool_max_conns=%d", servers.SharedPostgres(b).DSN("postgres"), total)
}

type stub struct{ closed bool }

func (*stub) ApplySetting(context.Context, *smartconnpool.Setting) error { return nil }
func (*stub) ResetSetting(context.Context) error                         { return nil }
func (*stub) Setting() *smartconnpool.Setting                            { return nil }
func (s *stub) IsClosed() bool                                           { return s.closed }
func (s *stub) Close()                                                   { s.closed = true }

// An sqlStub is a driver whose statements do nothing but hold.
type sqlStub struct {
	isPrepared bool
	once       sync.Once
	hold       func()
}

func (s *sqlStub) cycle(b *testing.B, db *sql.DB) cycle {
	stmt, err := db.Prepare("")
	require.NoError(b, err)
	return func(ctx context.Context, hold func()) (err error) {
		s.once.Do(func() { s.hold = hold })
		if s.isPrepared {
			_, err = stmt.ExecContext(ctx)
		} else {
			_, err = db.ExecContext(ctx, "")
		}
		return err
	}
}

type stubStmt struct{ *sqlStub }

func (stubStmt) NumInput() int                             { return 0 }
func (stubStmt) Query([]driver.Value) (driver.Rows, error) { return nil, errors.ErrUnsupported }

func (s stubStmt) Exec([]driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), "", nil)
}

func (s *sqlStub) ExecContext(context.Context, string, []driver.NamedValue) (driver.Result, error) {
	s.hold()
	return driver.RowsAffected(0), nil
}

func (s *sqlStub) Connect(context.Context) (driver.Conn, error) { return s, nil }
func (s *sqlStub) Open(string) (driver.Conn, error)             { return s, nil }
func (s *sqlStub) Driver() driver.Driver                        { return s }
func (s *sqlStub) Prepare(string) (driver.Stmt, error)          { return stubStmt{s}, nil }
func (*sqlStub) Begin() (driver.Tx, error)                      { return nil, errors.ErrUnsupported }
func (*sqlStub) Close() error                                   { return nil }
