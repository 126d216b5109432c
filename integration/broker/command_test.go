//go:build linux

package broker

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/servers"
)

func TestStatusShowsWhoHoldsAndWhoWaits(t *testing.T) {
	s := newSite(t, "nestpgx", "-sessions", "1,1")
	holder := s.client("application_name=billing")
	session := holder.do("begin", backend)
	waiter := s.client("application_name=password%3D" + servers.Password).send("select 1")
	s.awaitWaiters(1)

	table, err := s.command("status", "-socket", s.Socket).Output()
	require.NoError(t, err)
	assert.Regexp(t, fmt.Sprintf(`\n0 +busy +[\d.]+s +%d +broker.test +postgres +%s +billing +%s\n`, holder.cmd.Process.Pid, s.db.Name, session), string(table))
	assert.Regexp(t, fmt.Sprintf(`\n0 +waiting +[\d.]+s +%d .*\(hidden\)`, waiter.cmd.Process.Pid), string(table))

	text, err := s.command("-socket", s.Socket, "status", "-json").Output()
	require.NoError(t, err)
	process := `"process": "broker.test", "user": "postgres", "database": "` + s.db.Name + `", "seconds": 0`
	assert.JSONEq(t, fmt.Sprintf(`{"server": %q, "draining": false, "levels": [
		{"level": 0, "size": 1, "open": 1, "logins": 1, "loans": 1, "recalls": 0,
			"holders": [{"pid": %d, %s, "application": "billing", "state": "busy", "backend_pid": %s}],
			"waiters": [{"pid": %d, %[3]s, "application": "(hidden)", "state": "waiting"}]},
		{"level": 1, "size": 1, "open": 0, "logins": 0, "loans": 0, "recalls": 0, "holders": [], "waiters": []}]}`,
		s.db.Server.Addr(), holder.cmd.Process.Pid, process, session, waiter.cmd.Process.Pid),
		seconds.ReplaceAllString(string(text), `"seconds": 0`))
}

var seconds = regexp.MustCompile(`"seconds": [\d.]+`)

func TestTheCommandExplainsItself(t *testing.T) {
	s := newSite(t, "")
	dir := t.TempDir()
	socket, file := filepath.Join(dir, "socket"), filepath.Join(dir, "file")
	require.NoError(t, os.WriteFile(file, []byte("mine"), 0o600))
	const password = "password=" + servers.Password
	serve := func(socket, server string, more ...string) []string {
		return append([]string{"-socket", socket, "-server", server}, more...)
	}
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{"-h"}, 0, "(?s)Usage:.*-think"},
		{[]string{"-version"}, 0, `^nestbroker \S+, protocol 1\n$`},
		{nil, 2, "-socket is required"},
		{[]string{"-socket", socket}, 2, "-server is required"},
		{[]string{"status", "-socket", socket}, 1, "no status from the broker at " + socket},
		{serve(socket, s.db.DSN, "-sessions", "8,0"), 2, "-sessions must be"},
		{serve(socket, s.db.DSN, "-grace", "0"), 2, "-grace must be positive"},
		{serve(socket, s.db.DSN, "-idle", password), 2, "-idle"},
		{serve(socket, "host=127.0.0.1", password), 2, "needs quotes"},
		{serve(s.db.DSN, socket), 2, "not a connection string"},
		{serve(socket, "host=127.0.0.1 port= "+password), 1, "-server: .*port"},
		{serve(socket, "host= "+password), 1, "-server: "},
		{serve(socket, " "+s.db.DSN), 1, "-server: "},
		{serve(socket, "host=127.0.0.1 sslmode=require"), 1, "sslmode requires TLS"},
		{serve(s.Socket, s.db.DSN), 1, "another broker is already running"},
		{serve(file, s.db.DSN), 1, "is not a socket"},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), patience/4)
		cmd := exec.CommandContext(ctx, servers.BrokerProgram(t), c.args...)
		out, _ := cmd.CombinedOutput()
		cancel()
		assert.Equal(t, c.status, cmd.ProcessState.ExitCode(), "%s", out)
		assert.Regexp(t, c.want, string(out))
		assert.NotContains(t, string(out), servers.Password)
	}
	assert.FileExists(t, file)
	assert.Len(t, s.status().Levels, 3, "the first broker is unharmed")
}

func TestTheWorkersExample(t *testing.T) {
	s := newSiteOn(t, servers.NewPostgres(t, "max_connections=10"), "", "-sessions", "4,1")
	out, err := exec.Command("go", "run", "-C", "../../examples", "./workers", "-postgres", s.db.DSN, "-broker", s.Socket).CombinedOutput()
	require.NoError(t, err, "%s", out)
	assert.Regexp(t, `direct +finished +\d+ +failed [12]\d .*too many clients`, string(out))
	assert.Regexp(t, `nestbroker +finished 24 +failed +0\n`, string(out))
}
