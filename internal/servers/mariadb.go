//go:build unix

package servers

import (
	"database/sql"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
)

// MariaDB is a server with one account, "shop".
type MariaDB struct {
	*process
	databases atomic.Int64
}

var sharedMariaDB = sync.OnceValues(func() (*MariaDB, error) {
	server, err := find("mariadbd")
	if err != nil {
		return nil, err
	}
	install, err := find("mariadb-install-db")
	if err != nil {
		return nil, err
	}
	p, err := newProcess()
	if err != nil {
		return nil, err
	}
	m := &MariaDB{process: p}
	atExit(func() { p.remove(syscall.SIGKILL) })
	common := []string{"--no-defaults", "--datadir=" + p.path("data"), "--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0"}
	if err := p.run(install, append(common, "--skip-test-db")...); err != nil {
		return nil, err
	}
	if err := p.write("init.sql", "grant all on *.* to shop@'127.0.0.1' identified by '"+Password+"';\n"); err != nil {
		return nil, err
	}
	return m, p.start(func() error { return m.exec("select 1") }, server, append(common,
		"--bind-address=127.0.0.1", fmt.Sprint("--port=", p.port), "--socket="+p.path("socket"),
		"--skip-name-resolve", "--init-file="+p.path("init.sql"))...)
})

func (m *MariaDB) dsn(database string) string {
	return fmt.Sprintf("shop:%s@tcp(%s)/%s?parseTime=true&multiStatements=true", Password, m.Addr(), database)
}

func (m *MariaDB) exec(statement string) error {
	db, err := sql.Open("mysql", m.dsn(""))
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	_, err = db.Exec(statement)
	return err
}

// NewMariaDatabase creates a database on the shared MariaDB server. It returns
// the DSN, and a way to ask the server how many clients the database has. The
// caller must have registered the "mysql" driver.
func NewMariaDatabase(t testing.TB) (dsn string, connections func() (int, error)) {
	t.Helper()
	m, err := sharedMariaDB()
	check(t, err)
	name := fmt.Sprint("test", m.databases.Add(1))
	check(t, m.exec("create database "+name))
	watcher, err := sql.Open("mysql", m.dsn(""))
	check(t, err)
	t.Cleanup(func() { _ = watcher.Close() })
	return m.dsn(name), func() (n int, err error) {
		err = watcher.QueryRow("select count(*) from information_schema.processlist where db = ?", name).Scan(&n)
		return n, err
	}
}
