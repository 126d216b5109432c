package protocol

import (
	"runtime"
	"sync/atomic"
	"time"
)

// A Word is the state of a connection's loan, in memory that both ends share. Both change it
// by compare-and-swap, so a busy client sends nothing, and the broker still knows who is idle.
//
//	Fresh -> Busy <-> Idle      by the client
//	any -> Taken                by the broker
type Word struct{ page *page }

type page struct {
	state    atomic.Uint64
	parkedAt atomic.Int64 // in Unix nanoseconds
}

// A State is a Word's value: a Phase, four flags, and a count of the client's calls.
type State uint64

// A Phase says whose the session is.
type Phase uint64

// The phases.
const (
	Fresh Phase = iota // granted, and not claimed yet
	Busy
	Idle
	Taken
)

const (
	phaseMask State = 3

	// Wanted asks the client to give the session back at its next release.
	Wanted State = 1 << 2
	// Working says that the client is in a read or a write, for a request that is not answered yet.
	Working State = 1 << 3
	// Reclaimed says that the session was taken while it was Busy.
	Reclaimed State = 1 << 4
	// Sending says that the server expects more of the request: the client is in a write or a COPY.
	Sending State = 1 << 5

	oneCall State = 1 << 8
)

// Phase returns s's.
func (s State) Phase() Phase { return Phase(s & phaseMask) }

// Has reports whether a flag is set.
func (s State) Has(flag State) bool { return s&flag != 0 }

func (s State) in(p Phase) State { return s&^phaseMask | State(p) }

// Load returns the present state.
func (w *Word) Load() State {
	defer runtime.KeepAlive(w) // the page is unmapped with it
	return State(w.page.state.Load())
}

func (w *Word) swap(old, next State) bool {
	defer runtime.KeepAlive(w)
	return w.page.state.CompareAndSwap(uint64(old), uint64(next))
}

// change returns the new state, or one that is Taken and stays as it is.
func (w *Word) change(to func(State) State) State {
	for {
		if s := w.Load(); s.Phase() == Taken {
			return s
		} else if next := to(s); w.swap(s, next) {
			return next
		}
	}
}

// Claim is the client's. It reports false if the loan has been taken.
func (w *Word) Claim() bool {
	return w.change(func(s State) State { return s.in(Busy) + oneCall }).Phase() == Busy
}

// Park is the client's, for a session at rest.
func (w *Word) Park(now time.Time) State {
	w.page.parkedAt.Store(now.UnixNano())
	return w.change(func(s State) State { return s.in(Idle) &^ (Working | Sending) })
}

// Touch is the client's, before and after each read and write.
func (w *Word) Touch(isWorking, isSending bool) State {
	return w.change(func(s State) State {
		s &^= Working | Sending
		if isWorking {
			s |= Working
		}
		if isSending {
			s |= Sending
		}
		return s + oneCall
	})
}

// Grant is the broker's, before it sends a Loan.
func (w *Word) Grant(now time.Time) {
	defer runtime.KeepAlive(w)
	w.page.parkedAt.Store(now.UnixNano())
	w.page.state.Store(uint64(Fresh))
}

// SetWanted is the broker's.
func (w *Word) SetWanted(isWanted bool) {
	if w.Load().Has(Wanted) != isWanted {
		w.change(func(s State) State { return s ^ Wanted })
	}
}

// Take is the broker's. It fails if the client has done anything since the state was seen.
func (w *Word) Take(seen State) bool {
	next := seen.in(Taken)
	if seen.Phase() == Busy {
		next |= Reclaimed
	}
	return w.swap(seen, next)
}

// ParkedAt returns when the loan was last parked, or else granted.
func (w *Word) ParkedAt() time.Time {
	defer runtime.KeepAlive(w)
	return time.Unix(0, w.page.parkedAt.Load())
}
