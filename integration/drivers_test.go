package integration

import (
	"database/sql"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	_ "github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestsql"
)

// A target is a fresh database, and the driver that reaches it.
type target struct {
	driver, dsn string
	connections func() (int, error) // as the server counts them
}

var drivers = []string{"pgx", "postgres", "mysql", "sqlite"}

func newTarget(t *testing.T, driver string) target {
	t.Helper()
	switch driver {
	case "mysql":
		dsn, connections := servers.NewMariaDatabase(t)
		return target{driver, dsn, connections}
	case "sqlite":
		path := filepath.Join(t.TempDir(), "shop.db")
		return target{driver, path + "?_pragma=busy_timeout(10000)", func() (int, error) { return openCount(path) }}
	default:
		db := servers.SharedPostgres(t).NewDatabase(t)
		return target{driver, db.DSN, db.Connections}
	}
}

// openCount stands in for SQLite's missing server: each connection has the file open once.
func openCount(path string) (n int, err error) {
	descriptors, err := filepath.Glob("/proc/self/fd/*")
	for _, fd := range descriptors {
		if file, _ := os.Readlink(fd); file == path {
			n++
		}
	}
	return n, err
}

func (tg target) canCount() bool { return tg.driver != "sqlite" || runtime.GOOS == "linux" }

func (tg target) stock(t *testing.T, maxConns int) *sql.DB {
	t.Helper()
	db, err := sql.Open(tg.driver, tg.dsn)
	require.NoError(t, err)
	db.SetMaxOpenConns(maxConns)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

func (tg target) ours(t *testing.T, o nestpool.Options) *nestsql.DB {
	t.Helper()
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	db, err := nestsql.Open(tg.driver, tg.dsn, o)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

func forEachDriver(t *testing.T, test func(t *testing.T, driver string)) {
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) { test(t, driver) })
	}
}

func TestAnInMemoryDatabaseSurvivesOnOneConnection(t *testing.T) {
	db := target{driver: "sqlite", dsn: ":memory:"}.ours(t, nestpool.Options{Primary: 1, Reserved: []int{}})
	_, err := db.Exec("create table t (n int)")
	require.NoError(t, err)
	require.NoError(t, concurrently(20, func(int) error { _, err := db.Exec("insert into t values (1)"); return err }))
	var n int
	require.NoError(t, db.QueryRow("select count(*) from t").Scan(&n))
	assert.Equal(t, 20, n)
}
