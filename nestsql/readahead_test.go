package nestsql_test

import (
	"bytes"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"reflect"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

// A cannedSet is a result set whose values are size bytes long.
type cannedSet struct {
	name       string
	rows, size int
	err        error // follows the rows
	refusal    error // of moving on to it
}

// A canned is a driver that answers every query with the same result sets.
type canned struct {
	sets         []cannedSet
	skips, plain bool // QueryContext returns ErrSkip; rows have no optional interface
	open         atomic.Int64
}

func (c *canned) Connect(context.Context) (driver.Conn, error) { return cannedConn{c}, nil }
func (c *canned) Driver() driver.Driver                        { return nil }

type cannedConn struct{ *canned }

func (c cannedConn) Close() error              { return nil }
func (c cannedConn) Begin() (driver.Tx, error) { return nil, errors.ErrUnsupported }

func (c cannedConn) Prepare(string) (driver.Stmt, error) {
	c.open.Add(1)
	return cannedStmt(c), nil
}

func (c cannedConn) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	if c.skips {
		return nil, driver.ErrSkip
	}
	return cannedStmt(c).Query(nil)
}

type cannedStmt struct{ *canned }

func (s cannedStmt) Close() error                               { s.open.Add(-1); return nil }
func (s cannedStmt) NumInput() int                              { return -1 }
func (s cannedStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }

func (s cannedStmt) Query([]driver.Value) (driver.Rows, error) {
	s.open.Add(1)
	rows := &cannedRows{from: s.canned, sets: s.sets}
	if s.plain {
		return struct{ driver.Rows }{rows}, nil
	}
	return rows, nil
}

type cannedRows struct {
	from   *canned
	sets   []cannedSet
	read   int
	buffer []byte // reused for each row
}

func (r *cannedRows) Close() error           { r.from.open.Add(-1); return nil }
func (r *cannedRows) Columns() []string      { return []string{"n", r.sets[0].name, "null"} }
func (r *cannedRows) HasNextResultSet() bool { return len(r.sets) > 1 }

func (r *cannedRows) Next(dest []driver.Value) error {
	set := r.sets[0]
	if r.read == set.rows {
		if set.err != nil {
			return set.err
		}
		return io.EOF
	}
	r.read++
	r.buffer = append(r.buffer[:0], bytes.Repeat([]byte{byte(r.read)}, set.size)...)
	dest[0], dest[1], dest[2] = int64(r.read), r.buffer, nil
	return nil
}

func (r *cannedRows) NextResultSet() error {
	if len(r.sets) == 1 {
		return io.EOF
	}
	r.sets, r.read = r.sets[1:], 0
	return r.sets[0].refusal
}

func (r *cannedRows) ColumnTypeDatabaseTypeName(i int) string { return fmt.Sprint(r.sets[0].name, i) }
func (r *cannedRows) ColumnTypeLength(i int) (int64, bool)    { return int64(r.sets[0].size), i == 1 }
func (r *cannedRows) ColumnTypeNullable(i int) (bool, bool)   { return i == 2, i > 0 }

func (r *cannedRows) ColumnTypePrecisionScale(i int) (int64, int64, bool) { return 10, 2, i == 0 }

func (r *cannedRows) ColumnTypeScanType(i int) reflect.Type {
	return []reflect.Type{reflect.TypeFor[int64](), reflect.TypeFor[[]byte](), reflect.TypeFor[sql.NullString]()}[i]
}

// readSets returns all that a caller can learn from up to limit rows of each set.
func readSets(t *testing.T, rows *sql.Rows, limit int) (seen []any) {
	t.Helper()
	for more := true; more; more = rows.NextResultSet() {
		types, err := rows.ColumnTypes()
		require.NoError(t, err)
		seen = append(seen, types)
		for n := 0; n < limit && rows.Next(); n++ {
			row := make([]any, 3)
			require.NoError(t, rows.Scan(&row[0], &row[1], &row[2]))
			seen = append(seen, row)
		}
		seen = append(seen, rows.Err())
	}
	return append(seen, rows.Err(), rows.Close())
}

