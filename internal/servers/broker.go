//go:build unix

package servers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// A Broker is a nestbroker that runs as the tests' own user.
type Broker struct {
	*process
	Socket string
	args   []string
}

var brokerProgram = sync.OnceValues(func() (string, error) {
	dir, err := os.MkdirTemp("", "nestpool-")
	if err != nil {
		return "", err
	}
	atExit(func() { _ = os.RemoveAll(dir) })
	info, _ := debug.ReadBuildInfo()
	race := fmt.Sprint("-race=", slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
	out, err := exec.Command("go", "build", race, "-o", dir, "github.com/nestpool/nestpool/cmd/nestbroker").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%w\n%s", err, out)
	}
	// Otherwise a program with the race detector takes a second to exit.
	return filepath.Join(dir, "nestbroker"), os.Setenv("GORACE", os.Getenv("GORACE")+" atexit_sleep_ms=0")
})

// BrokerProgram builds the command, with the race detector if the test has it.
func BrokerProgram(t testing.TB) string {
	t.Helper()
	program, err := brokerProgram()
	check(t, err)
	return program
}

// NewBroker starts one for a test, with further flags.
func NewBroker(t testing.TB, db *Database, flags ...string) *Broker {
	t.Helper()
	p, err := newProcess()
	check(t, err)
	p.account = nil
	t.Cleanup(func() { p.remove(syscall.SIGKILL) })
	config, err := pgconn.ParseConfig(db.DSN)
	check(t, err)
	b := &Broker{process: p, Socket: p.path("socket")}
	b.args = append([]string{"-socket", b.Socket, "-server", fmt.Sprintf("host=%s port=%d", config.Host, config.Port)}, flags...)
	b.Restart(t)
	return b
}

// Restart kills the broker if it runs, and starts it.
func (b *Broker) Restart(t testing.TB) {
	t.Helper()
	b.Kill()
	program := BrokerProgram(t)
	check(t, b.start(func() error { return b.run(program, "status", "-socket", b.Socket) }, program, b.args...))
}

// Kill returns once the broker has gone.
func (b *Broker) Kill() { b.stop(syscall.SIGKILL) }

// Wait returns the broker's exit status.
func (b *Broker) Wait() int {
	<-b.exited
	return b.running.ProcessState.ExitCode()
}
