// Package stock answers "which connection?". It keeps a pool's connections under their
// cap, and leads each order to one: an idle one, one that comes back, or a new one.
//
// It has no lock, starts no goroutine and never sees a connection itself. Its user
// tells it the time and what has happened, then calls Settle and acts on its events.
package stock

import (
	"context"
	"iter"
	"time"

	"github.com/nestpool/nestpool/internal/heap"
	"github.com/nestpool/nestpool/internal/index"
	"github.com/nestpool/nestpool/internal/list"
)

// Config has the meanings of the pool's options. A timeout that is off is clock.Forever.
type Config struct {
	// New returns a zero Slot with its Item set.
	New func() *Slot

	// Limits returns a class's Min, and its UnusedTimeout or 0.
	Limits func(class string) (int, time.Duration)

	// Rest, if set, hears of each connection that nobody is using, before it is passed on
	// or shelved. It may hear of one twice.
	Rest func(*Slot)

	Min, MinIdle, KeepOpen, MaxUses, MaxDials int
	SpareValues                               context.Context // for the dials of MinIdle and KeepOpen

	AgeTimeout, AgeJitter, UnusedTimeout, StaleTimeout, KeepAlive time.Duration
	DialTimeout, PingTimeout, CloseTimeout                        time.Duration

	CanReset, CanRetag, HasAfterRelease, HasClose, HasAbort bool

	PatientDials bool // DialTimeout cancels nothing, but lets another dial start
	TellsMoves   bool
}

// A Stock needs Init before use, and must not be copied.
type Stock struct {
	now      time.Duration
	lastRank int64
	inState  [3]int
	events   []Event
	told     int
	touched  list.List[*class] // those that Settle has to count again
	wanted   int               // the dials that orders need now
	cap      int
	maxIdle  int
	draining bool // there may be more than the cap
	closed   bool
	base     class // the default class, which is never forgotten
	config   Config

	lastRoute                        int
	classes                          map[Key]*class
	wanting, surplus, later, failing list.List[*class]
	retries                          heap.Heap[*class] // failing ones, by when they change

	slots               list.List[*Slot] // all that count toward the cap
	leaving, vacating   int
	lost, overdue, kept list.List[*Slot]
	writtenOff          int
	byOwner             index.Index[*Slot] // idle ones, by their last holder
	spareShelves        list.Spares[shelf]

	// These and class.byAge are lazy: a node stays while its slot is lent, with a key that
	// is too low, and is put right when it comes up. So a loan pays for none.
	deadlines heap.Heap[*Slot]
	byAge     heap.Heap[*class] // by their oldest idle connection

	sparesAt   time.Duration // none is dialled before
	slowDialAt time.Duration
	figures    Figures
}

// An Event is something that the stock's user must act on.
type Event struct {
	Kind   Kind
	Slot   *Slot
	Order  *Order
	Task   Task
	Values context.Context // for the task; nil if there are none
	Err    error

	From, To State
	Reason   Reason
}

// A Kind says which of an event's fields are set.
type Kind uint8

// The kinds of event.
const (
	Filled     Kind = iota // Order has Slot, which is lent
	Failed                 // Order gets none, for the dial error Err; nil for a try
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

// Init makes s an empty stock, with a cap of 0.
func (s *Stock) Init(c Config) {
	*s = Stock{config: c, classes: map[Key]*class{}}
	s.base.min, s.base.unused = c.Limits("")
}

// SetTime must not go backwards.
func (s *Stock) SetTime(now time.Duration) { s.now = now }

// SetCap has the stock close what it has no room for, as soon as nobody is using it.
func (s *Stock) SetCap(n int) { s.cap, s.draining = n, s.draining || n < s.cap }

// SetMaxIdle limits the idle connections. Zero is no limit, and less keeps none.
func (s *Stock) SetMaxIdle(n int) { s.maxIdle = n }

// Close closes every connection that is not lent, and the rest when they come back.
// There must be no orders.
func (s *Stock) Close() {
	s.closed = true
	s.RetireAll(PoolClosed)
}

// IsSettled reports whether there is surely no need to call Settle or Next.
func (s *Stock) IsSettled() bool {
	return len(s.events)|s.touched.Len()|s.wanted|s.maxIdle|s.config.MinIdle|s.config.KeepOpen|s.later.Len() == 0 && !s.draining
}

// Settle starts the dials and closes that the last changes call for.
func (s *Stock) Settle() {
	for s.recount(); s.isOverCap() && s.makeRoom(Shrunk); {
		s.recount()
	}
	s.draining = s.isOverCap()
	s.trimIdle()
	for s.recount(); s.wanted > 0; s.recount() {
		if s.slots.Len() < s.cap {
			k := s.wanting.First()
			k.inWanting.Remove() // classes take turns, or one would get every slot
			s.dial(k, k.undialled.First(), nil)
		} else if !s.isShort() || !s.makeRoom(Evicted) {
			return
		}
	}
	s.openSpares()
	s.recount()
}

// Next returns the events in the order in which they happened.
func (s *Stock) Next() (e Event, ok bool) {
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

func (s *Stock) tell(e Event) { s.events = append(s.events, e) }

// Slots yields all that count toward the cap.
func (s *Stock) Slots() iter.Seq[*Slot] { return s.slots.All() }

// Remaining counts the slots that Close has to wait for, and the tasks that it need not.
func (s *Stock) Remaining() (slots, hopeless int) {
	return s.slots.Len() - s.overdue.Len(), s.writtenOff + s.overdue.Len()
}

// Classes returns the number of classes that are known, besides the default one.
func (s *Stock) Classes() int { return len(s.classes) }

// InUse is Figures.InUse.
func (s *Stock) InUse() int { return s.inState[InUse] }

// Figures returns the counts at this moment.
func (s *Stock) Figures() Figures {
	f := s.figures
	f.Idle, f.InUse, f.MaxIdle = s.inState[Idle], s.inState[InUse], s.cap
	f.Opening = s.slots.Len() - s.open() - f.Closing
	if s.maxIdle != 0 {
		f.MaxIdle = min(s.cap, max(s.maxIdle, s.config.MinIdle))
	}
	return f
}

func (s *Stock) open() int { return s.inState[Idle] + s.inState[InUse] }

func (s *Stock) staying() int { return s.slots.Len() - s.leaving }

func (s *Stock) isOverCap() bool { return s.draining && s.staying() > s.cap }

// isShort reports whether orders need more slots than are free, or soon will be.
func (s *Stock) isShort() bool { return s.wanted > 0 && s.wanted > s.cap-s.slots.Len()+s.vacating }

// makeRoom evicts the least recently used idle connection, or else cancels a dial
// that nobody waits for.
func (s *Stock) makeRoom(why Reason) bool {
	if c := s.oldestIdle(true); c != nil {
		s.destroy(c, why)
	} else if c := s.unneededDial(); c != nil {
		s.Abandon(c, why)
	} else {
		return false
	}
	return true
}

// trimIdle closes nothing that MinIdle or KeepOpen would open again.
func (s *Stock) trimIdle() {
	for s.maxIdle != 0 && s.inState[Idle] > max(s.maxIdle, s.config.MinIdle) && s.open() > s.config.KeepOpen {
		c := s.oldestIdle(s.base.idle > s.config.MinIdle)
		if c == nil {
			return
		}
		s.destroy(c, Surplus)
	}
}
