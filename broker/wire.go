package broker

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// A Wire is a driver's connection to the server, for the length of one loan. It leads the
// driver through a login, and from then on is the session's own socket.
//
// A pool calls Claim before each use and Park after it. Under Options.RouteByLevel every
// nestpool does, if the driver has passed the dial's context on. Without those calls, the Wire
// keeps its session until it is closed.
type Wire struct {
	client *Client
	pace   *pace
	server address

	mu              sync.Mutex
	link            *link  // nil once the Wire has ended, or the broker has gone
	login           *login // nil once it has had a session
	script          []byte // what the driver reads next
	readBy, writeBy time.Time
	err             error // why it has ended
	loan
}

var errNotAtRest = errors.New("the session was released in the middle of a query or a transaction")

// Read is [net.Conn.Read].
func (w *Wire) Read(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for {
		switch {
		case len(w.script) > 0 || len(p) == 0:
			n := copy(p, w.script)
			w.script = w.script[n:]
			return n, nil
		case w.err != nil:
			return 0, w.failure("read", w.err)
		case w.socket == nil:
			// pgx reads beside a slow write, so there may be nothing to answer yet.
			if err := w.awaitLocked(); err != nil {
				return 0, w.failure("read", err)
			}
		default:
			// What was read as the loan ended may have gaps, since the broker drains the socket.
			if n, err := w.callLocked(&w.reads, (*os.File).Read, p, w.talk.replied); w.err == nil {
				return n, w.failure("read", err)
			}
		}
	}
}

const terminate = "X\x00\x00\x00\x04"

// Write is [net.Conn.Write]. A Terminate message ends the loan, and does not reach the server.
func (w *Wire) Write(p []byte) (n int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case string(p) == terminate && w.talk.requests.isAtBoundary():
		w.endLocked(io.EOF)
		return len(p), nil
	case w.err != nil:
	case w.socket == nil:
		if err := w.loginLocked(p); err != nil {
			w.endLocked(err)
			return 0, w.failure("write", err)
		}
		return len(p), nil
	case w.claimLocked() == nil:
		w.talk.requested(p)
		n, err = w.callLocked(&w.writes, (*os.File).Write, p, nil)
		w.talk.isGarbled = w.talk.isGarbled || n < len(p)
		if w.err == nil {
			return n, w.failure("write", err)
		}
	}
	// Drivers turn a failed write into "bad connection", so the next read says why this went nowhere.
	if len(w.script) > 0 || errors.Is(w.err, errReclaimed) {
		return len(p), nil
	}
	return n, w.failure("write", w.err)
}

// callLocked reads or writes without the lock, unless the loan has been taken.
func (w *Wire) callLocked(calls *int, call func(*os.File, []byte) (int, error), p []byte, note func([]byte)) (n int, err error) {
	*calls++
	w.touchLocked()
	if w.err == nil {
		socket := w.socket
		w.mu.Unlock()
		n, err = call(socket, p)
		w.mu.Lock()
	}
	*calls--
	// The word is read first, so that the talk has only what the driver will get.
	w.touchLocked()
	if note != nil && w.err == nil {
		note(p[:n])
	}
	return n, err
}

func (w *Wire) touchLocked() {
	if w.err == nil {
		w.obeyLocked(w.word.Touch(w.reads+w.writes > 0 && w.talk.isUnanswered(), w.writes > 0 || w.talk.owesRows()))
	}
}

// failure gives err the shape that drivers expect of a socket's.
func (w *Wire) failure(op string, err error) error {
	if err == nil || err == io.EOF && op == "read" { //nolint:errorlint // readers compare it too
		return err
	}
	if ofFile, ok := err.(*os.PathError); ok { //nolint:errorlint // only the file's own wrapper goes
		err = ofFile.Err
	}
	return &net.OpError{Op: op, Net: w.server.network, Addr: w.server, Err: err}
}

// Close gives the session back, or withdraws the request for one.
func (w *Wire) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.script = nil
	w.endLocked(net.ErrClosed)
	return nil
}

// LocalAddr returns the broker's socket.
func (w *Wire) LocalAddr() net.Addr { return address{"unixpacket", w.client.socket} }

// RemoteAddr returns the address that was dialled.
func (w *Wire) RemoteAddr() net.Addr { return w.server }

// SetDeadline is [net.Conn.SetDeadline].
func (w *Wire) SetDeadline(t time.Time) error {
	return errors.Join(w.SetReadDeadline(t), w.SetWriteDeadline(t))
}

// SetReadDeadline is [net.Conn.SetReadDeadline].
func (w *Wire) SetReadDeadline(t time.Time) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.readBy = t
	if w.socket == nil {
		w.wakeLocked()
		return nil
	}
	return w.socket.SetReadDeadline(t)
}

// SetWriteDeadline is [net.Conn.SetWriteDeadline].
func (w *Wire) SetWriteDeadline(t time.Time) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.writeBy = t
	if w.socket == nil {
		return nil
	}
	return w.socket.SetWriteDeadline(t)
}
