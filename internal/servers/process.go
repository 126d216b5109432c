//go:build unix

// Package servers starts throwaway database servers on loopback for tests.
package servers

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"
)

var errMissing = errors.New("is not installed")

// check ends the test if a server could not start. One that is missing is a
// skip, except in CI, where nothing may go untested.
func check(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, errMissing) && os.Getenv("CI") != "true" {
		t.Skipf("skipped: %v (make test installs it)", err)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// find looks for a program on PATH, and then where Debian puts servers.
func find(name string) (string, error) {
	if path, err := exec.LookPath(name); err == nil {
		return filepath.EvalSymlinks(path)
	}
	for _, dir := range []string{"/usr/lib/postgresql/*/bin", "/usr/sbin"} {
		if paths, _ := filepath.Glob(filepath.Join(dir, name)); len(paths) > 0 {
			return paths[len(paths)-1], nil
		}
	}
	return "", fmt.Errorf("%s %w", name, errMissing)
}

// A process is a server with a directory and a port of its own.
type process struct {
	dir     string
	port    int
	account *syscall.Credential // nil unless the tests run as root, which servers refuse
	running *exec.Cmd
	exited  chan struct{}
}

func newProcess() (*process, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &process{port: listener.Addr().(*net.TCPAddr).Port}
	if err := listener.Close(); err != nil {
		return nil, err
	}
	if p.dir, err = os.MkdirTemp("", "nestpool-"); err != nil || os.Geteuid() != 0 {
		return p, err
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	p.account = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return p, os.Chown(p.dir, uid, gid)
}

// Addr returns the server's host and port.
func (p *process) Addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(p.port)) }

// Log returns all that the server has logged.
func (p *process) Log() string {
	text, _ := os.ReadFile(p.path("log"))
	return string(text)
}

func (p *process) path(name string) string { return filepath.Join(p.dir, name) }

func (p *process) write(name, text string) error {
	return os.WriteFile(p.path(name), []byte(text), 0o644)
}

func (p *process) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = p.dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.account}
	dieWithParent(cmd.SysProcAttr)
	return cmd
}

func (p *process) run(program string, args ...string) error {
	if out, err := p.command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return nil
}

// start returns once ready does so without an error.
func (p *process) start(ready func() error, program string, args ...string) error {
	log, err := os.OpenFile(p.path("log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd := p.command(program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	p.running, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	for limit := time.After(time.Minute); ; {
		if err = ready(); err == nil {
			return nil
		}
		select {
		case <-time.After(20 * time.Millisecond):
			continue
		case <-exited:
		case <-limit:
		}
		return fmt.Errorf("%s did not start: %w\n%s", program, err, p.Log())
	}
}

func (p *process) stop(signal syscall.Signal) {
	if p.running != nil {
		_ = p.running.Process.Signal(signal)
		<-p.exited
		p.running = nil
	}
}

func (p *process) remove(signal syscall.Signal) {
	p.stop(signal)
	_ = os.RemoveAll(p.dir)
}

// PID is that of the server's first process.
func (p *process) PID() int { return p.running.Process.Pid }
