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
	handle *handle
	query  *query
	inner  driver.Stmt
}

var (
	_ driver.StmtExecContext  = (*stmt)(nil)
	_ driver.StmtQueryContext = (*stmt)(nil)
)

func (h *handle) Prepare(text string) (driver.Stmt, error) {
	return h.PrepareContext(context.Background(), text)
}

func (h *handle) PrepareContext(ctx context.Context, text string) (driver.Stmt, error) {
	s := &stmt{handle: h, query: h.source.queries.open(text)}
	if err := h.do(ctx, func(c *physical) error { return s.bind(ctx, c) }); err != nil {
		h.source.queries.close(s.query)
		return nil, err
	}
	return s, nil
}

func (s *stmt) bind(ctx context.Context, c *physical) error {
	if s.inner != nil {
		return nil
	}
	inner := c.statements.take(s.query)
	if inner == nil {
		// First, as a driver may otherwise hand back a closed statement of the same text.
		c.statements.trim(&s.handle.source.queries)
		var err error
		if inner, err = prepare(ctx, c.conn, s.query.text); err != nil {
			return err
		}
	}
	s.inner = inner
	c.opened(s, inner)
	s.handle.prepared = append(s.handle.prepared, s)
	return nil
}

// Close touches the connection only if s was used in the present loan, so it is
// harmless however late it comes. Only a statement that outlives its loan is
// cached: one of a transaction, such as a COPY, may not be fit for reuse.
func (s *stmt) Close() error {
	h, inner := s.handle, s.inner
	h.source.queries.close(s.query)
	if inner == nil {
		return nil
	}
	s.inner = nil
	h.prepared = slices.DeleteFunc(h.prepared, func(other *stmt) bool { return other == s })
	return h.do(context.Background(), func(c *physical) error {
		c.closed(s)
		return inner.Close()
	})
}

// NumInput leaves the count to convertArgs.
func (s *stmt) NumInput() int { return -1 }

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return work(ctx, s.handle, func(c *physical) (driver.Result, error) {
		if err := s.bind(ctx, c); err != nil {
			return nil, err
		}
		return detached(execPrepared(ctx, c.conn, s.inner, args))
	})
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.handle.query(ctx, func(c *physical) (driver.Rows, error) {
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
