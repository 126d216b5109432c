package protocol

import (
	"context"
	"fmt"
	"net"
	"os"
	"time"
)

// NoFile stands for the descriptor of a message that has none.
const NoFile = -1

// A Conn is one end of a connection between a client and a broker. One goroutine
// may receive, and any may send.
type Conn struct {
	socket *net.UnixConn
	packet []byte
	Peer   Peer
}

// A Peer is the process at the other end, as the kernel names it.
type Peer struct{ PID, UID int }

// NewConn takes over socket, and closes it if it fails.
func NewConn(socket *net.UnixConn) (*Conn, error) {
	peer, err := peerOf(socket)
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	return &Conn{socket: socket, Peer: peer}, nil
}

// Send never waits: a peer that keeps to the protocol has room for all that it is sent.
// The caller keeps its copy of fd.
func (c *Conn) Send(m Message, fd int) error {
	packet, err := m.Encode()
	if err != nil {
		return err
	}
	return send(c.socket, packet, fd)
}

// Receive waits for a message. The caller must close fd unless it is NoFile.
func (c *Conn) Receive() (m Message, fd int, err error) {
	if c.packet == nil {
		c.packet = make([]byte, MaxSize+1)
	}
	n, fd, err := receive(c.socket, c.packet)
	if err == nil {
		m, err = Parse(c.packet[:n])
		clear(c.packet[:n]) // it may have a password
	}
	if err != nil {
		CloseFile(fd)
		return Message{}, NoFile, err
	}
	return m, fd, nil
}

// IsHungUp reports whether the peer has closed its end.
func (c *Conn) IsHungUp() bool { return isHungUp(c.socket) }

// Close ends a Receive.
func (c *Conn) Close() { _ = c.socket.Close() }

// A Greeting is what a broker has said in its Hello.
type Greeting struct {
	Slice  time.Duration
	Server string // a host and port, or the path of a Unix socket
	Word   *Word
}

// Dial connects to a broker that is this user's or root's, and waits for its Hello.
func Dial(ctx context.Context, path string) (*Conn, Greeting, error) {
	if err := CheckPath(path); err != nil {
		return nil, Greeting{}, err
	}
	socket, err := new(net.Dialer).DialContext(ctx, "unixpacket", path)
	if err != nil {
		return nil, Greeting{}, err
	}
	c, err := NewConn(socket.(*net.UnixConn))
	if err != nil {
		return nil, Greeting{}, err
	}
	stop := context.AfterFunc(ctx, c.Close)
	greeting, err := c.awaitHello()
	if !stop() {
		err = fmt.Errorf("it does not answer: %w", ctx.Err())
	}
	if err != nil {
		c.Close()
		return nil, Greeting{}, err
	}
	return c, greeting, nil
}

func (c *Conn) awaitHello() (Greeting, error) {
	if c.Peer.UID != os.Geteuid() && c.Peer.UID != 0 {
		return Greeting{}, fmt.Errorf("it runs as user %d, and this process as %d", c.Peer.UID, os.Geteuid())
	}
	m, fd, err := c.Receive()
	defer CloseFile(fd)
	switch {
	case err != nil:
		return Greeting{}, err
	case m.Kind == Refusal:
		return Greeting{}, fmt.Errorf("it refuses: %s", m.Text)
	case m.Kind != Hello || fd == NoFile:
		return Greeting{}, fmt.Errorf("%w: it is no hello", ErrMalformed)
	}
	word, err := MapWord(fd)
	return Greeting{time.Duration(m.Number), m.Text, word}, err
}
