package nestsql

import (
	"cmp"
	"context"
	"database/sql/driver"
	"io"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/adapter/readahead"
	"github.com/nestpool/nestpool/internal/adapter/secret"
	"github.com/nestpool/nestpool/internal/locks"
)

// A source is the connector behind the sql.DB in front. What it gives that DB
// are handles, which cost nothing to keep because they hold a connection only
// while they are in use.
type source struct {
	connector    driver.Connector
	secrets      *secret.Secrets
	pool         *nestpool.Pool[*physical]
	core         adapter.Pool[*physical, nestpool.Conn[*physical]]
	transactions *manager
	plans        *plans
	retries      retries
	rowsBudget   readahead.Budget
	faults       atomic.Int64 // counts bad and silent connections

	options                    nestpool.Options
	checkTimeout, closeTimeout time.Duration // negative if off

	front
	limits
	watcher

	isFatal  atomic.Pointer[func(error) bool] // see DB.SetIsFatal
	closing  atomic.Bool
	closeErr atomic.Pointer[error]
}

func newSource(c driver.Connector, o nestpool.Options, secrets *secret.Secrets) (*source, error) {
	s := &source{connector: c, secrets: secrets, plans: newPlans(), options: o}
	s.checkTimeout, s.closeTimeout = cmp.Or(o.PingTimeout, 3*time.Second), cmp.Or(o.CloseTimeout, 15*time.Second)
	if o.RouteByLevel && o.PingTimeout == 0 {
		s.checkTimeout = nestpool.Never // whatever is sent queues in the proxy, as the statement will
	}
	d := nestpool.Driver[*physical]{
		Connect: s.dial,
		Ping:    func(ctx context.Context, c *physical) error { return c.check(ctx) },
		IsFatal: func(err error) bool { return isBadConn(err) || s.isFatalToUser(err) },
		Close:   s.disconnect,
	}
	if r, ok := c.(Retagger); ok {
		d.Retag = func(ctx context.Context, c *physical, from, to string) error { return r.Retag(ctx, c.conn, from, to) }
	}
	extras := &adapter.Extras[*physical, nestpool.Conn[*physical]]{
		Settings:   adapter.Settings{Patient: true, IsFull: adapter.ServerIsFull, HasStatements: true, WorkIsRemote: true, IsStatement: isStatement},
		BeforeLend: func(ctx context.Context, c *physical, ownDial bool) error { return c.beforeLend(ctx, ownDial) },
		IsLeaving:  (*physical).isLeaving,
		SessionOf:  func(c *physical) int64 { return c.session },
		Probe:      func(_ context.Context, c *physical, _ bool, use func(locks.Server)) bool { return c.probe(use) },
	}
	extras.MayBeOneSession = func(err error) bool { return !s.isFatalToUser(err) }
	adapter.Attach(&o, extras)
	var err error
	if s.pool, err = nestpool.New(d, o); err != nil {
		return nil, err
	}
	if o.RouteByLevel {
		s.options.Spare = 0
	}
	s.spares.Store(int64(s.options.Spare))
	s.core, s.transactions = extras.Pool, s.newManager()
	s.noteChosenSize()
	s.openFront()
	s.startWatcher()
	return s, nil
}

func (s *source) Driver() driver.Driver { return s.connector.Driver() }

func (s *source) Connect(ctx context.Context) (driver.Conn, error) {
	h := &handle{source: s}
	if _, ok := ctx.(wakeUp); ok {
		return nil, context.Canceled
	}
	if s.adoptSettings().queued > 0 && purposeOfCall(1, forCaller) != forCaller {
		// This is the front DB's opener, which lacks the caller's context. The caller
		// is sent round again, unless it may have no try left.
		if s.retries.count.Load() == 0 && !s.queuesAgain.Load() {
			s.sentRound.set()
			return nil, driver.ErrBadConn
		}
		h.isUnclaimed = true
		return h, nil
	}
	h.tries = s.retries.take()
	if err := h.borrow(ctx); err != nil {
		s.retries.expect(h.tries, h.retries)
		return nil, err
	}
	return h, nil
}

// observe tells the pool of an operation that was cut short, and puts the other connections
// in doubt if err says that loan's is bad.
func (s *source) observe(ctx context.Context, loan nestpool.Conn[*physical], err error) {
	c := loan.Value()
	switch {
	case err == nil || isSkip(err) || c == nil:
	case ctx.Err() != nil:
		c.wasCutShort.Store(true)
		s.core.CutShort(loan, err)
	case c.wasCutShort.Load() && isBadConn(err): // lib/pq answers all that follows a cancellation with driver.ErrBadConn
	case isBadConn(err) || s.isFatalToUser(err):
		s.faults.Add(1)
		loan.Report(err)
	}
}

func (s *source) isFatalToUser(err error) bool {
	isFatal := s.isFatal.Load()
	return isFatal != nil && *isFatal != nil && (*isFatal)(err)
}

func (s *source) warn(message string, args ...any) {
	s.core.Warn("nestsql: "+message, args...)
}

func (s *source) disconnect(_ context.Context, c *physical) error {
	isWanted := s.closing.Load() && !c.isDiscarded.Load()
	err := c.close()
	if err != nil && isWanted {
		s.closeErr.Store(&err)
	}
	return err
}

// Close waits for idle connections to close but, like database/sql, not for
// holders or dials. It returns the last error of the driver's.
func (s *source) Close() error {
	s.closing.Store(true)
	s.stopWatcher()
	const step = 10 * time.Millisecond
	for waited := time.Duration(0); s.closeTimeout < 0 || waited <= s.closeTimeout; waited += step {
		ctx, cancel := context.WithTimeout(context.Background(), min(waited, step))
		err := s.pool.Close(ctx)
		cancel()
		if stats := s.pool.Stats(); err == nil || stats.Closing == 0 && (waited > 0 || stats.Opening == 0) {
			break // whatever is still out is closed when it comes back
		}
	}
	err := closeConnector(s.connector)
	if last := s.closeErr.Load(); err == nil && last != nil {
		return *last
	}
	return err
}

func closeConnector(c driver.Connector) error {
	if closer, ok := c.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}
