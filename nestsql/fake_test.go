package nestsql_test

import (
	"context"
	"database/sql/driver"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A fake is a driver that writes down every call. Its queries select the number
// of the connection.
type fake struct {
	bare bool                              // offer no optional interface
	fail func(conn int, call string) error // scripts a call's error

	mu    sync.Mutex
	calls []string
	dials int
	args  []driver.NamedValue // of the last statement
}

func open(t *testing.T, f *fake, o nestpool.Options) *nestsql.DB {
	t.Helper()
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	db, err := nestsql.OpenDB(f, o)
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.Zero(t, db.Snapshot().Stats.InUse, "a connection was not given back")
		assert.NoError(t, db.Close())
	})
	return db
}

func single() nestpool.Options { return nestpool.Options{Primary: 1, Reserved: []int{}} }

// failing scripts err for calls that start with prefix, on the first connection.
func failing(prefix string, err error) func(int, string) error {
	return func(conn int, call string) error {
		if conn == 1 && strings.HasPrefix(call, prefix) {
			return err
		}
		return nil
	}
}

func (f *fake) call(conn int, call string) error {
	f.mu.Lock()
	f.calls = append(f.calls, call)
	f.mu.Unlock()
	if f.fail == nil {
		return nil
	}
	return f.fail(conn, call)
}

// seen returns the calls that start with one of the prefixes.
func (f *fake) seen(prefixes ...string) []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(f.calls), func(call string) bool {
		return !slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(call, p) })
	})
}

func (f *fake) Driver() driver.Driver            { return f }
func (f *fake) Open(string) (driver.Conn, error) { return f.Connect(context.Background()) }
func (f *fake) Close() error                     { return f.call(0, "connector close") }

func (f *fake) Connect(context.Context) (driver.Conn, error) {
	f.mu.Lock()
	f.dials++
	c := bareConn{f, f.dials}
	f.mu.Unlock()
	if err := c.call("dial"); err != nil {
		return nil, err
	}
	if f.bare {
		return c, nil
	}
	return fullConn{c}, nil
}

type bareConn struct {
	fake *fake
	id   int
}

func (c bareConn) call(call string) error    { return c.fake.call(c.id, call) }
func (c bareConn) Close() error              { return c.call("close") }
func (c bareConn) Begin() (driver.Tx, error) { return c, c.call("begin") }
func (c bareConn) Commit() error             { return c.call("commit") }
func (c bareConn) Rollback() error           { return c.call("rollback") }

func (c bareConn) Prepare(query string) (driver.Stmt, error) {
	return fakeStmt{c, query}, c.call("prepare " + query)
}

type fullConn struct{ bareConn }

func (c fullConn) Ping(context.Context) error         { return c.call("ping") }
func (c fullConn) ResetSession(context.Context) error { return c.call("reset") }
func (c fullConn) IsValid() bool                      { return c.call("valid") == nil }

func (c fullConn) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) { return c.Begin() }

// An option is an argument that only this driver understands.
type option struct{}

func (c fullConn) CheckNamedValue(v *driver.NamedValue) error {
	switch v.Value.(type) {
	case option:
		return driver.ErrRemoveArgument
	case []int:
		return nil
	}
	return driver.ErrSkip
}

func (c fullConn) ExecContext(_ context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	c.fake.mu.Lock()
	c.fake.args = args
	c.fake.mu.Unlock()
	return liveResult{c.bareConn}, c.call("exec " + query)
}

func (c fullConn) QueryContext(_ context.Context, query string, _ []driver.NamedValue) (driver.Rows, error) {
	return &fakeRows{conn: c.bareConn}, c.call("query " + query)
}

// A liveResult asks its connection.
type liveResult struct{ conn bareConn }

func (r liveResult) LastInsertId() (int64, error) { return 7, r.conn.call("result") }
func (r liveResult) RowsAffected() (int64, error) { return 1, r.conn.call("result") }

type fakeStmt struct {
	conn  bareConn
	query string
}

func (s fakeStmt) Close() error  { return s.conn.call("unprepare " + s.query) }
func (s fakeStmt) NumInput() int { return strings.Count(s.query, "?") }

func (s fakeStmt) Exec([]driver.Value) (driver.Result, error) {
	return driver.RowsAffected(1), s.conn.call("run " + s.query)
}

func (s fakeStmt) Query([]driver.Value) (driver.Rows, error) {
	return &fakeRows{conn: s.conn}, s.conn.call("run " + s.query)
}

type fakeRows struct {
	conn bareConn
	read int
}

func (r *fakeRows) Columns() []string { return []string{"conn"} }
func (r *fakeRows) Close() error      { return r.conn.call("rows close") }

func (r *fakeRows) Next(dest []driver.Value) error {
	if r.read++; r.read > 2 {
		return io.EOF
	}
	dest[0] = int64(r.conn.id)
	return nil
}
