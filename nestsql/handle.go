package nestsql

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

// A handle is what database/sql takes for a connection. Each use of it begins
// with Connect or ResetSession, which borrow a real one, and ends with IsValid
// or Close, which give it back. database/sql makes one call on it at a time.
//
// It does so under a lock, which the handle's earlier users need to read a Result
// or close a Stmt. They may hold connections, so only a new handle waits for one.
type handle struct {
	source *source
	use
}

// A use is what a handle forgets when it gives its connection back.
type use struct {
	loan     nestpool.Conn[*physical]
	conn     *physical    // nil between loans
	unit     *transaction // set if the connection is Transact's
	failure  error        // why ResetSession got no loan
	broken   bool
	prepared []*stmt // those that have a driver statement in this loan

	tries       tries
	started     bool // this use has run something, so it cannot move to another connection
	skipped     bool // the last operation was driver.ErrSkip, so a Prepare follows
	isUnclaimed bool // it was made for whoever is queued in database/sql
	rolledBack  bool
	retries     bool // database/sql goes on to another handle
	passed      bool // it is closed for want of an idle connection
}

var (
	_ driver.ConnBeginTx        = (*handle)(nil)
	_ driver.ConnPrepareContext = (*handle)(nil)
	_ driver.ExecerContext      = (*handle)(nil)
	_ driver.QueryerContext     = (*handle)(nil)
	_ driver.NamedValueChecker  = (*handle)(nil)
	_ driver.Pinger             = (*handle)(nil)
	_ driver.SessionResetter    = (*handle)(nil)
	_ driver.Validator          = (*handle)(nil)
)

func isBadConn(err error) bool { return err != nil && errors.Is(err, driver.ErrBadConn) }

// borrow waits for a loan unless the handle has one, or has already failed to get one.
func (h *handle) borrow(ctx context.Context) error {
	if h.conn != nil || h.failure != nil {
		return h.failure
	}
	if _, ok := ctx.(wakeUp); ok {
		return driver.ErrBadConn
	}
	if h.isUnclaimed {
		h.isUnclaimed, h.tries = false, h.source.retries.take()
	}
	for {
		mode := adapter.Usual
		if h.tries.failed >= maxTries-1 || h.source.dialsForEach.Load() {
			mode = adapter.Fresh
		}
		if err := h.take(ctx, mode); !isBadConn(err) || !h.triesAgain() {
			return err
		}
	}
}

// pin is borrow for a caller that keeps the session.
func (h *handle) pin(ctx context.Context) error {
	h.started = true
	return h.borrow(ctx)
}

func (h *handle) take(ctx context.Context, mode adapter.Mode) error {
	s := h.source
	s.watch()
	loan, err := s.core.Borrow(ctx, mode)
	switch {
	case err == nestpool.ErrClosed: //nolint:errorlint // wrapped, it would be a hook's error from another pool
		return closedError{}
	case isBadConn(err) && errors.Is(err, nestpool.ErrTimeout):
		return finalError{err} // each retry would have a new AcquireTimeout
	case err != nil:
		return err
	}
	conn, unit := loan.Value(), s.transactions.Of(ctx)
	if unit != nil {
		// A BEGIN that meets a bad connection may be retried, as nothing has run yet.
		if _, err := unit.Join(ctx, loan, func() (bool, error) { return true, nil }); err != nil {
			return err
		}
	}
	h.loan, h.conn, h.unit = loan, conn, unit
	return nil
}

// A closedError has database/sql's words, since that exports no error and programs look for its text.
type closedError struct{}

func (closedError) Error() string { return "sql: database is closed" }
func (closedError) Unwrap() error { return nestpool.ErrClosed }

// ResetSession takes a connection if one is idle, and otherwise has database/sql
// go on to Connect. It keeps a failure for the operation that follows, as
// database/sql would ignore it here.
func (h *handle) ResetSession(ctx context.Context) error {
	s := h.source
	if _, ok := ctx.(wakeUp); ok {
		return driver.ErrBadConn
	}
	if s.lostAHandle.Load() {
		s.adoptSettings()
	}
	h.tries = s.retries.take()
	if h.tries != (tries{}) && s.mayBeLastTry(&h.tries) {
		return h.keepFailure(h.borrow(ctx))
	}
	switch err := h.take(ctx, adapter.IfIdle); {
	case err == nil:
		return nil
	case errors.Is(err, nestpool.ErrNoneFree):
		h.tries.passed++
		h.passed, h.retries = true, true
		return driver.ErrBadConn
	case isBadConn(err):
		h.triesAgain()
		return err
	default:
		return h.keepFailure(err)
	}
}

func (h *handle) keepFailure(err error) error {
	h.failure = err
	if isBadConn(err) {
		return err
	}
	return nil
}

// IsValid ends a use that went well as far as database/sql knows. The handle stays valid
// whatever becomes of the connection, unless its next user would only be sent on to Connect.
func (h *handle) IsValid() bool {
	h.giveBack()
	h.passed = h.source.core.IsCrowded()
	return !h.passed
}

// Close finds a loan only if database/sql skipped IsValid, which it does when
// it has seen driver.ErrBadConn or a panic in Raw.
func (h *handle) Close() error {
	defer h.source.retries.expect(h.tries, h.retries)
	if !h.passed {
		h.source.lostAHandle.Store(true)
		h.source.watch()
	}
	if h.conn != nil && !h.broken {
		h.broken = true
		h.source.observe(context.Background(), h.loan, driver.ErrBadConn)
	}
	h.giveBack()
	return nil
}

func (h *handle) giveBack() {
	was, s := h.use, h.source
	h.use = use{prepared: h.prepared[:0]}
	if was.conn == nil {
		return
	}
	released := false
	defer func() {
		if !released {
			s.discard(was.loan, was.conn)
		}
	}()
	if was.unit != nil {
		// If a statement is running, whoever ends the transaction closes the prepared ones.
		if !was.conn.isStuck() {
			was.unit.IfIdle(was.loan, was.keepPrepared)
		}
		was.forgetPrepared()
		if !was.broken {
			was.unit.Release(was.loan)
			released = true
		}
		return
	}
	// This work ends with the loan. Without it, whoever closes the connection closes the statements.
	touchable := !was.conn.isStuck() && was.loan.StartWork() == nil
	if touchable {
		was.keepPrepared()
	}
	was.forgetPrepared()
	switch {
	case !touchable || was.broken:
	case was.conn.endLoan():
		s.release(was.loan, was.conn)
		released = true
	case was.conn.isLeaving(): // a cancellation has broken it, where no call of ours saw that
		s.core.CutShort(was.loan, context.Canceled)
	}
}

// keepPrepared moves the loan's statements to the connection's cache.
func (u *use) keepPrepared() {
	for _, st := range u.prepared {
		u.conn.closed(st)
		u.conn.statements.put(st.plan, st.inner)
	}
}

func (u *use) forgetPrepared() {
	for _, st := range u.prepared {
		st.inner = nil
	}
	clear(u.prepared)
}

// enter claims the connection for one operation, until leave.
func (h *handle) enter() error {
	if h.conn.isStuck() {
		return errStuck
	}
	return h.unit.Enter(h.loan)
}

func (h *handle) leave() {
	h.loan.EndWork()
	h.unit.Leave()
}
