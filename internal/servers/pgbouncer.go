//go:build unix

package servers

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
)

// PgBouncer is a PgBouncer in front of one database.
type PgBouncer struct {
	*process
	program string
}

// NewPgBouncer starts one for a test. ini must have an alias "admin", and be
// written for port 6432 and the database "postgres" on port 5432.
func NewPgBouncer(t testing.TB, db *Database, ini string) *PgBouncer {
	t.Helper()
	program, err := find("pgbouncer")
	check(t, err)
	p, err := newProcess()
	check(t, err)
	t.Cleanup(func() { p.remove(syscall.SIGKILL) })
	check(t, p.write("userlist.txt", fmt.Sprintf("%q %q\n", "postgres", Password)))
	check(t, p.write("pgbouncer.ini", strings.NewReplacer(
		"port=5432", fmt.Sprint("port=", db.Server.port), "dbname=postgres", "dbname="+db.Name, "6432", fmt.Sprint(p.port),
	).Replace(ini)))
	b := &PgBouncer{p, program}
	b.Restart(t)
	return b
}

// Restart kills PgBouncer if it runs, and starts it.
func (b *PgBouncer) Restart(t testing.TB) {
	t.Helper()
	b.stop(syscall.SIGKILL)
	check(t, b.start(func() error { return exec1(b.DSN("admin"), "select 1") }, b.program, "pgbouncer.ini"))
}

// DSN returns a URL for an alias, to which "&name=value" can be added.
func (b *PgBouncer) DSN(alias string) string { return postgresURL("postgres", b.Addr(), alias) }
