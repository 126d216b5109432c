package nestsql

import (
	"context"
	"database/sql/driver"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
)

// A physical is one of the driver's own connections.
type physical struct {
	traits
	source     *source
	conn       driver.Conn
	resetter   driver.SessionResetter // conn, or nil
	validator  driver.Validator       // conn, or nil
	wire       *adapter.BrokerSession // nil unless the pool is routed
	session    int64                  // the server's id for it, or 0
	statements statementCache
	open       []resource // what the holder has open, in case it loses the connection
	faultsSeen int64      // source.faults when it was last known to work

	resetAt clock.Reading // kept up only for a driver that is not known

	hasLiveResults bool
	calls          sync.Mutex // see excludeResults

	isDiscarded    atomic.Bool
	wasCutShort    atomic.Bool                   // a context has ended during a call of this loan
	wasInterrupted atomic.Bool                   // pgx is closing it in the background
	endsWith       atomic.Value                  // a context's Done channel; see handle.endsWith
	stuck          atomic.Pointer[chan struct{}] // closed when the call that overran returns
}

func (s *source) dial(ctx context.Context) (*physical, error) {
	conn, err := s.connector.Connect(ctx)
	if err != nil {
		return nil, s.secrets.Hide(err)
	}
	c := &physical{traits: traitsOf(conn), source: s, conn: conn, wire: adapter.BrokerSessionIn(ctx), faultsSeen: s.faults.Load()}
	c.session = s.sessionID(ctx, conn)
	c.resetter, _ = conn.(driver.SessionResetter)
	c.validator, _ = conn.(driver.Validator)
	return c, nil
}

// check is for a connection that has been idle, or that is in doubt because
// another has failed.
func (c *physical) check(ctx context.Context) error {
	faults := c.source.faults.Load()
	inDoubt := c.faultsSeen != faults
	c.faultsSeen = faults
	if c.isMock || c.pingsOnReset && !inDoubt && c.source.options.KeepAlive <= 0 {
		return nil
	}
	defer c.excludeResults()()
	return ping(ctx, c.conn)
}

// beforeLend sets the session up for its borrower, unless the dial has done so.
// Only driver.ErrBadConn counts, as database/sql ignores other errors here.
func (c *physical) beforeLend(ctx context.Context, ownDial bool) error {
	if done, _ := c.endsWith.Load().(<-chan struct{}); done != nil {
		c.endsWith.Store((<-chan struct{})(nil))
	}
	if c.wasCutShort.Load() {
		c.wasCutShort.Store(false)
	}
	defer c.excludeResults()()
	if err := c.trim(); err != nil {
		return err
	}
	if c.resetter == nil || ownDial {
		return nil
	}
	var err error
	switch limit := c.source.checkTimeout; {
	case c.resetsAtOnce || limit < 0:
		err = c.resetter.ResetSession(ctx)
	case c.pingsOnReset:
		err = withDeadline(ctx, limit, c.resetter.ResetSession)
	default:
		err = c.resetUnknown(nestpool.WithOwner(ctx), limit) // the token keeps the hook's own goroutines nested
	}
	if isOverdue(err) {
		c.source.faults.Add(1)
	} else if !isBadConn(err) {
		return nil
	}
	return err
}

// steadyUse is how lately a connection must have been reset for the next reset to be trusted to return.
const steadyUse = 100 * time.Millisecond

// resetUnknown is for a driver whose reset may ignore its context. Guarding against that takes a
// goroutine and a timer, so a connection in steady use goes without, as it would on database/sql.
func (c *physical) resetUnknown(ctx context.Context, limit time.Duration) error {
	last, now := c.resetAt, clock.Read()
	c.resetAt = now
	if age := time.Duration(now - last); last != 0 && 0 <= age && age < steadyUse {
		return withDeadline(ctx, limit, c.resetter.ResetSession)
	}
	return c.within(ctx, limit, c.resetter.ResetSession)
}

// trim fails if the connection is lost over closing the statements that nobody wants.
func (c *physical) trim() error {
	if !c.statements.needsTrim(c.source.plans) {
		return nil
	}
	return c.within(context.Background(), c.source.checkTimeout, c.trimNow)
}

func (c *physical) trimNow(context.Context) error {
	if err := c.statements.trim(); isBadConn(err) {
		return err
	}
	return nil
}

// forgetText comes before text is run or prepared. A driver that finds statements
// by their text would otherwise use one that was closed, or is older than p.
func (c *physical) forgetText(text string, p *plan) {
	if len(c.statements.entries) == 0 {
		return
	}
	_ = c.statements.closeIf(func(cached *plan) bool { // a bad connection fails the operation too
		return cached.text == text && (cached.isInDoubt() || c.findsByText && (p == nil || cached.number < p.number))
	})
}

// isLeaving reports whether database/sql is about to give the connection back.
func (c *physical) isLeaving() bool {
	done, _ := c.endsWith.Load().(<-chan struct{})
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// endLoan reports whether the connection may go back to the pool.
func (c *physical) endLoan() bool {
	defer c.excludeResults()()
	if c.trim() != nil {
		return false
	}
	return c.validator == nil || c.validator.IsValid()
}

// survivesCancel applies database/sql's rule for a connection whose transaction
// was cancelled: keep it only if the driver can both check and reset it.
func (c *physical) survivesCancel() bool { return c.resetter != nil && c.validator != nil }

// A resource is a statement or rows of the driver's, and our wrapper around it.
type resource struct {
	wrapper any
	inner   io.Closer
}

func (c *physical) opened(wrapper any, inner io.Closer) {
	c.open = append(c.open, resource{wrapper, inner})
}

func (c *physical) closed(wrapper any) {
	c.open = slices.DeleteFunc(c.open, func(r resource) bool { return r.wrapper == wrapper })
}

func (c *physical) closeOpen() {
	for _, r := range slices.Backward(c.open) {
		_ = r.inner.Close() // whoever opened it is gone
	}
	c.open = nil
}

// close leaves nothing open, since SQLite would keep its locks for it.
func (c *physical) close() error {
	if returned := c.stuck.Load(); returned != nil {
		<-*returned
	}
	defer c.excludeResults()()
	c.closeOpen()
	if c.wire.Claim() == nil {
		_ = c.statements.closeIf(func(*plan) bool { return true }) // the connection goes next
	}
	err := c.conn.Close()
	awaitCleanup(c.conn)
	return err
}

func (s *source) release(loan nestpool.Conn[*physical], c *physical) {
	closesSeen := c.statements.closesSeen
	loan.Release()
	if closesSeen != s.plans.closes.Load() {
		s.dropClosedPlans() // whoever closed one found this connection in use
	}
	if s.closesEach.Load() {
		s.core.AwaitClose(loan)
	}
}

// discard does nothing if the loan has ended. As on database/sql, the caller goes on only when
// the session is closed, so that its next statement cannot meet that session's locks.
func (s *source) discard(loan nestpool.Conn[*physical], c *physical) {
	if loan.Value() == nil {
		return
	}
	if !c.isStuck() && loan.StartWork() == nil {
		c.wasInterrupted.Store(isClosingInBackground(c.conn))
		loan.EndWork()
	}
	c.isDiscarded.Store(true)
	s.core.Discard(loan, c.isStuck())
	s.awaitClose(loan, c)
}

// awaitClose does not wait for a call that is stuck, nor for pgx's own clean-up after a cancellation.
func (s *source) awaitClose(loan nestpool.Conn[*physical], c *physical) {
	if !c.isStuck() && !c.wasInterrupted.Load() {
		s.core.AwaitClose(loan)
	}
}
