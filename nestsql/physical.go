package nestsql

import (
	"context"
	"database/sql/driver"
	"io"
	"reflect"
	"slices"
	"strings"
)

// A physical is one of the driver's own connections.
type physical struct {
	conn       driver.Conn
	statements statementCache
	open       []resource // what the holder has open, in case it loses the connection
	faultsSeen int64      // source.faults when it was last known to work
	used       bool       // so the driver expects ResetSession before the next use

	// pingsOnReset marks pgx, whose ResetSession pings an idle connection itself.
	pingsOnReset bool
}

func (s *source) dial(ctx context.Context) (*physical, error) {
	conn, err := s.connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	t := reflect.TypeOf(conn)
	isPgx := t.Kind() == reflect.Pointer && strings.HasSuffix(t.Elem().PkgPath(), "/pgx/v5/stdlib")
	return &physical{conn: conn, pingsOnReset: isPgx, faultsSeen: s.faults.Load()}, nil
}

// check is for a connection that has been idle, or that is in doubt because
// another has failed. database/sql gives up after three bad ones.
func (c *physical) check(ctx context.Context, faults int64) error {
	inDoubt := c.faultsSeen != faults
	c.faultsSeen = faults
	_, canPing := c.conn.(driver.Pinger)
	switch {
	case inDoubt && !canPing:
		return driver.ErrBadConn
	case c.pingsOnReset && c.used && !inDoubt:
		return c.reset(ctx)
	}
	return ping(ctx, c.conn)
}

// reset fails only for driver.ErrBadConn, as database/sql ignores other errors here.
func (c *physical) reset(ctx context.Context) error {
	if resetter, ok := c.conn.(driver.SessionResetter); ok && c.used {
		if err := resetter.ResetSession(ctx); isBadConn(err) {
			return err
		}
	}
	return nil
}

// endLoan reports whether the connection may go back to the pool.
func (c *physical) endLoan(qs *queries) bool {
	c.used = true
	c.statements.trim(qs)
	validator, ok := c.conn.(driver.Validator)
	return !ok || validator.IsValid()
}

// survivesCancel applies database/sql's rule for a connection whose transaction
// was cancelled: keep it only if the driver can both check and reset it.
func (c *physical) survivesCancel() bool {
	_, resets := c.conn.(driver.SessionResetter)
	_, validates := c.conn.(driver.Validator)
	return resets && validates
}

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
	c.closeOpen()
	c.statements.closeAll()
	return c.conn.Close()
}
