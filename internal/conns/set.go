// Package conns answers "which connection?". It keeps a pool's connections under their cap, and
// leads each request that has a permit to one: an idle one, one that comes back, or a new one.
//
// It has no lock, starts no goroutine and never sees a connection itself. The root package
// tells it the time and what has happened, then calls Settle and acts on its events.
package conns

import (
	"context"
	"iter"
	"time"

	"github.com/nestpool/nestpool/internal/container/list"
)

// Config has the meanings of the pool's options. A timeout that is off is clock.Forever.
type Config struct {
	// New returns a zero Slot with its Item set.
	New func() *Slot

	// Limits returns a class's Min, and its UnusedTimeout or 0.
	Limits func(class string) (int, time.Duration)

	// Rest, if set, hears of each connection that nobody is using, before it is passed on
	// or resting. It may hear of one twice.
	Rest func(*Slot)

	Min, MinIdle, KeepOpen, MaxUses, MaxDials int
	PrefillValues                             context.Context // for the dials of MinIdle and KeepOpen

	AgeTimeout, AgeJitter, UnusedTimeout, StaleTimeout, KeepAlive time.Duration
	DialTimeout, PingTimeout, CloseTimeout                        time.Duration

	CanReset, CanRetag, HasAfterRelease, HasClose, HasAbort bool

	PatientDials bool // DialTimeout cancels nothing, but lets another dial start
	TellsMoves   bool
}

// A Set is a pool's connections. It owns their slots and the requests for them, and has three
// parts with a job each. It needs Init before use, and must not be copied.
type Set struct {
	idle      idleSet
	Dialer    Dialer
	Deadlines Deadlines

	config   Config
	now      time.Duration
	cap      int
	maxIdle  int
	draining bool // there may be more than the cap
	closed   bool

	events []Event
	told   int // of those

	base      class // the default class, which is never forgotten
	classes   map[Key]*class
	lastRoute int
	touched   list.List[*class] // those that Settle has to count again

	slots             list.List[*Slot] // all that count toward the cap
	inState           [3]int
	leaving, vacating int
	overdue           list.List[*Slot] // that would be written off, if fewer had been
	writtenOff        int
	figures           Figures
}

// An Event is something that the set's user must act on.
type Event struct {
	Kind    Kind
	Slot    *Slot
	Request *Request
	Task    Task
	Values  context.Context // for the task; nil if there are none
	Err     error

	From, To State
	Reason   Reason
}

// A Kind says which of an event's fields are set.
type Kind uint8

// The kinds of event.
const (
	Filled     Kind = iota // Request has Slot, which is lent
	Failed                 // Request gets none, for the dial error Err; nil for a try
	Start                  // Task is to be run on Slot, and its end reported
	Cancel                 // Slot's task is not wanted; its end must still be reported
	Moved                  // Slot has gone From one state To another, if Config.TellsMoves
	WrittenOff             // Slot no longer counts, though its task goes on
	Held                   // the time given to Remind has come, and Slot is still lent
)

// Figures have the meanings of the pool's statistics.
type Figures struct {
	Idle, InUse, Opening, Closing, PeakOpen int
	MaxIdle                                 int
	Dials, DialFailures, WriteOffs          int64
	DialTime                                time.Duration
	Closes                                  [Reasons]int64
}

// Init makes s an empty set, with a cap of 0.
func (s *Set) Init(c Config) {
	*s = Set{config: c, classes: map[Key]*class{}}
	s.idle = idleSet{config: &s.config, base: &s.base}
	s.Dialer = Dialer{set: s}
	s.Deadlines = Deadlines{set: s}
	s.base.min, s.base.unused = c.Limits("")
}

// SetTime must not go backwards.
func (s *Set) SetTime(now time.Duration) { s.now = now }

// SetCap has the set close what it has no room for, as soon as nobody is using it.
func (s *Set) SetCap(n int) { s.cap, s.draining = n, s.draining || n < s.cap }

