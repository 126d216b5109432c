//go:build linux

package broker

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A client is another process, which runs obey.
type client struct {
	t       *testing.T
	cmd     *exec.Cmd
	orders  io.WriteCloser
	answers chan string // closed once it has exited
}

// client starts one, with further connection-string parameters.
func (s *site) client(parameters ...string) *client {
	s.t.Helper()
	return s.clientOf(strings.Join(append([]string{s.dsn}, parameters...), "&"))
}

func (s *site) clientOf(dsn string) *client {
	s.t.Helper()
	return s.start(exec.Command(os.Args[0]), dsn)
}

func (s *site) start(cmd *exec.Cmd, dsn string) *client {
	t := s.t
	t.Helper()
	var stderr bytes.Buffer
	cmd.Env, cmd.Stderr = append(os.Environ(), kindVariable+"="+s.kind, dsnVariable+"="+dsn), &stderr
	c := &client{t: t, cmd: cmd, answers: make(chan string, 1<<16)}
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	c.orders, err = cmd.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	go func() {
		defer close(c.answers)
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			c.answers <- lines.Text()
		}
		_ = cmd.Wait() // most are killed
	}()
	t.Cleanup(func() {
		c.kill()
		assert.NotRegexp(t, "DATA RACE|panic", stderr.String())
	})
	return c
}

func (c *client) send(order string) *client {
	c.t.Helper()
	_, err := fmt.Fprintln(c.orders, order)
	require.NoError(c.t, err)
	return c
}

func (c *client) answer() string {
	c.t.Helper()
	select {
	case answer := <-c.answers:
		return answer
	case <-time.After(patience):
		c.t.Fatal("a client did not answer")
		return ""
	}
}

// try returns the answer, which may be an error.
func (c *client) try(order string) string {
	c.t.Helper()
	return c.send(order).answer()
}

// do returns the answer to the last order.
func (c *client) do(orders ...string) (answer string) {
	c.t.Helper()
	for _, order := range orders {
		answer = c.try(order)
		require.NotContains(c.t, answer, failed, order)
	}
	return answer
}

const backend = "select pg_backend_pid()"

// kill returns the answers that nobody has read.
func (c *client) kill() (answers []string) {
	_ = c.cmd.Process.Kill() // it may have gone already
	for answer := range c.answers {
		answers = append(answers, answer)
	}
	return answers
}

// exit has the client close its pool.
func (c *client) exit() {
	c.t.Helper()
	require.NoError(c.t, c.orders.Close())
	require.Empty(c.t, c.answer())
}

func (c *client) freeze() {
	c.t.Helper()
	require.NoError(c.t, c.cmd.Process.Signal(syscall.SIGSTOP))
	eventually(c.t, "the client has stopped", func() bool {
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", c.cmd.Process.Pid))
		return bytes.Contains(stat, []byte(") T "))
	})
}

func (c *client) thaw() {
	c.t.Helper()
	require.NoError(c.t, c.cmd.Process.Signal(syscall.SIGCONT))
}
