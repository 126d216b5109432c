package nestpool

import (
	"context"
	"slices"
	"sync/atomic"
	"time"
)

// A conn is one slot under the cap, from the start of its dial to the end of
// its close. The engine's lock guards all but its atomic fields.
type conn struct {
	pool   *engine
	value  box
	class  *class
	id     int64
	index  int     // in engine.conns
	jitter float64 // its share of AgeJitter

	state   State
	doom    Reason // why it must not be lent again, if so
	uses    int
	suspect bool // it must pass Ping before it is lent again

	dialTime   time.Duration
	site       string // of the present loan
	unobserved bool   // OnAcquire was not told of the present loan
	waitedFor  bool   // its requester had to wait
	leakedUse  int    // the loan that was reported as a leak
	tag        string
	lastOwner  int64 // an owner.id
	resumed    bool  // the loan before this one had the same owner

	born, idleSince, checkedAt, askedAt, lentAt time.Duration

	lease    atomic.Uint64 // see loan
	workedAt atomic.Int64  // when work last ended, if ThinkTimeout is on
	seat     seat          // of the present loan

	task         task
	taskDeadline time.Duration
	onVacated    func() // runs under the lock when the slot is free
	cancelTask   context.CancelFunc
	requester    *request // the one that the task was started for, while it waits
}

// isShelved reports whether c is in its class's idle stack.
func (c *conn) isShelved() bool { return c.state == InFreePool && c.task == noTask }

// isLent reports whether c has a holder.
func (c *conn) isLent() bool { return c.state == InUse && c.task == noTask }

// moveLocked makes every change of state.
func (p *engine) moveLocked(c *conn, to State, why Reason) {
	from := c.state
	c.state = to
	p.inState[from]--
	p.inState[to]++
	if from == DoesNotExist {
		c.class.open++
		p.counters.PeakOpen = max(p.counters.PeakOpen, p.openLocked())
	} else if to == DoesNotExist {
		c.class.open--
		p.countCloseLocked(why)
	}
	if p.options.OnTransition != nil {
		p.transitions++
		event := Transition{Seq: p.transitions, Conn: c.id, Class: c.class.name, From: from, To: to, Reason: why}
		if from == DoesNotExist {
			event.DialTime = c.dialTime
		}
		observeLocked(p, p.options.OnTransition, event)
	}
	if to != DoesNotExist && to != from {
		p.warnings.stuck = false
	}
}

func (p *engine) openLocked() int { return p.inState[InFreePool] + p.inState[InUse] }

func (p *engine) expiryLocked(c *conn) time.Duration {
	age, jitter := p.options.AgeTimeout, p.options.AgeJitter
	if age == forever {
		return forever
	}
	if jitter == 0 || jitter >= age {
		jitter = age / 10
	}
	return c.born + age - time.Duration(c.jitter*float64(max(jitter, 0)))
}

func (p *engine) isAgedLocked(c *conn) bool { return p.clock.now >= p.expiryLocked(c) }

func (p *engine) isStaleLocked(c *conn) bool {
	return c.suspect || p.clock.now-c.checkedAt > p.options.StaleTimeout
}

// isReadyLocked reports whether an idle connection can be lent as it is.
func (p *engine) isReadyLocked(c *conn) bool { return !p.isStaleLocked(c) && !p.isAgedLocked(c) }

func (p *engine) lendLocked(c *conn, s seat, to *claim, askedAt time.Duration) loan {
	p.counters.ClassMisses += int64(one(c.state == DoesNotExist))
	if tag := to.scope.tag; tag != "" {
		p.counters.TagHits += int64(one(tag == c.tag))
		p.counters.TagMisses += int64(one(tag != c.tag))
	}
	var id int64
	if o := s.owner; o != nil {
		if o.id == 0 {
			p.lastOwner--
			o.id = p.lastOwner
		}
		id = o.id
	}
	c.resumed, c.lastOwner, c.askedAt = id != 0 && c.lastOwner == id, id, askedAt
	p.moveLocked(c, InUse, ReasonAcquired)
	c.seat, c.lentAt, c.class.lentAt = s, p.clock.now, p.clock.now
	c.site, c.waitedFor = to.site, to.waited
	c.uses++
	p.counters.Acquires++
	p.counters.DeepestLevel = max(p.counters.DeepestLevel, int(s.level))
	return loan{conn: c, number: c.lease.Load()}
}

