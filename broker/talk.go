package broker

import "encoding/binary"

// A talk follows PostgreSQL's protocol just far enough to know when a session is at rest.
// The last bytes would not do: a row can end like a ReadyForQuery, and a pipeline has several.
type talk struct {
	requests, replies stream

	awaited    int  // ReadyForQuery messages
	isUnsynced bool // a request has been sent since the last that ends in one
	inTx       bool
	isGarbled  bool

	// A driver may send all of a COPY's rows before it reads the server's call for them.
	wantsRows, hasEndedRows bool
}

func (t *talk) requested(p []byte) {
	t.requests.follow(p, func(kind, _ byte) {
		// A Sync may follow the end of a COPY that the server is still at.
		t.hasEndedRows = kind == 'c' || kind == 'f' || kind == 'S' && t.hasEndedRows
		switch kind {
		case 'Q', 'S', 'F': // Query, Sync, FunctionCall
			t.awaited, t.isUnsynced = t.awaited+1, false
		case 'd', 'c', 'f': // the parts of a COPY belong to its query
		default:
			t.isUnsynced = true
		}
	})
}

func (t *talk) replied(p []byte) {
	t.replies.follow(p, func(kind, last byte) {
		switch kind {
		case 'G': // CopyInResponse
			t.wantsRows = true
		case 'Z':
			t.awaited, t.inTx = t.awaited-1, last != 'I'
			t.wantsRows = false
		}
	})
}

func (t *talk) owesRows() bool { return t.wantsRows && !t.hasEndedRows }

func (t *talk) isUnanswered() bool {
	return t.awaited != 0 || t.isUnsynced || !t.requests.isAtBoundary()
}

func (t *talk) isAtRest() bool { return !t.isUnanswered() && !t.inTx && !t.isGarbled }

// A stream is one direction's messages, each a kind, a length and a body.
type stream struct {
	header [5]byte
	has    int    // bytes of the header
	left   uint32 // bytes of the body
}

func (s *stream) isAtBoundary() bool { return s.has == 0 }

// follow calls ended with the kind and the last byte of each message that ends in p.
func (s *stream) follow(p []byte, ended func(kind, last byte)) {
	for len(p) > 0 {
		var n int
		if s.has < len(s.header) {
			n = copy(s.header[s.has:], p)
			s.has += n
			if s.has < len(s.header) {
				return
			}
			s.left = binary.BigEndian.Uint32(s.header[1:]) - 4
		} else {
			n = int(min(uint64(s.left), uint64(len(p))))
			s.left -= uint32(n)
		}
		if s.left == 0 {
			s.has = 0
			ended(s.header[0], p[n-1])
		}
		p = p[n:]
	}
}
