package broker

import (
	"fmt"
	"os"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// ErrRecalled says that a Wire's loan has ended while it was parked. Nothing was
// sent, so close it and dial again.
var ErrRecalled = adapter.ErrRecalled

const reclaimedText = "nestbroker took the session back, as this client sat on it for longer than -think while others waited"

var errReclaimed = fmt.Errorf("%s (%w)", reclaimedText, nestpool.ErrReclaimed)

// A loan is the part of a Wire that has a session.
type loan struct {
	socket    *os.File // nil before and after
	word      *protocol.Word
	keepUntil time.Duration // the end of its slice
	isClaimed bool
	reads     int // in progress
	writes    int
	talk      talk
}

var epoch = time.Now()

func (w *Wire) beginLoanLocked(socket *os.File) {
	w.loan = loan{socket: socket, word: w.link.Word, keepUntil: time.Since(epoch) + w.link.Slice, isClaimed: true}
	w.login = nil
	_ = socket.SetReadDeadline(w.readBy) // it is open, and a socket has deadlines
	_ = socket.SetWriteDeadline(w.writeBy)
}

// Claim keeps the broker from taking the session until Park. A new Wire is claimed, and so
// is one that is written to. The error, if there is one, is [ErrRecalled].
func (w *Wire) Claim() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.claimLocked()
}

func (w *Wire) claimLocked() error {
	if w.isClaimed && w.socket != nil {
		return nil
	}
	w.pace.resumed(time.Since(epoch))
	w.isClaimed = w.socket != nil && w.word.Claim()
	if !w.isClaimed {
		w.endLocked(ErrRecalled)
		return ErrRecalled
	}
	w.pace.usedAgain()
	return nil
}

// Park lets the broker take the session, and gives it back at once if others wait. If the
// session is not at rest, outside a transaction, Park closes the Wire and reports false.
func (w *Wire) Park() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.isClaimed {
		return w.err == nil && w.socket != nil || w.err == ErrRecalled //nolint:errorlint // it is stored as it is
	}
	w.isClaimed = false
	if w.socket == nil || !w.talk.isAtRest() {
		w.endLocked(errNotAtRest)
		return false
	}
	now := time.Now()
	elapsed, state := now.Sub(epoch), w.word.Park(now)
	if w.link == nil || state.Phase() == protocol.Taken || !w.pace.keeps(state.Has(protocol.Wanted), elapsed < w.keepUntil) {
		w.endLocked(ErrRecalled)
		elapsed = time.Since(epoch) // giving it back is no pause of the caller's
	}
	w.pace.paused(elapsed)
	return true
}

// hear takes a message from l or the error that ended it, and reports whether it keeps fd.
func (w *Wire) hear(l *link, m protocol.Message, fd int, err error) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.link != l:
	case err != nil && w.socket == nil:
		w.link = nil
		w.endLocked(fmt.Errorf("lost the broker at %s: %s", w.client.socket, err.Error())) // not wrapped, as an EOF here is not the server's
	case err != nil: // work in progress may finish without a broker
		w.link = nil
		if !w.isClaimed {
			w.endLocked(ErrRecalled)
		}
	case w.socket != nil:
		w.obeyLocked(w.word.Load())
	case m.Kind != protocol.Notice && w.login.request != nil: // a notice is left over from the link's last loan
		return w.answeredLocked(m, fd)
	}
	return false
}

// obeyLocked ends a loan that the broker has taken.
func (w *Wire) obeyLocked(state protocol.State) {
	switch {
	case state.Phase() != protocol.Taken:
	case !state.Has(protocol.Reclaimed):
		w.pace.keptInVain()
		w.endLocked(ErrRecalled)
	case w.talk.replies.isAtBoundary():
		// pgx drops the cause of some failed reads, and lib/pq the text of a FATAL.
		w.script = frame('E', []byte("SERROR\x00VERROR\x00C57P05\x00M"+reclaimedText+"\x00\x00"))
		fallthrough
	default:
		w.endLocked(errReclaimed)
	}
}

// endLocked gives back whatever the Wire has. Only the first error counts.
func (w *Wire) endLocked(err error) {
	if w.err != nil {
		return
	}
	l, socket := w.link, w.socket
	w.err, w.link, w.socket = err, nil, nil
	w.wakeLocked()
	if socket != nil {
		_ = socket.Close() // it returns once no read or write is left
	}
	switch {
	case l == nil:
		return
	case socket == nil && w.login.request != nil:
		l.conn.Close()
		return
	case socket != nil && w.talk.isAtRest() && w.talk.replies.isAtBoundary():
		l.tell(protocol.Return)
	case socket != nil:
		l.tell(protocol.Destroy)
	}
	w.client.putLink(l)
}
