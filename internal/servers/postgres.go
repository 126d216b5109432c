//go:build unix

package servers

import (
	"context"
	"fmt"
	"net/url"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

// Password is that of every account on every server.
const Password = "s3cr3t-pw"

// Postgres is a PostgreSQL server whose superuser is "postgres".
type Postgres struct {
	*process
	bin       string
	settings  []string
	databases atomic.Int64
}

var (
	sharedPostgres = sync.OnceValues(func() (*Postgres, error) {
		pg, err := newPostgres("max_connections=300")
		if pg != nil {
			atExit(func() { pg.remove(syscall.SIGQUIT) })
		}
		return pg, err
	})

	exitMu   sync.Mutex
	cleanUps []func()
)

func atExit(f func()) {
	exitMu.Lock()
	defer exitMu.Unlock()
	cleanUps = append(cleanUps, f)
}

// StopShared removes the shared servers. Call it from TestMain.
func StopShared() {
	for _, f := range cleanUps {
		f()
	}
}

// Main is a [testing.M] that removes the shared servers before goleak looks.
type Main struct{ *testing.M }

// Run is [testing.M.Run], and then StopShared.
func (m Main) Run() int {
	defer StopShared()
	return m.M.Run()
}

// SharedPostgres returns the server for tests that do it no harm.
func SharedPostgres(t testing.TB) *Postgres {
	t.Helper()
	pg, err := sharedPostgres()
	check(t, err)
	return pg
}

// NewPostgres starts a server for one test. Settings are written name=value.
func NewPostgres(t testing.TB, settings ...string) *Postgres {
	t.Helper()
	pg, err := newPostgres(settings...)
	if pg != nil {
		t.Cleanup(func() { pg.remove(syscall.SIGQUIT) })
	}
	check(t, err)
	return pg
}

func newPostgres(settings ...string) (*Postgres, error) {
	initdb, err := find("initdb")
	if err != nil {
		return nil, fmt.Errorf("PostgreSQL's %w", err)
	}
	p, err := newProcess()
	if err != nil {
		return nil, err
	}
	pg := &Postgres{process: p, bin: filepath.Dir(initdb), settings: settings}
	if err := p.write("password", Password); err != nil {
		return pg, err
	}
	// md5, because SCRAM's key stretching takes long under the race detector.
	err = p.run(initdb, "-D", "data", "-U", "postgres", "--pwfile=password", "-A", "md5", "-E", "UTF8", "--no-locale", "--no-sync")
	if err != nil {
		return pg, err
	}
	return pg, pg.launch()
}

func (pg *Postgres) launch() error {
	args := []string{"-D", "data", "-h", "127.0.0.1", "-p", fmt.Sprint(pg.port), "-k", "", "-F"}
	for _, s := range pg.settings {
		args = append(args, "-c", s)
	}
	ready := func() error { return exec1(pg.DSN("postgres"), "select 1") }
	return pg.start(ready, filepath.Join(pg.bin, "postgres"), args...)
}

// Restart stops the server as a crash would, and starts it again.
func (pg *Postgres) Restart(t testing.TB) {
	t.Helper()
	pg.stop(syscall.SIGQUIT)
	check(t, pg.launch())
}

// DSN returns a URL for the superuser, to which "&name=value" can be added.
func (pg *Postgres) DSN(database string) string { return postgresURL("postgres", pg.Addr(), database) }

func postgresURL(user, addr, database string) string {
	u := url.URL{Scheme: "postgres", User: url.UserPassword(user, Password), Host: addr, Path: database, RawQuery: "sslmode=disable"}
	return u.String()
}

// A Database is a fresh database on a server.
type Database struct {
	Server *Postgres
	Name   string
	DSN    string

	mu      sync.Mutex
	watcher *pgx.Conn // on another database, so that it does not count itself
}

// NewDatabase creates a database and runs the statements in it.
func (pg *Postgres) NewDatabase(t testing.TB, statements ...string) *Database {
	t.Helper()
	name := fmt.Sprintf("test%d", pg.databases.Add(1))
	check(t, exec1(pg.DSN("postgres"), "create database "+name))
	db := &Database{Server: pg, Name: name, DSN: pg.DSN(name)}
	t.Cleanup(func() {
		if db.watcher != nil {
			_ = db.watcher.Close(context.Background())
		}
	})
	for _, s := range statements {
		db.Exec(t, s)
	}
	return db
}

// DSNFor is like DSN, for another user or through a proxy.
func (db *Database) DSNFor(user, addr string) string { return postgresURL(user, addr, db.Name) }

// Exec runs a statement as the superuser, on a connection of its own.
func (db *Database) Exec(t testing.TB, statement string) {
	t.Helper()
	check(t, exec1(db.DSN, statement))
}

// Int returns the one number that query selects.
func (db *Database) Int(t testing.TB, query string) (n int) {
	t.Helper()
	check(t, withConn(db.DSN, func(ctx context.Context, c *pgx.Conn) error { return c.QueryRow(ctx, query).Scan(&n) }))
	return n
}

// Connections returns the server's own count of the database's clients.
func (db *Database) Connections() (n int, err error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	ctx := context.Background()
	if db.watcher == nil || db.watcher.IsClosed() {
		if db.watcher, err = pgx.Connect(ctx, db.Server.DSN("postgres")); err != nil {
			return 0, err
		}
	}
	const count = "select count(*) from pg_stat_activity where datname = $1 and backend_type = 'client backend'"
	err = db.watcher.QueryRow(ctx, count, db.Name).Scan(&n)
	return n, err
}

func exec1(dsn, statement string) error {
	return withConn(dsn, func(ctx context.Context, c *pgx.Conn) error {
		_, err := c.Exec(ctx, statement)
		return err
	})
}

func withConn(dsn string, f func(context.Context, *pgx.Conn) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	c, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer func() { _ = c.Close(ctx) }()
	return f(ctx, c)
}
