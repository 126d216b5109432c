package stock

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/list"
)

// A Task is what the stock's user is to do with a connection. While it lasts, nobody
// else touches that connection.
type Task uint8

// The end of a task is reported with Dialled, Checked or Left.
const (
	Dial Task = iota
	Ping
	AfterRelease
	Visit // a check that is no sign of life
	Close
	Abort
)

const (
	// leavingGrace is how long a slot that is being vacated is worth waiting for.
	leavingGrace = 2 * time.Second

	// writeOffGrace is how long a task has to end once its time is up.
	writeOffGrace = 500 * time.Millisecond
)

// A job is a slot's task.
type job struct {
	task       Task
	order      *Order // that it was started for, while that waits
	ofOrder    list.Link[*Slot]
	inDials    list.Link[*Slot]
	dialledFor int64
	round      int           // of the class's failures, when the dial began
	limitAt    time.Duration // when it overruns or, once leaving, is written off
	graceAt    time.Duration // while it counts as vacating; else 0

	overran, stuck, writtenOff bool
}

// DialledFor returns the number of the order whose values c was opened with, or 0.
func (c *Slot) DialledFor() int64 { return c.dialledFor }

// IsUnclaimedDial reports whether c is being opened for nobody in particular.
func (c *Slot) IsUnclaimedDial() bool { return c.phase == dialing && c.order == nil }

// IsVisited reports whether c's Visit is in progress.
func (c *Slot) IsVisited() bool { return c.phase == checking && c.task == Visit }

// MarkStuck says that a call past its time limit is still using c, whose close
// then gets no time of its own.
func (c *Slot) MarkStuck() { c.stuck = true }

func (c *Slot) attach(o *Order) {
	c.order = o
	o.tasks.PushBack(&c.ofOrder, c)
}

func (s *Stock) detach(c *Slot) {
	c.order = nil
	c.ofOrder.Remove()
}

func (s *Stock) start(values context.Context, c *Slot, p phase, t Task, limit time.Duration) {
	c.phase, c.task, c.limitAt = p, t, s.now+limit
	s.schedule(c)
	s.touch(c.class)
	s.tell(Event{Kind: Start, Slot: c, Task: t, Values: values})
}

// endTask stops counting c as on its way, and returns the order that waited on it, if any.
func (s *Stock) endTask(c *Slot) *Order {
	k, o := c.class, c.order
	s.detach(c)
	c.aside.Remove()
	switch c.phase {
	case dialing:
		if !c.isReliedOn() {
			k.slowDials--
		}
		c.inDials.Remove()
		s.needsDial(o)
	case checking:
		if o == nil {
			k.coming--
		} else {
			o.inLine.Remove()
			o.Again = true
		}
	default:
		s.stopLeaving(c)
	}
	c.phase = loose
	s.touch(k)
	return o
}

// check starts a task that c must pass before it is lent again, for o if that is not nil.
func (s *Stock) check(c *Slot, o *Order, t Task) {
	var values context.Context
	if o == nil {
		c.class.coming++
	} else {
		values = o.Values
		c.attach(o)
		c.class.pinging.PushBack(&o.inLine, o)
	}
	s.start(values, c, checking, t, s.config.PingTimeout)
}

// StartVisit has a Visit run on an idle connection, which keeps its place.
func (s *Stock) StartVisit(c *Slot) {
	s.unshelve(c)
	s.check(c, nil, Visit)
}

// Checked reports the end of a Ping, AfterRelease or Visit.
func (s *Stock) Checked(c *Slot, passed bool) {
	o := s.endTask(c)
	switch c.task {
	case Ping:
		c.checkedAt, c.suspect = s.now, false
	case AfterRelease:
		c.checkedAt = s.now
		s.rerank(c)
	default:
	}
	if !passed {
		c.Doom(CheckFailed)
	}
	switch {
	case c.writtenOff:
		s.close(c)
	case o != nil && c.doom == 0:
		s.fill(c, o)
	default:
		s.offer(c)
		if o != nil {
			s.seek(o)
		}
	}
}

