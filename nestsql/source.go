package nestsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool"
)

// A source is the connector behind the sql.DB in front. What it gives that DB
// are handles, which cost nothing to keep because they hold a connection only
// while they are in use.
type source struct {
	connector    driver.Connector
	pool         *nestpool.Pool[*physical]
	front        *sql.DB
	transactions *manager
	queries      queries
	options      nestpool.Options
	faults       atomic.Int64 // counts driver.ErrBadConn
	warned       atomic.Bool
}

// spareHandles is how many idle handles the front DB may keep.
const spareHandles = 256

func newSource(c driver.Connector, o nestpool.Options) (*source, error) {
	s := &source{connector: c, options: o}
	d := nestpool.Driver[*physical]{
		Connect:    s.dial,
		Ping:       func(ctx context.Context, c *physical) error { return c.check(ctx, s.faults.Load()) },
		BeforeLend: func(ctx context.Context, c *physical) error { return c.reset(ctx) },
		IsFatal:    isBadConn,
		Close:      func(_ context.Context, c *physical) error { return c.close() },
	}
	if r, ok := c.(Retagger); ok {
		d.Retag = func(ctx context.Context, c *physical, from, to string) error { return r.Retag(ctx, c.conn, from, to) }
	}
	var err error
	if s.pool, err = nestpool.New(d, o); err != nil {
		return nil, err
	}
	s.transactions = s.newManager()
	s.front = sql.OpenDB(s)
	return s, nil
}

func (s *source) Driver() driver.Driver { return s.connector.Driver() }

func (s *source) Connect(ctx context.Context) (driver.Conn, error) {
	// Set each time, since set-up code often lowers it, meaning the real pool.
	s.front.SetMaxIdleConns(spareHandles)

	h := &handle{source: s}
	if s.watchFront().WaitCount > 0 {
		// The front DB has queued callers, so this may be its opener goroutine,
		// whose loan nobody might ever use. The first operation borrows instead.
		return h, nil
	}
	if err := h.borrow(ctx); err != nil {
		return nil, err
	}
	return h, nil
}

// observe puts the other connections in doubt if err says that loan's is bad.
func (s *source) observe(ctx context.Context, loan nestpool.Conn[*physical], err error) {
	if isBadConn(err) && ctx.Err() == nil { // some drivers answer a cancel so
		s.faults.Add(1)
		loan.Report(err)
	}
}

// watchFront warns, once, of the one setting of the front DB that does harm.
func (s *source) watchFront() sql.DBStats {
	stats := s.front.Stats()
	if stats.MaxOpenConnections > 0 && !s.warned.Swap(true) {
		s.warn("SetMaxOpenConns was called on the inner *sql.DB, so callers queue outside the pool and nested ones "+
			"can deadlock again; set it to 0 there, and call it on the nestsql.DB instead", "limit", stats.MaxOpenConnections)
	}
	return stats
}

func (s *source) warn(message string, args ...any) {
	cmp.Or(s.options.Logger, slog.Default()).Warn("nestsql: "+message, append(args, "pool", s.options.Name)...)
}

// Close waits for idle connections to close but, like database/sql, not for holders.
func (s *source) Close() error {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	if s.pool.Close(ended) != nil {
		patience := 15 * time.Second
		if s.pool.Stats().InUse > 0 {
			patience = 50 * time.Millisecond
		}
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		_ = s.pool.Close(ctx) // whatever is still out is closed when it comes back
	}
	return closeConnector(s.connector)
}

func closeConnector(c driver.Connector) error {
	if closer, ok := c.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

// withoutRetry hides driver.ErrBadConn in an error that will reach database/sql
// from the pool. It would try twice more, each time with a new AcquireTimeout.
func withoutRetry(err error) error {
	if errors.Is(err, driver.ErrBadConn) {
		return finalError{err}
	}
	return err
}

type finalError struct{ err error }

func (e finalError) Error() string      { return e.err.Error() }
func (e finalError) As(target any) bool { return errors.As(e.err, target) }

func (e finalError) Is(target error) bool {
	return target != driver.ErrBadConn && errors.Is(e.err, target)
}
