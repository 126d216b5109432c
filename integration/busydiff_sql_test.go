package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

func TestRandomProgramsGiveTheSameResultsOnABusyNestsql(t *testing.T) {
	forEachDriver(t, func(t *testing.T, driverName string) {
		withTable := func(t *testing.T, db *sql.DB) *sql.DB {
			for _, statement := range []string{"create table t (n int, body varchar(20))", `insert into t values (1, '{"a": 1}'), (2, null), (3, 'not json')`} {
				_, err := db.Exec(statement)
				require.NoError(t, err)
			}
			return db
		}
		compareUnderLoad(t, func(t *testing.T) busyPool {
			db := withTable(t, newTarget(t, driverName).stock(t, 4))
			return sqlPool(db, nil, sqlSteps(driverName, db))
		}, func(t *testing.T) busyPool {
			db := newTarget(t, driverName).ours(t, busyOptions())
			return sqlPool(db.DB, db.Snapshot, sqlSteps(driverName, withTable(t, db.DB)))
		})
	})
}

func sqlPool(db *sql.DB, snapshot func() nestpool.Snapshot, steps []busyStep) busyPool {
	return busyPool{steps: steps, snapshot: snapshot, ping: db.PingContext, hold: func(ctx context.Context) (func(), error) {
		conn, err := db.Conn(ctx)
		return func() { _ = conn.Close() }, err
	}}
}

// readRows scans each row into new values of the given types.
func readRows(rows *sql.Rows, err error, pause func(), types ...reflect.Type) (text string) {
	if err != nil {
		return seen(err)
	}
	for rows.Next() {
		dest := make([]any, len(types))
		for i, t := range types {
			dest[i] = reflect.New(t).Interface()
		}
		text += seen(rows.Scan(dest...))
		pause()
		for _, d := range dest {
			text += fmt.Sprintf("%v ", reflect.ValueOf(d).Elem())
		}
	}
	return text + seen(rows.Err(), rows.Close())
}

func sqlSteps(driverName string, db *sql.DB) []busyStep {
	number, text, raw := reflect.TypeFor[int](), reflect.TypeFor[sql.NullString](), reflect.TypeFor[sql.RawBytes]()
	query := func(name, statement string, types ...reflect.Type) busyStep {
		return busyStep{name, singleStatement, func(ctx context.Context, pause func()) string {
			rows, err := db.QueryContext(ctx, statement)
			return readRows(rows, err, pause, types...)
		}}
	}
	const all = "select n, body from t order by n"
	steps := []busyStep{
		query("values", all, number, text),
		query("raw bytes", all, raw, raw),
		query("wrong type", all, number, number),
		query("bad statement", "selec"),
		{"insert", singleStatement | changesData, func(ctx context.Context, _ func()) string {
			result, err := db.ExecContext(ctx, "insert into t select max(n) + 1, 'more' from t")
			if err != nil {
				return seen(err)
			}
			return seen(result.RowsAffected())
		}},
		{"prepared", singleStatement, func(ctx context.Context, pause func()) string {
			stmt, err := db.PrepareContext(ctx, all)
			if err != nil {
				return seen(err)
			}
			rows, err := stmt.QueryContext(ctx)
			return readRows(rows, err, pause, number, text) + seen(stmt.Close())
		}},
		{"row loop", singleStatement, func(ctx context.Context, pause func()) string {
			var count int
			rows, err := db.QueryContext(ctx, all)
			return readRows(rows, err, func() {
				pause()
				_ = db.QueryRowContext(ctx, "select count(*) from t").Scan(&count)
			}, number, text) + seen(count)
		}},
		{"transaction", 0, func(ctx context.Context, pause func()) string {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return seen(err)
			}
			rows, err := tx.QueryContext(ctx, all)
			return readRows(rows, err, pause, number, text) + seen(tx.Commit())
		}},
	}
	switch driverName {
	case "sqlite": // it works out a row only when that is asked for
		steps = append(steps, busyStep{"first row only", singleStatement, func(ctx context.Context, _ func()) string {
			var first sql.NullString
			return seen(db.QueryRowContext(ctx, "select json_extract(body, '$.a') from t").Scan(&first), first)
		}})
	case "pgx", "postgres": // from Go 1.27, pgx fills a slice itself
		steps = append(steps,
			query("slices", "select array[n, n] from t order by n", reflect.TypeFor[[]int64]()),
			query("late error", "select 6 / (3 - n) from generate_series(1, 5) n", number))
	}
	return steps
}