// checkOverran pings all of the class's stale connections side by side. If the network
// swallowed one it may have swallowed all, and each would cost a caller a PingTimeout.
func (s *Stock) checkOverran(c *Slot) {
	if k := c.class; k.idle > 0 {
		for other := range k.slots.All() {
			if other.phase == shelved && s.isStale(other) {
				s.unshelve(other)
				s.check(other, nil, Ping)
			}
		}
	}
	s.Abandon(c, CheckFailed)
}

// Abandon cancels c's dial or check, and dooms c.
func (s *Stock) Abandon(c *Slot, why Reason) {
	wasChecking := c.phase == checking
	o := s.endTask(c)
	c.phase, c.doom, c.limitAt = abandoned, why, max(s.now, c.limitAt)+writeOffGrace
	s.startLeaving(c)
	s.schedule(c)
	s.tell(Event{Kind: Cancel, Slot: c})
	if o != nil && wasChecking {
		s.seek(o)
	}
}

// destroy closes a connection that has no task, and no holder any more.
func (s *Stock) destroy(c *Slot, why Reason) {
	if c.phase == shelved {
		s.unshelve(c)
	}
	if c.uses == 0 && s.now-c.born < shortLife && (why == Aged || why == CheckFailed) {
		s.sparesAt = s.now + sparePause
	}
	c.phase = loose
	s.move(c, Absent, why)
	s.close(c)
}

func (s *Stock) close(c *Slot) {
	if s.config.HasClose {
		s.leave(c, Close)
	} else {
		s.vacate(c)
	}
}

// leave keeps c's slot taken until t has ended, so that the server never sees more than the cap.
func (s *Stock) leave(c *Slot, t Task) {
	limit := writeOffGrace
	if !c.stuck {
		limit += s.config.CloseTimeout
	}
	c.phase = closing
	s.startLeaving(c)
	s.start(nil, c, closing, t, limit) //nolint:staticcheck // there are no values
}

// Left reports the end of a Close or an Abort.
func (s *Stock) Left(c *Slot) {
	s.endTask(c)
	s.vacate(c)
}

func (s *Stock) startLeaving(c *Slot) {
	if !c.writtenOff {
		c.graceAt = s.now + leavingGrace
		s.vacating++
		s.countLeaving(c, 1)
	}
}

func (s *Stock) stopLeaving(c *Slot) {
	if !c.writtenOff {
		s.endGrace(c)
		s.countLeaving(c, -1)
	}
}

func (s *Stock) countLeaving(c *Slot, change int) {
	s.leaving += change
	if c.phase == closing {
		s.figures.Closing += change
	}
}

func (s *Stock) endGrace(c *Slot) {
	if c.graceAt != 0 {
		c.graceAt = 0
		s.vacating--
	}
}

// vacate frees c's slot under the cap.
func (s *Stock) vacate(c *Slot) {
	if c.writtenOff {
		s.writtenOff--
		if next := s.overdue.First(); next != nil {
			s.writeOff(next)
		}
		return
	}
	c.inStock.Remove()
	c.inClass.Remove()
	s.deadlines.Remove(&c.deadline)
	c.class.byAge.Remove(&c.age)
	s.touch(c.class)
}

// writeOff frees the slot of a task that ignores its time limit. The server may still
// count that connection, so there are never more of them than the cap.
func (s *Stock) writeOff(c *Slot) {
	s.endGrace(c)
	s.overdue.Keep(&c.aside, c, s.writtenOff >= s.cap)
	if c.aside.IsListed() {
		return
	}
	if c.state != Absent {
		s.move(c, Absent, c.doom)
	}
	s.stopLeaving(c)
	s.vacate(c)
	c.writtenOff = true
	s.writtenOff++
	s.figures.WriteOffs++
	s.tell(Event{Kind: WrittenOff, Slot: c})
}

// WrittenOff returns how many such tasks have not ended yet.
func (s *Stock) WrittenOff() int { return s.writtenOff }
