package nestsql

import (
	"database/sql/driver"
	"reflect"
	"time"
)

// traits are what is known of a driver beyond its interfaces. The zero value is
// safe for any driver, and is what a wrapped one gets.
type traits struct {
	resetsAtOnce bool // ResetSession never waits, so it needs no time limit
	pingsOnReset bool // ResetSession pings an idle connection itself, within its context
	findsByText  bool // a query or Prepare uses an open statement that has its text
	closesLater  bool // Close may return while the session is still being closed
	isMock       bool // it fails a call that the test did not expect, such as our ping
}

const pgxPackage = "github.com/jackc/pgx/v5/stdlib"

var knownTraits = map[string]traits{
	pgxPackage:                       {pingsOnReset: true, findsByText: true, closesLater: true},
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

// cleanupLimit is how long the server has to confirm a close. pgx would wait 15 s.
const cleanupLimit = 3 * time.Second

// awaitCleanup returns once pgx has finished closing conn. It closes an interrupted connection
// in the background, and until it has, the server still counts the session. This goes by
// reflection so that the package does not link pgx.
func awaitCleanup(conn driver.Conn) {
	if !traitsOf(conn).closesLater {
		return
	}
	v := reflect.ValueOf(conn)
	for _, name := range []string{"Conn", "PgConn"} {
		getter := v.MethodByName(name)
		if !getter.IsValid() || getter.Type().NumIn() != 0 || getter.Type().NumOut() != 1 {
			return
		}
		v = getter.Call(nil)[0]
	}
	if pgConn, ok := v.Interface().(interface{ CleanupDone() chan struct{} }); ok {
		select {
		case <-pgConn.CleanupDone():
		case <-time.After(cleanupLimit):
		}
	}
}
