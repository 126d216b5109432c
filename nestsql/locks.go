package nestsql

import (
	"context"
	"database/sql/driver"
	"fmt"

	"github.com/nestpool/nestpool/internal/locks"
)

// This file lets the core ask the server about locks. Nothing is sent to a driver that is not known.

// sessionID returns the server's id for a new connection, or 0.
func (s *source) sessionID(ctx context.Context, conn driver.Conn) int64 {
	inner := knownConnIn(conn)
	switch packageOf(inner) {
	case pgxPackage:
		if pg := pgConnOf(inner); pg != nil {
			return int64(pg.PID())
		}
	case pqPackage:
		return pqSessionID(inner)
	case mysqlPackage:
		if s.options.LockCycleTimeout >= 0 && !s.options.RouteByLevel {
			return locks.MySQLSession(ctx, (&asker{conn: inner}).query)
		}
	}
	return 0
}

// probe goes beneath any wrapper, so that the user's traces show nothing of it.
func (c *physical) probe(use func(locks.Server)) (isSound bool) {
	if c.session == 0 {
		return true
	}
	defer c.excludeResults()()
	a := &asker{conn: knownConnIn(c.conn)}
	switch packageOf(a.conn) {
	case pgxPackage, pqPackage:
		use(locks.Postgres{Query: a.query, Session: c.session})
	case mysqlPackage:
		use(locks.MySQL{Query: a.query, Session: c.session})
	}
	return !a.isBroken && (c.validator == nil || c.validator.IsValid())
}

// An asker runs the pool's own statements on a known driver's connection.
type asker struct {
	conn     driver.Conn
	isBroken bool
}

func (a *asker) query(ctx context.Context, text string) (all [][]string, err error) {
	defer func() { a.isBroken = a.isBroken || isBadConn(err) || err != nil && ctx.Err() != nil }()
	rows, err := queryDirect(ctx, a.conn, text, nil)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }() // Next has told of any failure
	values := make([]driver.Value, len(rows.Columns()))
	for len(values) > 0 {
		if err := rows.Next(values); isEOF(err) {
			break
		} else if err != nil {
			return nil, err
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = textOf(value)
		}
		all = append(all, row)
	}
	return all, nil
}

func textOf(value driver.Value) string {
	switch v := value.(type) {
	case nil:
		return ""
	case []byte:
		return string(v)
	}
	return fmt.Sprint(value)
}
