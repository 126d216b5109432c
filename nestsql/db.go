package nestsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"slices"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter/secret"
)

// DB is a [sql.DB] whose connections come from a nestpool. Hand the embedded
// DB to code that wants a *sql.DB, such as an ORM. Closing either closes both.
type DB struct {
	*sql.DB
	source *source
}

// A Retagger is a connector that can bring its connections from one tag's state
// to another's, for requests made with [nestpool.WithTag]; "" is the state of a
// new connection. An error destroys the connection. With any other connector,
// tags have no effect.
type Retagger interface {
	Retag(ctx context.Context, conn driver.Conn, from, to string) error
}

// Open is like [sql.Open]: it checks its arguments, and opens no connection.
// Unlike in the core, Tracking defaults to [nestpool.ByGoroutine] and Purge to
// [nestpool.PurgeCheckAll], and AgeTimeout and UnusedTimeout are off by default.
//
// With pool_broker in dsn, it borrows its sessions from nestbroker; see package broker/pgxsql.
func Open(driverName, dsn string, o nestpool.Options) (*DB, error) {
	secrets := secret.In(dsn)
	// Opening is the only way to look up a registered driver.
	probe, err := sql.Open(driverName, dsn)
	if err != nil {
		return nil, secrets.Hide(err)
	}
	d := probe.Driver()
	if err := probe.Close(); err != nil {
		return nil, err
	}
	c, err := connectorFor(d, dsn, &o)
	if err != nil {
		return nil, secrets.Hide(err)
	}
	db, err := openDB(c, o, secrets)
	if err != nil {
		return nil, errors.Join(err, closeConnector(c))
	}
	return db, nil
}

// OpenDB is like [sql.OpenDB], with the defaults of [Open]. If it succeeds, the
// DB owns c, and closes it if it is an io.Closer.
func OpenDB(c driver.Connector, o nestpool.Options) (*DB, error) {
	if c == nil {
		return nil, errors.New("nestsql: the connector is nil")
	}
	return openDB(c, o, secret.In(""))
}

func openDB(c driver.Connector, o nestpool.Options, secrets *secret.Secrets) (*DB, error) {
	o.Tracking = cmp.Or(o.Tracking, nestpool.ByGoroutine)
	o.AgeTimeout = cmp.Or(o.AgeTimeout, nestpool.Never)
	o.UnusedTimeout = cmp.Or(o.UnusedTimeout, nestpool.Never)
	o.Reserved = slices.Clone(o.Reserved)
	s, err := newSource(c, o, secrets)
	if err != nil {
		return nil, err
	}
	return &DB{s.db, s}, nil
}

// Snapshot returns the state of the pool.
func (db *DB) Snapshot() nestpool.Snapshot {
	db.source.adoptSettings()
	return db.source.pool.Snapshot()
}

// Conn is like [sql.DB.Conn]. That method of the embedded DB may report a
// failure to get a connection only when the Conn is first used.
func (db *DB) Conn(ctx context.Context) (*sql.Conn, error) {
	c, err := db.DB.Conn(ctx)
	if err != nil {
		return nil, err
	}
	if err := c.Raw(func(h any) error { return h.(*handle).pin(ctx) }); err != nil {
		_ = c.Close() // it holds nothing
		return nil, err
	}
	return c, nil
}

// Warm is [nestpool.Pool.Warm].
func (db *DB) Warm(ctx context.Context, n int) error {
	db.source.adoptSettings()
	return db.source.pool.Warm(ctx, n)
}

// Purge is [nestpool.Pool.Purge].
func (db *DB) Purge() { db.source.pool.Purge() }

// SetIsFatal names further errors after which no connection can be trusted, such as the
// "read-only transaction" of a former primary. The pool then closes every connection, unless
// Options.Purge is set and says otherwise. The statement is not retried. isFatal sees the errors
// of statements and transactions, but not those that come later from rows. It may be nil.
func (db *DB) SetIsFatal(isFatal func(error) bool) { db.source.isFatal.Store(&isFatal) }

// Shutdown closes the DB, and then waits until every connection has come back and been closed.
// If ctx ends first, its [*nestpool.Error] says which are still out, and where they were taken.
func (db *DB) Shutdown(ctx context.Context) error {
	// Close may wait for the driver, and for holders whose connections have open statements.
	closed := make(chan error, 1)
	go func() { closed <- db.Close() }()
	var err error
	select {
	case err = <-closed:
	case <-ctx.Done():
	}
	return cmp.Or(db.source.pool.Close(ctx), err)
}

// Unwrap returns the driver's own connection, given the argument of a
// [sql.Conn.Raw] callback. It is valid until the callback returns, and nil if no
// connection could be had. A value from another pool is returned as it is.
func Unwrap(driverConn any) any {
	h, ok := driverConn.(*handle)
	if !ok {
		return driverConn
	}
	if h.pin(context.Background()) != nil || h.source.core.Expose(h.loan) != nil {
		return nil
	}
	return h.conn.conn
}

type dsnConnector struct {
	driver driver.Driver
	dsn    string
}

func (c dsnConnector) Connect(context.Context) (driver.Conn, error) { return c.driver.Open(c.dsn) }
func (c dsnConnector) Driver() driver.Driver                        { return c.driver }
