package conns

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/container/list"
)

// A Task is what the set's user is to do with a connection. While it lasts, nobody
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
	request    *Request // that it was started for, while that waits
	ofRequest  list.Link[*Slot]
	inDials    list.Link[*Slot]
	dialledFor int64
	round      int           // of the class's failures, when the dial began
	limitAt    time.Duration // when it overruns or, once leaving, is written off
	graceAt    time.Duration // while it counts as vacating; else 0

	overran, stuck, writtenOff bool
}

// DialledFor returns the number of the request whose values c was opened with, or 0.
func (c *Slot) DialledFor() int64 { return c.dialledFor }

// IsUnclaimedDial reports whether c is being opened for nobody in particular.
func (c *Slot) IsUnclaimedDial() bool { return c.phase == dialing && c.request == nil }

// IsVisited reports whether c's Visit is in progress.
func (c *Slot) IsVisited() bool { return c.phase == checking && c.task == Visit }

// MarkStuck says that a call past its time limit is still using c, whose close
// then gets no time of its own.
func (c *Slot) MarkStuck() { c.stuck = true }

func (c *Slot) attach(o *Request) {
	c.request = o
	o.tasks.PushBack(&c.ofRequest, c)
}

func (s *Set) detach(c *Slot) {
	c.request = nil
	c.ofRequest.Remove()
}

func (s *Set) start(values context.Context, c *Slot, p phase, t Task, limit time.Duration) {
	c.phase, c.task, c.limitAt = p, t, s.now+limit
	s.Deadlines.schedule(c)
	s.touch(c.class)
	s.tell(Event{Kind: Start, Slot: c, Task: t, Values: values})
}

// endTask stops counting c as on its way, and returns the request that waited on it, if any.
func (s *Set) endTask(c *Slot) *Request {
	k, o := c.class, c.request
	s.detach(c)
	c.aside.Remove()
	switch c.phase {
	case dialing:
		if !c.isReliedOn() {
			k.slowDials--
		}
		c.inDials.Remove()
		s.Dialer.needsDial(o)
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
func (s *Set) check(c *Slot, o *Request, t Task) {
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
func (s *Set) StartVisit(c *Slot) {
	s.idle.remove(c)
	s.check(c, nil, Visit)
}

// Checked reports the end of a Ping, AfterRelease or Visit.
func (s *Set) Checked(c *Slot, passed bool) {
	o := s.endTask(c)
	switch c.task {
	case Ping:
		c.checkedAt, c.suspect = s.now, false
	case AfterRelease:
		c.checkedAt = s.now
		s.idle.rerank(c)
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
func (s *Set) checkOverran(c *Slot) {
	if k := c.class; k.idle > 0 {
		for other := range k.slots.All() {
			if other.phase == resting && s.isStale(other) {
				s.idle.remove(other)
				s.check(other, nil, Ping)
			}
		}
	}
	s.Abandon(c, CheckFailed)
}

// Abandon cancels c's dial or check, and dooms c.
func (s *Set) Abandon(c *Slot, why Reason) {
	wasChecking := c.phase == checking
	o := s.endTask(c)
	c.phase, c.doom, c.limitAt = abandoned, why, max(s.now, c.limitAt)+writeOffGrace
	s.startLeaving(c)
	s.Deadlines.schedule(c)
	s.tell(Event{Kind: Cancel, Slot: c})
	if o != nil && wasChecking {
		s.seek(o)
	}
}

// destroy closes a connection that has no task, and no holder any more.
func (s *Set) destroy(c *Slot, why Reason) {
	if c.phase == resting {
		s.idle.remove(c)
	}
	if c.uses == 0 && s.now-c.born < shortLife && (why == Aged || why == CheckFailed) {
		s.Dialer.prefillAt = s.now + prefillPause
	}
	c.phase = loose
	s.move(c, Absent, why)
	s.close(c)
}

func (s *Set) close(c *Slot) {
	if s.config.HasClose {
		s.leave(c, Close)
	} else {
		s.vacate(c)
	}
}

// leave keeps c's slot taken until t has ended, so that the server never sees more than the cap.
func (s *Set) leave(c *Slot, t Task) {
	limit := writeOffGrace
	if !c.stuck {
		limit += s.config.CloseTimeout
	}
	c.phase = closing
	s.startLeaving(c)
	s.start(nil, c, closing, t, limit) //nolint:staticcheck // there are no values
}

// Left reports the end of a Close or an Abort.
func (s *Set) Left(c *Slot) {
	s.endTask(c)
	s.vacate(c)
}

func (s *Set) startLeaving(c *Slot) {
	if !c.writtenOff {
		c.graceAt = s.now + leavingGrace
		s.vacating++
		s.countLeaving(c, 1)
	}
}

func (s *Set) stopLeaving(c *Slot) {
	if !c.writtenOff {
		s.endGrace(c)
		s.countLeaving(c, -1)
	}
}

func (s *Set) countLeaving(c *Slot, change int) {
	s.leaving += change
	if c.phase == closing {
		s.figures.Closing += change
	}
}

func (s *Set) endGrace(c *Slot) {
	if c.graceAt != 0 {
		c.graceAt = 0
		s.vacating--
	}
}

// vacate frees c's slot under the cap.
func (s *Set) vacate(c *Slot) {
	if c.writtenOff {
		s.writtenOff--
		if next := s.overdue.First(); next != nil {
			s.writeOff(next)
		}
		return
	}
	c.inSet.Remove()
	c.inClass.Remove()
	s.Deadlines.byTime.Remove(&c.deadline)
	c.class.byAge.Remove(&c.age)
	s.touch(c.class)
}

// writeOff frees the slot of a task that ignores its time limit. The server may still
// count that connection, so there are never more of them than the cap.
func (s *Set) writeOff(c *Slot) {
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
func (s *Set) WrittenOff() int { return s.writtenOff }

// Dialled reports the end of a Dial task.
func (s *Set) Dialled(c *Slot, r DialResult) {
	k, wasAbandoned := c.class, c.phase == abandoned
	o := s.endTask(c)
	c.dialTime = s.now - c.born
	s.figures.DialTime += c.dialTime
	if r.Err != nil {
		if !wasAbandoned {
			s.Dialer.dialFailed(k, o, r, c.round)
		}
		s.vacate(c)
		return
	}
	if c.writtenOff {
		s.close(c)
		return
	}
	k.opened++
	if r.IsSlow {
		s.Dialer.slowDialAt = s.now
	}
	c.born, c.idleSince, c.checkedAt = s.now, s.now, s.now
	s.Deadlines.setExpiry(c)
	s.idle.rerank(c)
	if c.doom != 0 {
		s.move(c, Idle, Prefilled)
		s.destroy(c, c.doom)
		return
	}
	s.Dialer.forgetFailure(k)
	// It goes to whoever is first in line, which need not be the one it was dialled for.
	if o == nil || !o.Fresh {
		o = s.takerOf(c)
	}
	if o != nil {
		s.give(c, o)
		return
	}
	s.move(c, Idle, Prefilled)
	s.putIdle(c)
}