// openStalled returns a DB that has only its first spare left, until release is called.
func openStalled(t *testing.T, c driver.Connector) (db *nestsql.DB, release func() error) {
	t.Helper()
	db, err := nestsql.OpenDB(c, nestpool.Options{Primary: 1, Reserved: []int{}, Spare: 1, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	held, err := db.Conn(nestpool.WithoutOwner(context.Background()))
	require.NoError(t, err)
	t.Cleanup(func() {
		_ = held.Close() // it may have been released
		assert.NoError(t, db.Close())
	})
	return db, held.Close
}

// wantSpare has another statement wait for the spare until open rows have had time to move.
func wantSpare(t *testing.T, db *nestsql.DB) {
	t.Helper()
	ctx, cancel := context.WithTimeout(nestpool.WithoutOwner(t.Context()), 3*time.Second)
	defer cancel()
	_ = db.PingContext(ctx) // it times out if they cannot
}

func TestRowsThatWereMovedGiveWhatAStockPoolsGive(t *testing.T) {
	errLate := errors.New("failed late")
	a, b := cannedSet{name: "a", rows: 3, size: 4}, cannedSet{name: "b", rows: 2, size: 9}
	large := cannedSet{name: "large", rows: 20, size: 100 << 10}
	for name, tc := range map[string]struct {
		sets                         []cannedSet
		plain, skipsRows, keepsSpare bool
	}{
		"one set":                 {sets: []cannedSet{a}},
		"no rows":                 {sets: []cannedSet{{name: "empty"}}},
		"no column types":         {sets: []cannedSet{a}, plain: true},
		"further sets":            {sets: []cannedSet{a, {name: "empty"}, b}},
		"sets left unread":        {sets: []cannedSet{a, b}, skipsRows: true},
		"error after rows":        {sets: []cannedSet{{rows: 2, err: errLate}, b}},
		"error in a further set":  {sets: []cannedSet{a, {rows: 2, err: errLate}}},
		"error between sets":      {sets: []cannedSet{a, {refusal: errLate}}},
		"over 1 MiB":              {sets: []cannedSet{large}, keepsSpare: true},
		"over 1 MiB between sets": {sets: []cannedSet{a, large, b}, keepsSpare: true},
		"over 1 MiB left unread":  {sets: []cannedSet{a, large, b}, keepsSpare: true, skipsRows: true},
		"over 1 MiB, then error":  {sets: []cannedSet{{rows: large.rows, size: large.size, err: errLate}}, keepsSpare: true},
	} {
		for _, path := range []string{"direct", "prepared", "ErrSkip"} {
			t.Run(name+"/"+path, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					limit, inUse := 100, 1
					if tc.skipsRows {
						limit = 1
					}
					if tc.keepsSpare {
						inUse++
					}
					run := func(db *sql.DB, beforeReading func()) []any {
						query := func(...any) (*sql.Rows, error) { return db.Query("q") }
						if path == "prepared" {
							s, err := db.Prepare("q")
							require.NoError(t, err)
							defer func() { assert.NoError(t, s.Close()) }()
							query = s.Query
						}
						rows, err := query()
						require.NoError(t, err)
						beforeReading()
						return readSets(t, rows, limit)
					}
					stock := sql.OpenDB(&canned{sets: tc.sets, plain: tc.plain, skips: path == "ErrSkip"})
					want := run(stock, func() {})
					require.NoError(t, stock.Close())

					c := &canned{sets: tc.sets, plain: tc.plain, skips: path == "ErrSkip"}
					t.Cleanup(func() { assert.Zero(t, c.open.Load(), "the driver's rows and statements are closed once each") })
					db, _ := openStalled(t, c)
					got := run(db.DB, func() {
						assert.Equal(t, 2, db.Stats().InUse, "rows are live until another statement needs their spare")
						wantSpare(t, db)
						assert.Equal(t, inUse, db.Stats().InUse)
					})
					assert.True(t, reflect.DeepEqual(want, got), "want %.20v\ngot %.20v", want, got)
					assert.Equal(t, 1, db.Stats().InUse)
					assert.Positive(t, db.Snapshot().Stats.Rescues)
				})
			})
		}
	}
}

func TestTheFirstSpareServesAnotherStatementWhileRowsAreOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, _ := openStalled(t, &canned{sets: []cannedSet{{rows: 3}}})
		first, err := db.Query("q")
		require.NoError(t, err)
		second, err := db.QueryContext(nestpool.WithoutOwner(t.Context()), "q")
		require.NoError(t, err)
		assert.Equal(t, readSets(t, second, 9), readSets(t, first, 9))
		assert.EqualValues(t, 2, db.Snapshot().Stats.Rescues)
	})
}

