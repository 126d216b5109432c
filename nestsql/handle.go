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
	if isBadConn(err) && errors.Is(err, nestpool.ErrTimeout) {
		return finalError{err} // each retry would have a new AcquireTimeout
	} else if err != nil {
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
	if h.tries = s.retries.take(); h.tries != (tries{}) && s.mayBeLastTry(&h.tries) {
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
	if h.failure = err; isBadConn(err) {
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
	was, s := *h, h.source
	*h = handle{source: s, prepared: h.prepared[:0]}
	if was.conn == nil {
		return
	}
	released := false
	defer func() {
		if !released {
			s.discard(was.loan, was.conn)
		}
	}()
	sound := !was.broken
	// If the connection cannot be touched now, whoever closes it or ends its
	// transaction closes these statements.
	touchable := was.enter() == nil
	if touchable && was.unit != nil { // otherwise the work ends with the loan
		defer was.leave()
	}
	for _, st := range was.prepared {
		if touchable {
			was.conn.closed(st)
			was.conn.statements.put(st.plan, st.inner)
		}
		st.inner = nil
	}
	clear(was.prepared)
	switch {
	case sound && was.unit != nil:
		was.unit.Release(was.loan)
	case sound && touchable && was.conn.endLoan():
		closesSeen := was.conn.statements.closesSeen
		was.loan.Release()
		if released = true; closesSeen != s.plans.closes.Load() {
			s.dropClosedPlans() // whoever closed one found this connection in use
		}
	}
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
