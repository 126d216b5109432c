package nestsql

import (
	"database/sql/driver"
	"reflect"
	"time"
)

// traits are what is known of a driver beyond its interfaces. The zero value is
// safe for any driver, and is what a wrapped one gets.
type traits struct {
	resetsAtOnce    bool // ResetSession never waits, so it needs no time limit
	pingsOnReset    bool // ResetSession pings an idle connection itself, within its context
	findsByText     bool // a query or Prepare uses an open statement that has its text
	closesLater     bool // Close may return while the session is still being closed
	hasPlainResults bool // a Result never asks its connection
	isMock          bool // it fails a call that the test did not expect, such as our ping
}

const (
	pgxPackage   = "github.com/jackc/pgx/v5/stdlib"
	pqPackage    = "github.com/lib/pq"
	mysqlPackage = "github.com/go-sql-driver/mysql"
)

var knownTraits = map[string]traits{
	pgxPackage:                       {pingsOnReset: true, findsByText: true, closesLater: true, hasPlainResults: true},
	pqPackage:                        {resetsAtOnce: true, hasPlainResults: true},
	mysqlPackage:                     {resetsAtOnce: true, hasPlainResults: true},
	"modernc.org/sqlite":             {resetsAtOnce: true, hasPlainResults: true},
	"github.com/DATA-DOG/go-sqlmock": {resetsAtOnce: true, hasPlainResults: true, isMock: true},
}

func traitsOf(conn driver.Conn) traits { return knownTraits[packageOf(conn)] }

func packageOf(conn driver.Conn) string {
	t := reflect.TypeOf(conn)
	if t == nil || t.Kind() != reflect.Pointer {
		return ""
	}
	return t.Elem().PkgPath()
}

// cleanupLimit is how long the server has to confirm a close. pgx would wait 15 s.
const cleanupLimit = 3 * time.Second

// A pgConn is the part of pgx's *pgconn.PgConn that tells of its session and its closing. pgx closes an
// interrupted connection in the background, and until it has, the server still counts the session.
type pgConn interface {
	PID() uint32
	IsClosed() bool
	CleanupDone() chan struct{}
}

// pgConnOf returns nil for another driver. It goes by reflection so that the package does not link pgx.
func pgConnOf(conn driver.Conn) pgConn {
	if !traitsOf(conn).closesLater {
		return nil
	}
	v := reflect.ValueOf(conn)
	for _, name := range []string{"Conn", "PgConn"} {
		getter := v.MethodByName(name)
		if !getter.IsValid() || getter.Type().NumIn() != 0 || getter.Type().NumOut() != 1 {
			return nil
		}
		v = getter.Call(nil)[0]
	}
	found, _ := v.Interface().(pgConn)
	return found
}

func isClosingInBackground(conn driver.Conn) bool {
	pg := pgConnOf(conn)
	return pg != nil && pg.IsClosed()
}

// awaitCleanup returns once the server has confirmed that conn is closed, if its driver can tell.
func awaitCleanup(conn driver.Conn) {
	if pg := pgConnOf(conn); pg != nil {
		select {
		case <-pg.CleanupDone():
		case <-time.After(cleanupLimit):
		}
	}
}
