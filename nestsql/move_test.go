package nestsql_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var errCommit = errors.New("deferred constraint violated")

// lateDriver's rows tell an error once, from Next or else from Close, as lib/pq's and MySQL's do.
type lateDriver struct {
	delay time.Duration
	sets  int
}
type lateConn struct {
	cannedConn
	d lateDriver
}
type lateRows struct {
	d         lateDriver
	set, read int
	done      bool
}

func (d lateDriver) Connect(context.Context) (driver.Conn, error) {
	return lateConn{cannedConn{new(canned)}, d}, nil
}
func (lateDriver) Driver() driver.Driver { return nil }
func (c lateConn) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	return &lateRows{d: c.d}, nil
}
func (*lateRows) Columns() []string        { return []string{"id"} }
func (r *lateRows) HasNextResultSet() bool { return r.set < r.d.sets-1 }
func (r *lateRows) NextResultSet() error {
	if !r.HasNextResultSet() {
		return io.EOF
	}
	r.set, r.read = r.set+1, 0
	return nil
}
func (r *lateRows) Next(dest []driver.Value) error {
	r.read++
	if r.read == 1 {
		dest[0] = int64(1)
		return nil
	}
	if r.done || r.HasNextResultSet() {
		return io.EOF
	}
	return r.Close()
}
func (r *lateRows) Close() error {
	if r.done {
		return nil
	}
	r.done = true
	time.Sleep(r.d.delay)
	return errCommit
}

func TestRowsThatAreClosedDuringAMoveReportAFailedCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := lateDriver{delay: 50 * time.Millisecond, sets: 1}
		run := func(db *sql.DB, meanwhile func()) error {
			row := db.QueryRow("insert returning id")
			meanwhile()
			time.Sleep(10 * time.Millisecond)
			return row.Scan(new(int))
		}
		stock := sql.OpenDB(d)
		require.ErrorIs(t, run(stock, func() {}), errCommit)
		require.NoError(t, stock.Close())
		db, _ := openStalled(t, d)
		var wg sync.WaitGroup
		assert.ErrorIs(t, run(db.DB, func() { wg.Go(func() { wantSpare(t, db) }) }), errCommit)
		wg.Wait()
	})
}

func TestRowsThatAreMovedInALaterSetReportAFailedCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := lateDriver{sets: 2}
		run := func(db *sql.DB, meanwhile func()) error {
			rows, err := db.Query("q")
			require.NoError(t, err)
			require.True(t, rows.NextResultSet())
			meanwhile()
			require.True(t, rows.Next())
			return rows.Close()
		}
		stock := sql.OpenDB(d)
		require.ErrorIs(t, run(stock, func() {}), errCommit)
		require.NoError(t, stock.Close())
		db, _ := openStalled(t, d)
		assert.ErrorIs(t, run(db.DB, func() { wantSpare(t, db) }), errCommit)
	})
}
