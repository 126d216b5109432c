package bench

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"testing"

	"github.com/jackc/puddle/v2"
	"github.com/stretchr/testify/require"
	"vitess.io/vitess/go/pools/smartconnpool"

	"github.com/nestpool/nestpool"
)

const poolSize = 8

// A cycle acquires, calls hold, and releases.
type cycle func(ctx context.Context, hold func()) error

// A peer opens a pool of poolSize connections that do nothing.
type peer struct {
	name string
	open func(*testing.B) (_ cycle, closePool func())
}

func ours(tracking nestpool.Tracking) peer {
	return peer{"nestpool", func(b *testing.B) (cycle, func()) {
		pool, err := nestpool.New(nestpool.Driver[*stub]{
			Connect: func(context.Context) (*stub, error) { return new(stub), nil },
			Ping:    func(context.Context, *stub) error { return nil },
		}, nestpool.Options{Primary: poolSize, Tracking: tracking})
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

	sqlPeer = peer{"database-sql", func(b *testing.B) (cycle, func()) {
		db := sql.OpenDB(sqlStub{})
		db.SetMaxOpenConns(poolSize)
		db.SetMaxIdleConns(poolSize)
		return func(ctx context.Context, hold func()) error {
			c, err := db.Conn(ctx)
			if err != nil {
				return err
			}
			hold()
			return c.Close()
		}, func() { require.NoError(b, db.Close()) }
	}}

	// floor is no pool: it has no timeouts, checks or statistics.
	floor = peer{"channel", func(*testing.B) (cycle, func()) {
		slots := make(chan struct{}, poolSize)
		return func(_ context.Context, hold func()) error {
			slots <- struct{}{}
			hold()
			<-slots
			return nil
		}, func() {}
	}}
)

type stub struct{ closed bool }

func (*stub) ApplySetting(context.Context, *smartconnpool.Setting) error { return nil }
func (*stub) ResetSetting(context.Context) error                         { return nil }
func (*stub) Setting() *smartconnpool.Setting                            { return nil }
func (s *stub) IsClosed() bool                                           { return s.closed }
func (s *stub) Close()                                                   { s.closed = true }

type sqlStub struct{}

func (sqlStub) Connect(context.Context) (driver.Conn, error) { return sqlStub{}, nil }
func (sqlStub) Open(string) (driver.Conn, error)             { return sqlStub{}, nil }
func (sqlStub) Driver() driver.Driver                        { return sqlStub{} }
func (sqlStub) Prepare(string) (driver.Stmt, error)          { return nil, errors.ErrUnsupported }
func (sqlStub) Begin() (driver.Tx, error)                    { return nil, errors.ErrUnsupported }
func (sqlStub) Close() error                                 { return nil }
