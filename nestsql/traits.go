package nestsql

import (
	"database/sql/driver"
	"reflect"
)

// traits are what is known of a driver beyond its interfaces. The zero value is
// safe for any driver, and is what a wrapped one gets.
type traits struct {
	resetsAtOnce bool // ResetSession never waits, so it needs no time limit
	pingsOnReset bool // ResetSession pings an idle connection itself, within its context
	findsByText  bool // a query or Prepare uses an open statement that has its text
	isMock       bool // it fails a call that the test did not expect, such as our ping
}

const pgxPackage = "github.com/jackc/pgx/v5/stdlib"

var knownTraits = map[string]traits{
	pgxPackage:                       {pingsOnReset: true, findsByText: true},
	"github.com/lib/pq":              {resetsAtOnce: true},
	"github.com/go-sql-driver/mysql": {resetsAtOnce: true},
	"modernc.org/sqlite":             {resetsAtOnce: true},
	"github.com/DATA-DOG/go-sqlmock": {resetsAtOnce: true, isMock: true},
}

func traitsOf(conn driver.Conn) traits {
	t := reflect.TypeOf(conn)
	if t == nil || t.Kind() != reflect.Pointer {
		return traits{}
	}
	return knownTraits[t.Elem().PkgPath()]
}