// SetMaxIdle limits the idle connections. Zero is no limit, and less keeps none.
func (s *Set) SetMaxIdle(n int) { s.maxIdle = n }

// Close closes every connection that is not lent, and the rest when they come back.
// There must be no requests.
func (s *Set) Close() {
	s.closed = true
	s.RetireAll(PoolClosed)
}

// IsSettled reports whether there is surely no need to call Settle or Next.
func (s *Set) IsSettled() bool {
	return len(s.events)|s.touched.Len()|s.Dialer.wanted|s.maxIdle|s.config.MinIdle|s.config.KeepOpen|s.Dialer.later.Len() == 0 && !s.draining
}

// Settle starts the dials and closes that the last changes call for.
func (s *Set) Settle() {
	for s.recount(); s.isOverCap() && s.makeRoom(Shrunk); {
		s.recount()
	}
	s.draining = s.isOverCap()
	s.trimIdle()
	for s.recount(); s.Dialer.wanted > 0; s.recount() {
		if s.slots.Len() < s.cap {
			k := s.Dialer.wanting.First()
			k.inWanting.Remove() // classes take turns, or one would get every slot
			s.Dialer.dial(k, k.undialled.First(), nil)
		} else if !s.isShort() || !s.makeRoom(Evicted) {
			return
		}
	}
	s.Dialer.prefill()
	s.recount()
}

// Next returns the events in the order in which they happened.
func (s *Set) Next() (e Event, ok bool) {
	if s.told == len(s.events) {
		s.told, s.events = 0, s.events[:0]
		if cap(s.events) > 256 {
			s.events = nil
		}
		return e, false
	}
	e, s.events[s.told] = s.events[s.told], Event{}
	s.told++
	return e, true
}

func (s *Set) tell(e Event) { s.events = append(s.events, e) }

// Slots yields all that count toward the cap.
func (s *Set) Slots() iter.Seq[*Slot] { return s.slots.All() }

// Remaining counts the slots that Close has to wait for, and the tasks that it need not.
func (s *Set) Remaining() (slots, hopeless int) {
	return s.slots.Len() - s.overdue.Len(), s.writtenOff + s.overdue.Len()
}

// InUse is Figures.InUse.
func (s *Set) InUse() int { return s.inState[InUse] }

// Figures returns the counts at this moment.
func (s *Set) Figures() Figures {
	f := s.figures
	f.Idle, f.InUse, f.MaxIdle = s.inState[Idle], s.inState[InUse], s.cap
	f.Opening = s.slots.Len() - s.open() - f.Closing
	if s.maxIdle != 0 {
		f.MaxIdle = min(s.cap, max(s.maxIdle, s.config.MinIdle))
	}
	return f
}

func (s *Set) open() int { return s.inState[Idle] + s.inState[InUse] }

func (s *Set) staying() int { return s.slots.Len() - s.leaving }

func (s *Set) isOverCap() bool { return s.draining && s.staying() > s.cap }

// isShort reports whether requests need more slots than are free, or soon will be.
func (s *Set) isShort() bool {
	return s.Dialer.wanted > 0 && s.Dialer.wanted > s.cap-s.slots.Len()+s.vacating
}

// makeRoom evicts the least recently used idle connection, or else cancels a dial
// that nobody waits for.
func (s *Set) makeRoom(why Reason) bool {
	if c := s.idle.oldest(true); c != nil {
		s.destroy(c, why)
	} else if c := s.Dialer.unneededDial(); c != nil {
		s.Abandon(c, why)
	} else {
		return false
	}
	return true
}

// trimIdle closes nothing that MinIdle or KeepOpen would open again.
func (s *Set) trimIdle() {
	for s.maxIdle != 0 && s.inState[Idle] > max(s.maxIdle, s.config.MinIdle) && s.open() > s.config.KeepOpen {
		c := s.idle.oldest(s.base.idle > s.config.MinIdle)
		if c == nil {
			return
		}
		s.destroy(c, Surplus)
	}
}