func TestOnlySingleStatementsGetTheFirstSpare(t *testing.T) {
	onConn := func(c *sql.Conn, err error) error {
		if err != nil {
			return err
		}
		_, err = c.ExecContext(context.Background(), "q")
		return errors.Join(err, c.Close())
	}
	for name, tc := range map[string]struct {
		use     func(context.Context, *nestsql.DB) error
		rescues int64
	}{
		"Exec":       {func(_ context.Context, db *nestsql.DB) error { _, err := db.Exec("q"); return err }, 1},
		"QueryRow":   {func(_ context.Context, db *nestsql.DB) error { return db.QueryRow("q").Scan(new(int)) }, 1},
		"Ping":       {func(_ context.Context, db *nestsql.DB) error { return db.Ping() }, 1},
		"Prepare":    {func(_ context.Context, db *nestsql.DB) error { _, err := db.Prepare("q"); return err }, 1},
		"Conn":       {func(ctx context.Context, db *nestsql.DB) error { return onConn(db.Conn(ctx)) }, 0},
		"inner Conn": {func(ctx context.Context, db *nestsql.DB) error { return onConn(db.DB.Conn(ctx)) }, 0},
		"Tx": {func(_ context.Context, db *nestsql.DB) error {
			tx, err := db.Begin()
			if err != nil {
				return err
			}
			return tx.Commit()
		}, 0},
		"Transact": {func(ctx context.Context, db *nestsql.DB) error {
			return db.Transact(ctx, func(ctx context.Context) error { _, err := db.ExecContext(ctx, "q"); return err })
		}, 0},
	} {
		for _, handles := range []string{"new handle", "reused handle"} {
			t.Run(name+"/"+handles, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					db, release := openStalled(t, new(fake))
					if handles == "reused handle" {
						mustExec(t, db, "q")
					}
					before, done := db.Snapshot().Stats.Rescues, make(chan error, 1)
					go func() { done <- tc.use(t.Context(), db) }()
					time.Sleep(5 * time.Second)
					assert.Len(t, done, int(tc.rescues))
					require.NoError(t, release())
					require.NoError(t, <-done)
					assert.Equal(t, tc.rescues, db.Snapshot().Stats.Rescues-before)
				})
			})
		}
	}
}

func TestRowsCanBeMovedAtAnyPointOfTheirReading(t *testing.T) {
	sets := []cannedSet{{name: "a", rows: 2, size: 4}, {name: "empty"}, {name: "b", rows: 2, size: 9}}
	read := func(t *testing.T, db *sql.DB, afterCall func()) (seen []any) {
		rows, err := db.Query("q")
		require.NoError(t, err)
		for more := true; more; more = rows.NextResultSet() {
			for afterCall(); rows.Next(); afterCall() {
				afterCall()
				row := make([]any, 3)
				seen = append(seen, rows.Scan(&row[0], &row[1], &row[2]), row)
			}
			afterCall()
		}
		return append(seen, rows.Err(), rows.Close())
	}
	for point := range 13 {
		synctest.Test(t, func(t *testing.T) {
			stock := sql.OpenDB(&canned{sets: sets})
			want := read(t, stock, func() {})
			require.NoError(t, stock.Close())

			db, _ := openStalled(t, &canned{sets: sets})
			calls := 0
			got := read(t, db.DB, func() {
				if calls == point {
					wantSpare(t, db)
					assert.Equal(t, 1, db.Stats().InUse, "at point %d", point)
				}
				calls++
			})
			assert.Equal(t, want, got, "at point %d", point)
		})
	}
}

func TestMovedRowsTakeBoundedMemoryInAllAndGiveItBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, _ := openStalled(t, &canned{sets: []cannedSet{{rows: 9, size: 100 << 10}}})
		for range 2 {
			var open []*sql.Rows
			for {
				ctx, cancel := context.WithCancel(nestpool.WithoutOwner(t.Context()))
				defer cancel()
				giveUp := time.AfterFunc(5*time.Second, cancel)
				rows, err := db.QueryContext(ctx, "q")
				giveUp.Stop()
				if err != nil {
					break
				}
				open = append(open, rows)
			}
			assert.Len(t, open, 64<<20/(900<<10)+1)
			for _, rows := range open {
				assert.NoError(t, rows.Close())
			}
		}
	})
}
