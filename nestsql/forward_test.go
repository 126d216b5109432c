package nestsql_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/nestsql"
)

// A legacy driver has Exec and Query without contexts, and converts by column.
type legacy struct{ *fake }

func (l legacy) Connect(context.Context) (driver.Conn, error) {
	return legacyConn{bareConn{l.fake, 1}}, nil
}

type legacyConn struct{ bareConn }

func (c legacyConn) Exec(_ string, args []driver.Value) (driver.Result, error) {
	return driver.RowsAffected(1), c.call(fmt.Sprintf("got %#v", args))
}

func (c legacyConn) Query(_ string, args []driver.Value) (driver.Rows, error) {
	return &fakeRows{conn: c.bareConn}, c.call(fmt.Sprintf("got %#v", args))
}

func (c legacyConn) Prepare(query string) (driver.Stmt, error) {
	return legacyStmt{fakeStmt{c.bareConn, query}}, nil
}

type legacyStmt struct{ fakeStmt }

func (legacyStmt) ColumnConverter(int) driver.ValueConverter { return driver.Bool }

func (s legacyStmt) Exec(args []driver.Value) (driver.Result, error) {
	return legacyConn{s.conn}.Exec(s.query, args)
}

func TestLegacyInterfacesAndColumnConvertersBehaveAsOnTheStockPool(t *testing.T) {
	script := func(f *fake, db *sql.DB) (results []string) {
		stmt, err := db.Prepare("q ?")
		require.NoError(t, err)
		for _, args := range [][]any{{1}, {"yes?"}, {sql.NullString{String: "true", Valid: true}}, {sql.Named("n", 1)}, {1, 2}} {
			_, direct := db.Exec("q ?", args...)
			_, prepared := stmt.Exec(args...)
			results = append(results, fmt.Sprint(direct, prepared, db.QueryRow("q ?", args...).Scan(new(int))))
		}
		require.NoError(t, db.Close())
		return append(results, f.seen("got")...)
	}
	theirs, ours := new(fake), new(fake)
	db, err := nestsql.OpenDB(legacy{ours}, single())
	require.NoError(t, err)
	got := script(ours, db.DB)
	assert.Equal(t, script(theirs, sql.OpenDB(legacy{theirs})), got)
	assert.Contains(t, got, "got []driver.Value{true}")
}
