package broker

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// A login is the part of a Wire that plays the server, until the broker has answered. No
// driver can be handed a session, but each can be led through a login that ends on one.
type login struct {
	level   int
	session *adapter.BrokerSession // the pool's that dialled, or nil
	changed chan struct{}          // wakes a Read that has nothing to return yet

	written    []byte // the driver's unfinished message
	parameters []byte // nil until the startup message
	isNewer    bool   // the driver asked for a protocol after 3.0
	request    *protocol.Message
}

// What may stand in the place of a startup message's version.
const (
	version3       = 3 << 16
	cancelRequest  = 80877102
	sslRequest     = 80877103
	gssEncRequest  = 80877104
	maxStartupSize = 10000
)

var (
	askForPassword = frame('R', []byte{0, 0, 0, 3})
	onlyVersion3   = frame('v', make([]byte, 8))

	errNoLogin = errors.New("the driver's login is not one that the broker knows; it has no TLS")
)

func frame(kind byte, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(body)+4)), body...)
}

// loginLocked takes what the driver writes before it has a session.
func (w *Wire) loginLocked(p []byte) error {
	g := w.login
	g.written = append(g.written, p...)
	message := g.written
	if g.request != nil || g.parameters != nil && len(message) > 0 && message[0] != 'p' {
		return errNoLogin
	} else if g.parameters != nil && len(message) > 0 {
		message = message[1:]
	}
	if len(message) < 4 {
		return nil
	}
	switch size := int64(binary.BigEndian.Uint32(message)); {
	case size < int64(len(message)) || g.parameters == nil && (size < 8 || size > maxStartupSize):
		return errNoLogin
	case size > int64(len(message)):
		return nil
	}
	body := message[4:]
	g.written = nil
	if g.parameters != nil {
		g.session.Offer(w)
		password := string(bytes.TrimSuffix(body, []byte{0}))
		return w.askLocked(protocol.Message{Kind: protocol.Get, Number: uint64(g.level), Text: password, Data: g.parameters})
	}
	switch code := binary.BigEndian.Uint32(body); {
	case code == sslRequest || code == gssEncRequest:
		w.playLocked([]byte{'N'})
	case code == cancelRequest:
		return w.askLocked(protocol.Message{Kind: protocol.Cancel, Data: body[4:]})
	case code&^0xffff == version3:
		g.parameters, g.isNewer = body[4:], code != version3
		w.playLocked(askForPassword)
	default:
		return errNoLogin
	}
	return nil
}

func (w *Wire) askLocked(m protocol.Message) error {
	w.login.request = &m
	if err := w.link.conn.Send(m, protocol.NoFile); err != nil {
		return fmt.Errorf("cannot ask the broker at %s: %w", w.client.socket, err)
	}
	return nil
}

// answeredLocked takes the answer to the login's request, and reports whether it keeps fd.
func (w *Wire) answeredLocked(m protocol.Message, fd int) bool {
	g := w.login
	request := *g.request
	g.request = nil
	switch {
	case m.Kind == protocol.Loan && fd != protocol.NoFile && w.link.Word.Claim():
		if g.isNewer {
			w.playLocked(onlyVersion3)
		}
		w.playLocked(m.Data)
		w.beginLoanLocked(os.NewFile(uintptr(fd), "session"))
		return true
	case m.Kind == protocol.Loan && fd != protocol.NoFile: // this process was stopped for too long
		protocol.CloseFile(fd)
		w.link.tell(protocol.Return)
		if err := w.askLocked(request); err != nil {
			w.endLocked(err)
		}
		return true
	case m.Kind == protocol.Failure:
		w.playLocked(m.Data)
		w.endLocked(io.EOF)
	case m.Kind == protocol.Cancelled:
		w.endLocked(io.EOF)
	case m.Kind == protocol.Refusal && m.Number == protocol.TooDeep:
		w.endLocked(fmt.Errorf("%w: %s", nestpool.ErrTooDeep, m.Text))
	case m.Kind == protocol.Refusal:
		w.endLocked(fmt.Errorf("the broker at %s refuses: %s", w.client.socket, m.Text))
	default:
		g.request = &request
		w.endLocked(fmt.Errorf("the broker at %s sent a %w", w.client.socket, protocol.ErrMalformed))
	}
	return false
}

// reconsiderAfter is how often a Wire in the broker's queue asks its pool if it is still
// needed. Were it to stay for nobody, -think could end a holder's work on its behalf.
const reconsiderAfter = 100 * time.Millisecond

// awaitLocked waits for the login to move on.
func (w *Wire) awaitLocked() error {
	g := w.login
	var expired, reconsider <-chan time.Time
	if !w.readBy.IsZero() {
		if !time.Now().Before(w.readBy) {
			return os.ErrDeadlineExceeded
		}
		expired = time.After(time.Until(w.readBy))
	}
	if g.session != nil && g.request != nil && g.request.Kind == protocol.Get {
		reconsider = time.After(reconsiderAfter)
	}
	w.mu.Unlock()
	var isUnneeded bool
	select {
	case <-g.changed:
	case <-expired:
	case <-reconsider:
		isUnneeded = g.session.GiveUp()
	}
	w.mu.Lock()
	if isUnneeded && w.socket == nil {
		w.endLocked(context.Canceled) // some drivers do not watch their context as they log in
	}
	return nil
}

// playLocked has the driver read data before anything else.
func (w *Wire) playLocked(data []byte) {
	w.script = append(w.script, data...)
	w.wakeLocked()
}

func (w *Wire) wakeLocked() {
	if w.login != nil {
		select {
		case w.login.changed <- struct{}{}:
		default:
		}
	}
}
