package nestsql

import (
	"context"
	"database/sql/driver"
	"errors"
)

// A handle offers all of the optional driver interfaces. These functions call
// the driver's if it has them, and otherwise fall back as database/sql does.

type (
	legacyExecer interface {
		Exec(string, []driver.Value) (driver.Result, error)
	}
	legacyQueryer interface {
		Query(string, []driver.Value) (driver.Rows, error)
	}
)

func ping(ctx context.Context, conn driver.Conn) error {
	if pinger, ok := conn.(driver.Pinger); ok {
		return pinger.Ping(ctx)
	}
	return nil
}

func execDirect(ctx context.Context, conn driver.Conn, text string, args []driver.NamedValue) (_ driver.Result, err error) {
	switch c := conn.(type) {
	case driver.ExecerContext:
		if args, err = convertArgs(conn, nil, args); err != nil {
			return nil, err
		}
		return c.ExecContext(ctx, text, args)
	case legacyExecer:
		return callLegacy(ctx, conn, nil, args, func(v []driver.Value) (driver.Result, error) { return c.Exec(text, v) })
	}
	return nil, driver.ErrSkip
}

func queryDirect(ctx context.Context, conn driver.Conn, text string, args []driver.NamedValue) (_ driver.Rows, err error) {
	switch c := conn.(type) {
	case driver.QueryerContext:
		if args, err = convertArgs(conn, nil, args); err != nil {
			return nil, err
		}
		return c.QueryContext(ctx, text, args)
	case legacyQueryer:
		return callLegacy(ctx, conn, nil, args, func(v []driver.Value) (driver.Rows, error) { return c.Query(text, v) })
	}
	return nil, driver.ErrSkip
}

func execPrepared(ctx context.Context, conn driver.Conn, stmt driver.Stmt, args []driver.NamedValue) (_ driver.Result, err error) {
	s, ok := stmt.(driver.StmtExecContext)
	if !ok {
		return callLegacy(ctx, conn, stmt, args, stmt.Exec) //nolint:staticcheck // all that an old driver has
	}
	if args, err = convertArgs(conn, stmt, args); err != nil {
		return nil, err
	}
	return s.ExecContext(ctx, args)
}

func queryPrepared(ctx context.Context, conn driver.Conn, stmt driver.Stmt, args []driver.NamedValue) (_ driver.Rows, err error) {
	s, ok := stmt.(driver.StmtQueryContext)
	if !ok {
		return callLegacy(ctx, conn, stmt, args, stmt.Query) //nolint:staticcheck // all that an old driver has
	}
	if args, err = convertArgs(conn, stmt, args); err != nil {
		return nil, err
	}
	return s.QueryContext(ctx, args)
}

func callLegacy[R any](
	ctx context.Context, conn driver.Conn, stmt driver.Stmt, args []driver.NamedValue, call func([]driver.Value) (R, error),
) (none R, err error) {
	if args, err = convertArgs(conn, stmt, args); err != nil {
		return none, err
	}
	values, err := positional(args)
	if err != nil {
		return none, err
	}
	if err := ctx.Err(); err != nil {
		return none, err
	}
	return call(values)
}

func prepare(ctx context.Context, conn driver.Conn, text string) (driver.Stmt, error) {
	if c, ok := conn.(driver.ConnPrepareContext); ok {
		return c.PrepareContext(ctx, text)
	}
	stmt, err := conn.Prepare(text)
	if err == nil && ctx.Err() != nil {
		_ = stmt.Close() // the context's error is the one to report
		return nil, ctx.Err()
	}
	return stmt, err
}

func begin(ctx context.Context, conn driver.Conn, options driver.TxOptions) (driver.Tx, error) {
	c, ok := conn.(driver.ConnBeginTx)
	switch {
	case ok:
		return c.BeginTx(ctx, options)
	case options.Isolation != 0:
		return nil, errors.New("sql: driver does not support non-default isolation level")
	case options.ReadOnly:
		return nil, errors.New("sql: driver does not support read-only transactions")
	}
	tx, err := conn.Begin() //nolint:staticcheck // all that an old driver has
	if err == nil && ctx.Err() != nil {
		_ = tx.Rollback() // the context's error is the one to report
		return nil, ctx.Err()
	}
	return tx, err
}
