package nestpool

import (
	"context"
	"slices"
	"sync/atomic"
	"time"
)

// A conn is one slot under the cap, from the start of its dial to the end of
// its close. The engine's lock guards all but its atomic fields. What every loan
// touches comes first, so that it lies in few cache lines.
type conn struct {
	lease atomic.Uint64 // see loan
	pool  *engine
	value box
	class *class

	state      State
	task       task
	suspect    bool // it must pass Ping before it is lent again
	resumed    bool // the loan before this one had the same owner
	waitedFor  bool // the present loan's requester had to wait
	unobserved bool // OnAcquire was not told of the present loan

	ownDial bool // it was opened for the present loan

	seat      seat // of the present loan
	uses      int
	lastOwner int64  // an owner.id
	doom      Reason // why it must not be lent again, if so
	tag       string
	site      string // of the present loan

	expiresAt, idleSince, checkedAt, askedAt, lentAt time.Duration

	id             int64
	index          int     // in engine.conns
	jitter         float64 // its share of AgeJitter
	born, dialTime time.Duration
	workedAt       atomic.Int64 // the clock's reading when work last ended, if ThinkTimeout is on
	leakedUse      int          // the loan that was reported as a leak

	dialledFor     int64 // a claim's number
	slow           bool  // its dial is not relied on
	overran        bool  // and has passed a DialTimeout that is only patient
	visited        bool  // its check is no sign of life
	stuck          bool  // a call past its time limit is still using it
	writtenOff     bool
	writeOffAt     time.Duration
	starter        int64 // the visitor that started its task
	cancelInBubble context.CancelFunc
	taskDeadline   time.Duration
	cancelTask     context.CancelFunc
	requester      *request // the one that the task was started for, while it waits
	onVacated      func()   // runs under the lock when the slot is free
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
	if from == DoesNotExist || to == DoesNotExist || p.options.OnTransition != nil {
		p.recordMoveLocked(c, from, why)
	}
}

func (p *engine) recordMoveLocked(c *conn, from State, why Reason) {
	event := Transition{Conn: c.id, Class: c.class.name, From: from, To: c.state, Reason: why}
	if from == DoesNotExist {
		c.class.open++
		p.counters.PeakOpen = max(p.counters.PeakOpen, p.openLocked())
		p.counters.ClassMisses += int64(one(c.state == InUse))
		event.DialTime = c.dialTime
	} else if c.state == DoesNotExist {
		c.class.open--
		p.countCloseLocked(why)
	}
	if p.options.OnTransition != nil {
		p.transitions++
		event.Seq = p.transitions
		observeLocked(p, p.options.OnTransition, event)
	}
}

func (p *engine) openLocked() int { return p.inState[InFreePool] + p.inState[InUse] }

// setExpiryLocked works out once what each loan needs to know.
func (p *engine) setExpiryLocked(c *conn) {
	age, jitter := p.options.AgeTimeout, p.options.AgeJitter
	if jitter == 0 || jitter >= age {
		jitter = age / 10
	}
	if c.expiresAt = forever; age != forever {
		c.expiresAt = c.born + age - time.Duration(c.jitter*float64(max(jitter, 0)))
	}
}

func (p *engine) isAgedLocked(c *conn) bool { return p.clock.now >= c.expiresAt }

func (p *engine) isStaleLocked(c *conn) bool {
	return c.suspect || p.clock.now-c.checkedAt > p.options.StaleTimeout
}

// isReadyLocked reports whether an idle connection can be lent as it is.
func (p *engine) isReadyLocked(c *conn) bool { return !p.isStaleLocked(c) && !p.isAgedLocked(c) }

// shelveLocked makes a connection available after its dial or check, unless it
// was doomed meanwhile.
func (p *engine) shelveLocked(c *conn) {
	if c.writtenOff {
		p.closeLocked(c)
		return
	}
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
	p.closeLocked(c)
}

func (p *engine) closeLocked(c *conn) {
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
	if c.writeOffAt = p.clock.now + writeOffGrace; !c.stuck {
		c.writeOffAt += p.options.CloseTimeout
	}
	p.wakeByLocked(c.writeOffAt)
	p.leaving += one(!c.writtenOff)
	p.spawn(name, hook, func(error) {
		p.leaving -= one(!c.writtenOff)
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
	if c.writtenOff {
		p.writtenOff--
		p.wakeByLocked(p.clock.now) // another may be waiting to be written off
		return
	}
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
