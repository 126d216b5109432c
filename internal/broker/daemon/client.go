//go:build linux

package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

	"github.com/nestpool/nestpool/internal/broker/protocol"
	"github.com/nestpool/nestpool/internal/broker/sessions"
)

// A client is one connection. It has a request, or a loan, or neither.
type client struct {
	conn    *protocol.Conn
	word    *protocol.Word
	request *request
	loan    *loan // until the client gives it back, even if the broker has ended it
}

// tell closes the connection if the client has no room, which one that reads always has.
// That a client has left is for serve to find, after its last messages.
func (c *client) tell(m protocol.Message, fd int) {
	if c.conn.Send(m, fd) != nil && !c.conn.IsHungUp() {
		c.conn.Close()
	}
}

func (c *client) refuse(reason uint64, format string, args ...any) {
	c.tell(protocol.Message{Kind: protocol.Refusal, Number: reason, Text: fmt.Sprintf(format, args...)}, protocol.NoFile)
}

func (d *Daemon) serve(socket *net.UnixConn) {
	conn, err := protocol.NewConn(socket)
	if err != nil {
		return
	}
	defer conn.Close()
	c := &client{conn: conn}
	if err = d.greet(c); err != nil {
		d.config.Log.Warn("refused a client", "pid", conn.Peer.PID, "cause", err)
		c.refuse(protocol.Other, "%v", err)
		return
	}
	for err == nil {
		err = d.hear(c)
	}
	hasLeft := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
	if !hasLeft && !errors.Is(err, net.ErrClosed) {
		d.config.Log.Warn("dropped a client", "pid", conn.Peer.PID, "cause", err)
		c.refuse(protocol.Other, "%v", err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dropLocked(c, hasLeft)
}

func (d *Daemon) greet(c *client) error {
	if c.conn.Peer.UID != os.Geteuid() {
		return fmt.Errorf("it serves only user %d, and the client runs as %d", os.Geteuid(), c.conn.Peer.UID)
	}
	word, fd, err := protocol.NewWord()
	if err != nil {
		return err
	}
	defer protocol.CloseFile(fd)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.clients == nil {
		return errors.New(stopping)
	}
	c.word, d.clients[c] = word, struct{}{}
	c.tell(protocol.Message{Kind: protocol.Hello, Number: uint64(d.config.Slice), Text: d.server.Address()}, fd)
	return nil
}

const stopping = "it is shutting down"

// hear acts on one message. An error costs the client its connection.
func (d *Daemon) hear(c *client) error {
	m, fd, err := c.conn.Receive()
	switch {
	case err != nil:
		return err
	case fd != protocol.NoFile:
		protocol.CloseFile(fd)
		return fmt.Errorf("%w: it has a descriptor", protocol.ErrMalformed)
	case m.Kind == protocol.Get:
		class, err := sessions.NewClass(m.Text, m.Data)
		if err != nil {
			return fmt.Errorf("%w: %w", protocol.ErrMalformed, err)
		}
		return d.ask(c, m.Number, class)
	case m.Kind == protocol.Return || m.Kind == protocol.Destroy:
		return d.takeBack(c, m.Kind == protocol.Return)
	case m.Kind == protocol.Cancel:
		d.cancel(m.Data)
		c.tell(protocol.Message{Kind: protocol.Cancelled}, protocol.NoFile)
		return nil
	case m.Kind == protocol.Inquire:
		return d.report(c)
	}
	return fmt.Errorf("%w: its kind is unknown", protocol.ErrMalformed)
}

// dropLocked ends whatever c has. Only a client that has left is sure to have no copy of its socket.
func (d *Daemon) dropLocked(c *client, hasLeft bool) {
	delete(d.clients, c)
	if c.request != nil {
		c.request.withdraw()
	}
	if l := c.loan; l != nil && l.isOpen() {
		seen := c.word.Load()
		for seen.Phase() != protocol.Taken && !c.word.Take(seen) {
			seen = c.word.Load()
		}
		if seen.Phase() == protocol.Busy {
			d.logLoan("a client left in the middle of its work, so its session is destroyed", l)
		}
		d.endLocked(l, hasLeft && seen.Phase() != protocol.Busy)
		d.lookLocked(l.level)
	}
	c.conn.Close()
}

// cancel drops a key that is of no open loan, so a late cancel reaches nobody else's query.
func (d *Daemon) cancel(key []byte) {
	if len(key) != len(sessions.Key{}) {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	l := d.byKey[sessions.Key(key)]
	if l == nil {
		return
	}
	l.cancels++
	d.mu.Unlock()
	err := l.session.Cancel(context.Background())
	d.mu.Lock()
	l.cancels--
	l.isSpoilt = l.isSpoilt || err != nil
	l.releaseLocked()
}