// uncountLocked takes back the count of a loan that its requester never got.
func (p *engine) uncountLocked(c *conn) {
	p.counters.Acquires--
	p.counters.ClassMisses -= int64(one(c.uses == 1 && c.lentAt == c.born))
}

// endLoanLocked takes c and its permit back. Any reason but ReasonReleased destroys c.
func (p *engine) endLoanLocked(c *conn, why Reason) {
	c.endLease()
	p.unseatLocked(c)
	c.idleSince, c.checkedAt = p.clock.now, p.clock.now
	switch {
	case why != ReasonReleased:
		p.destroyLocked(c, why)
	case c.doom != "":
		p.destroyLocked(c, c.doom)
	case p.isAgedLocked(c):
		p.destroyLocked(c, ReasonAged)
	case c.uses == p.options.MaxUses && c.uses > 0:
		p.destroyLocked(c, ReasonWornOut)
	case p.draining && p.isOverCapLocked():
		p.destroyLocked(c, ReasonShrunk)
	case p.driver.AfterRelease != nil:
		p.checkLocked(c, nil, "AfterRelease", p.driver.AfterRelease)
	default:
		p.moveLocked(c, InFreePool, ReasonReleased)
		c.class.shelve(c)
	}
	p.settleLocked()
}

func (p *engine) unseatLocked(c *conn) {
	held := p.clock.now - c.lentAt
	p.counters.HoldTime += held
	if p.options.OnRelease != nil {
		if !c.unobserved {
			observeLocked(p, p.options.OnRelease, ReleaseEvent{c.class.name, int(c.seat.level), held})
		}
		c.unobserved = false
	}
	p.gate.giveBack(c.seat)
	c.seat = seat{}
}

// shelveLocked makes a connection available after its dial or check, unless it
// was doomed meanwhile.
func (p *engine) shelveLocked(c *conn) {
	if c.state == InUse && c.doom == "" {
		p.moveLocked(c, InFreePool, ReasonReleased)
	}
	if c.state == InFreePool {
		c.class.shelve(c)
	}
	if c.doom != "" {
		p.destroyLocked(c, c.doom)
	}
}

func everyConn(*conn) bool { return true }

// retireLocked sees to it that no chosen connection is lent again. A holder
// keeps its connection until it releases it.
func (p *engine) retireLocked(why Reason, chosen func(*conn) bool) {
	var busy []*conn
	for _, c := range slices.Clone(p.conns) {
		switch {
		case c.task == closing || c.task == abandoned || !chosen(c):
		case c.isShelved():
			p.destroyLocked(c, why)
		case c.task != noTask:
			busy = append(busy, c)
		case c.doom == "":
			c.doom = why
		}
	}
	// Last, since their requesters go on to look at the idle connections.
	for _, c := range busy {
		if c.task == dialing || c.task == checking {
			p.abandonLocked(c, why)
		}
	}
}

// destroyLocked closes a connection that is shelved or whose loan has ended.
func (p *engine) destroyLocked(c *conn, why Reason) {
	if c.state == InFreePool {
		c.class.unshelve(c)
	}
	p.moveLocked(c, DoesNotExist, why)
	if p.driver.Close == nil {
		p.vacateLocked(c)
		return
	}
	p.leaveLocked(c, "Close", func() error { return p.closeValue(c) })
}

const leavingGrace = 2 * time.Second

// leaveLocked keeps c's slot taken until hook has returned, so that the server
// never sees more than the cap.
func (p *engine) leaveLocked(c *conn, name string, hook func() error) {
	c.task, c.taskDeadline = closing, p.clock.now+leavingGrace
	p.leaving++
	p.spawn(name, hook, func(error) {
		p.leaving--
		p.vacateLocked(c)
	})
}

func (p *engine) closeValue(c *conn) error {
	ctx, cancel := context.WithTimeout(p.hookContext(context.Background(), c.class), p.options.CloseTimeout)
	defer cancel()
	return p.driver.Close(ctx, c.value)
}

// vacateLocked frees c's slot under the cap.
func (p *engine) vacateLocked(c *conn) {
	last := len(p.conns) - 1
	p.conns[c.index] = p.conns[last]
	p.conns[c.index].index = c.index
	p.conns[last] = nil
	p.conns = p.conns[:last]
	p.unrefLocked(c.class)
	if c.onVacated != nil {
		c.onVacated()
	}
	p.announceLocked()
}