// A touchy driver minds what a stock pool never does. Its Results and column types count
// who asks for them, and a session keeps its lock until it has been closed.
type touchy struct {
	questions atomic.Int64
	isLocked  atomic.Bool
}

type touchySession struct {
	driver.Conn
	*touchy
	hasLock bool
}

type touchyAnswer struct {
	*touchy
	rows int64
}

func (d *touchy) Connect(context.Context) (driver.Conn, error) { return &touchySession{touchy: d}, nil }
func (*touchy) Driver() driver.Driver                          { return nil }

func (s *touchySession) ExecContext(_ context.Context, text string, _ []driver.NamedValue) (driver.Result, error) {
	if text == "lock" && !s.isLocked.CompareAndSwap(false, true) {
		return nil, errors.New("another session has the lock")
	}
	s.hasLock = s.hasLock || text == "lock"
	return &touchyAnswer{touchy: s.touchy}, nil
}

func (s *touchySession) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	return &touchyAnswer{touchy: s.touchy}, nil
}

func (s *touchySession) Close() error {
	if s.hasLock {
		time.Sleep(5 * time.Millisecond)
		s.isLocked.Store(false)
	}
	return nil
}

func (a *touchyAnswer) LastInsertId() (int64, error)      { return a.questions.Add(1), nil }
func (a *touchyAnswer) RowsAffected() (int64, error)      { return a.questions.Add(1), nil }
func (*touchyAnswer) ColumnTypeScanType(int) reflect.Type { panic("this column has no Go type") }
func (*touchyAnswer) Columns() []string                   { return []string{"n"} }
func (*touchyAnswer) Close() error                        { return nil }

func (a *touchyAnswer) Next(dest []driver.Value) error {
	a.rows++
	if a.rows > 3 {
		return io.EOF
	}
	dest[0] = a.rows
	return nil
}

func touchySteps(d *touchy, db *sql.DB) []busyStep {
	lockAndThrowAway := func(ctx context.Context) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		_, err = conn.ExecContext(ctx, "lock")
		_ = conn.Raw(func(any) error { return driver.ErrBadConn })
		return err
	}
	return []busyStep{
		{"unread result", singleStatement, func(ctx context.Context, _ func()) string {
			_, err := db.ExecContext(ctx, "work")
			return seen(err, d.questions.Load())
		}},
		{"rows", singleStatement, func(ctx context.Context, pause func()) (text string) {
			defer func() { text += seen(recover()) }()
			rows, err := db.QueryContext(ctx, "work")
			return readRows(rows, err, pause, reflect.TypeFor[int]())
		}},
		{"sessions that are thrown away", changesData, func(ctx context.Context, _ func()) string {
			return seen(lockAndThrowAway(ctx), lockAndThrowAway(ctx))
		}},
	}
}

func TestRandomProgramsAskNoMoreOfTheDriverOnABusyNestsql(t *testing.T) {
	compareUnderLoad(t, func(t *testing.T) busyPool {
		d := new(touchy)
		db := sql.OpenDB(d)
		t.Cleanup(func() { assert.NoError(t, db.Close()) })
		return sqlPool(db, nil, touchySteps(d, db))
	}, func(t *testing.T) busyPool {
		d := new(touchy)
		db, err := nestsql.OpenDB(d, busyOptions())
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, db.Close()) })
		return sqlPool(db.DB, db.Snapshot, touchySteps(d, db.DB))
	})
}

func TestTransactKeepsAnInMemoryDatabaseWheneverItsContextEnds(t *testing.T) {
	db := target{driver: "sqlite", dsn: ":memory:"}.ours(t, nestpool.Options{})
	db.SetMaxOpenConns(1)
	_, err := db.Exec("create table t (n int)")
	require.NoError(t, err)
	random := rand.New(rand.NewPCG(1, 1))
	for round := range 4000 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(random.IntN(1<<random.IntN(11)))*time.Microsecond)
		_ = db.Transact(ctx, func(ctx context.Context) error {
			return db.QueryRowContext(ctx, "select count(*) from t").Scan(new(int))
		})
		cancel()
		require.NoError(t, db.QueryRow("select count(*) from t").Scan(new(int)), "round %d", round)
	}
}
