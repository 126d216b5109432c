package traffic

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"
)

// A Server is a database/sql connector whose one statement sleeps for as long as its argument says.
type Server struct {
	Dial time.Duration

	// KeepsConnections has a connection survive a statement that is cancelled. Those of pgx
	// and of the MySQL driver do not.
	KeepsConnections bool
}

// Connect takes as long as s.Dial.
func (s Server) Connect(ctx context.Context) (driver.Conn, error) {
	if err := Sleep(ctx, s.Dial); err != nil {
		return nil, err
	}
	return &session{server: s}, nil
}

// Driver returns nil, as there is no other way to connect.
func (Server) Driver() driver.Driver { return nil }

// Exec runs a Server's statement on a *sql.DB or a *sql.Tx.
func Exec(on interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
},
) func(context.Context, time.Duration) error {
	return func(ctx context.Context, d time.Duration) error {
		_, err := on.ExecContext(ctx, "sleep", int64(d))
		return err
	}
}

// Sleep returns after d, or with ctx's error.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

type session struct {
	server Server
	isLost bool
}

func (s *session) ExecContext(ctx context.Context, _ string, args []driver.NamedValue) (driver.Result, error) {
	err := Sleep(ctx, time.Duration(args[0].Value.(int64)))
	s.isLost = err != nil && !s.server.KeepsConnections
	return driver.RowsAffected(0), err
}

func (s *session) IsValid() bool                     { return !s.isLost }
func (s *session) Begin() (driver.Tx, error)         { return s, nil }
func (*session) Prepare(string) (driver.Stmt, error) { return nil, errors.ErrUnsupported }
func (*session) Commit() error                       { return nil }
func (*session) Rollback() error                     { return nil }
func (*session) Close() error                        { return nil }
