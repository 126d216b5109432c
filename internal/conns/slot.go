package conns

import (
	"iter"
	"time"

	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/index"
	"github.com/nestpool/nestpool/internal/container/list"
)

// A State is where a connection is in its life.
type State uint8

// A connection that is being opened or closed is Absent.
const (
	Absent State = iota
	Idle
	InUse
)

// A Reason says why a connection changed state. The zero value is none.
type Reason uint8

// The pool's reasons.
const (
	Acquired Reason = iota + 1
	Released
	Prefilled
	Discarded
	CheckFailed
	Aged
	Unused
	Evicted
	Fatal
	Purged
	WornOut
	Reclaimed
	Hijacked
	Surplus
	Shrunk
	PoolClosed
	Reasons // one above the last
)

// A phase says who has a slot's connection.
type phase uint8

const (
	loose phase = iota // only within a call
	resting
	lent
	dialing
	checking
	abandoned // its dial or check was cancelled, but has not ended
	closing
)

// A Slot is a place under the cap, from the start of a dial to the end of a close.
type Slot struct {
	Item any // the user's

	class       *class
	state       State
	phase       phase
	doom        Reason // why it must not be lent again
	isScheduled bool   // its deadline's key is early enough for any time at which it is resting
	suspect     bool   // it must pass a ping first

	// isNeedless marks a loan that got its owner's last connection although a more recently used
	// one would have done. It counts as no use, or owners who take turns would keep theirs for ever.
	isNeedless bool

	uses      int   // loans that have ended
	lastOwner int64 // of the last of them
	rank      int64 // rises with each return
	tag       string

	expiresAt, idleSince, checkedAt, remindAt time.Duration

	deadline, age heap.Node[*Slot]
	place         place
	ofOwner       index.Entry[*Slot]
	aside         list.Link[*Slot] // in a kept list if idle, else in lost or overdue
	tagPlace      place

	id             int64
	jitter         float64
	born, dialTime time.Duration
	inSet          list.Link[*Slot]
	inClass        list.Link[*Slot]
	job
}

// ID counts the set's dials from 1.
func (c *Slot) ID() int64 { return c.id }

// Class returns what c was opened for.
func (c *Slot) Class() Key { return c.class.key }

// Tag names the state that c's holders have left.
func (c *Slot) Tag() string { return c.tag }

// SetTag is for c's holder.
func (c *Slot) SetTag(tag string) { c.tag = tag }

// Uses counts the loans that have ended.
func (c *Slot) Uses() int { return c.uses }

// LastOwner returns the owner of the last of them, or 0.
func (c *Slot) LastOwner() int64 { return c.lastOwner }

// Born returns when c was opened, or until then, when its dial began.
func (c *Slot) Born() time.Duration { return c.born }

// DialTime returns how long c took to open.
func (c *Slot) DialTime() time.Duration { return c.dialTime }

// IsLent reports whether c has a holder.
func (c *Slot) IsLent() bool { return c.phase == lent }

// IsIdle reports whether c is there to be taken.
func (c *Slot) IsIdle() bool { return c.phase == resting }

// IsClosing reports whether c is being closed, and still counts toward the cap.
func (c *Slot) IsClosing() bool { return c.phase == closing && !c.writtenOff && !c.aside.IsListed() }

// IsSuspect reports whether c must pass a ping before its next loan.
func (c *Slot) IsSuspect() bool { return c.suspect }

// Doom has a lent connection closed when it comes back. It is false if that was so already.
func (c *Slot) Doom(why Reason) bool {
	if c.doom != 0 {
		return false
	}
	c.doom = why
	return true
}

// Retire sees to it that no connection of a class is lent again.
func (s *Set) Retire(class string, why Reason) { s.retire(s.slotsOf(class), why) }

// RetireAll is Retire for every class.
func (s *Set) RetireAll(why Reason) { s.retire(s.slots.All(), why) }

func (s *Set) retire(slots iter.Seq[*Slot], why Reason) {
	var busy []*Slot
	for c := range slots {
		switch c.phase {
		case resting:
			s.destroy(c, why)
		case lent:
			c.Doom(why)
		case dialing, checking:
			busy = append(busy, c)
		default:
		}
	}
	for _, c := range busy { // last, since their requests go on to look at the idle ones
		s.Abandon(c, why)
	}
}

// Suspect has each open connection of a class pinged before its next loan.
func (s *Set) Suspect(class string) {
	for c := range s.slotsOf(class) {
		c.suspect = c.suspect || c.state != Absent
	}
}

func (s *Set) isStale(c *Slot) bool { return c.suspect || s.now-c.checkedAt > s.config.StaleTimeout }

// move changes c's state.
func (s *Set) move(c *Slot, to State, why Reason) {
	from := c.state
	c.state = to
	s.inState[from]--
	s.inState[to]++
	if from == Absent || to == Absent || s.config.TellsMoves {
		s.recordMove(c, from, why)
	}
}

func (s *Set) recordMove(c *Slot, from State, why Reason) {
	if k := c.class; from == Absent {
		k.open++
		s.figures.PeakOpen = max(s.figures.PeakOpen, s.open())
		s.idle.grown(k)
		s.Deadlines.reviewKept(k)
	} else if c.state == Absent {
		k.open--
		s.figures.Closes[why]++
	}
	if s.config.TellsMoves {
		s.tell(Event{Kind: Moved, Slot: c, From: from, To: c.state, Reason: why})
	}
}
