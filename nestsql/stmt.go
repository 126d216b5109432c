package nestsql

import (
	"context"
	"database/sql/driver"
	"errors"
	"slices"
)

// A stmt belongs to a handle, and so outlives loans. It has a statement of the
// driver's only from its first use in a loan to the end of that loan.
type stmt struct {
	handle  *handle
	text    string
	purpose purpose
	plan    *plan
	inner   driver.Stmt
}

var (
	_ driver.StmtExecContext  = (*stmt)(nil)
	_ driver.StmtQueryContext = (*stmt)(nil)
)

func (h *handle) Prepare(text string) (driver.Stmt, error) {
	return h.PrepareContext(context.Background(), text)
}

func (h *handle) PrepareContext(ctx context.Context, text string) (driver.Stmt, error) {
	s := &stmt{handle: h, text: text}
	isPlain, wasStarted := h.skipped, h.started
	if !isPlain {
		s.purpose = purposeOfCall(6, newStatement, oldStatement)
	}
	_, err := attempt(ctx, h, nil, func([]driver.NamedValue) (none struct{}, _ error) {
		return none, h.do(ctx, func(c *physical) error { return s.bind(ctx, c) })
	})
	if err != nil {
		s.leavePlan()
		return nil, err
	}
	if isPlain || s.purpose == oldStatement {
		h.started = wasStarted // this was only the way to a statement
	}
	if s.purpose == newStatement {
		s.purpose = oldStatement
	}
	return s, nil
}

func (s *stmt) bind(ctx context.Context, c *physical) error {
	if s.inner != nil {
		return nil
	}
	h := s.handle
	if s.plan == nil || s.plan.closed.Load() {
		var own *plan
		if h.unit != nil && s.purpose == oldStatement {
			own = c.statements.unitPlan(s.text)
		}
		s.plan = h.source.plans.open(s.text, s.purpose, h.unit != nil, own)
	}
	// Transact's plan is on no other connection, so this use is outside it.
	inner := c.statements.take(s.plan)
	if inner == nil && s.plan.inUnit && h.unit == nil {
		s.plan = h.source.plans.open(s.text, s.purpose, false, nil)
		inner = c.statements.take(s.plan)
	}
	if inner == nil {
		c.forgetText(s.text, s.plan)
		var err error
		if inner, err = prepare(ctx, c.conn, s.text); err != nil {
			return err
		}
	}
	s.inner = inner
	c.opened(s, inner)
	h.prepared = append(h.prepared, s)
	return nil
}

func (s *stmt) leavePlan() {
	if s.plan != nil {
		s.handle.source.plans.leave(s.plan)
		s.handle.source.watch()
	}
}

// Close touches the handle's connection only if s was used in the present loan,
// so it is harmless however late it comes.
func (s *stmt) Close() (err error) {
	h, inner := s.handle, s.inner
	if s.purpose == oldStatement && purposeOfCall(2, handleClosed) == handleClosed {
		s.leavePlan() // if the loan is still there, it ends next
		return nil
	}
	h.source.plans.close(s.plan)
	if inner != nil {
		s.inner = nil
		h.prepared = slices.DeleteFunc(h.prepared, func(other *stmt) bool { return other == s })
		err = h.do(context.Background(), func(c *physical) error {
			c.closed(s)
			if h.rolledBack {
				return c.rollBack(inner.Close)
			}
			return inner.Close()
		})
	}
	if s.plan.cached.Load() > 0 && !s.plan.inUnit {
		h.source.dropClosedPlans()
	}
	return err
}

// dropClosedPlans has the idle connections close them now. The others do when they come back.
func (s *source) dropClosedPlans() {
	s.core.Visit(
		func(c *physical) bool { return c.statements.needsTrim(s.plans) },
		func(ctx context.Context, c *physical) error {
			defer c.excludeResults()()
			return c.trimNow(ctx)
		},
	)
}

// NumInput leaves the count to convertArgs.
func (s *stmt) NumInput() int { return -1 }

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.handle.exec(ctx, args, func(c *physical, args []driver.NamedValue) (driver.Result, error) {
		if err := s.bind(ctx, c); err != nil {
			return nil, err
		}
		return execPrepared(ctx, c.conn, s.inner, args)
	})
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.handle.query(ctx, args, func(c *physical, args []driver.NamedValue) (driver.Rows, error) {
		if err := s.bind(ctx, c); err != nil {
			return nil, err
		}
		return queryPrepared(ctx, c.conn, s.inner, args)
	})
}

var errNeedsContext = errors.New("nestsql: use ExecContext or QueryContext")

// database/sql calls neither of these on a statement that has the newer forms.
func (s *stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNeedsContext }
func (s *stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNeedsContext }
