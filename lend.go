package nestpool

import "time"

// lendLocked starts a loan of a connection that is in no idle stack.
func (p *engine) lendLocked(c *conn, s seat, to *claim, askedAt time.Duration) loan {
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
	c.ownDial = c.uses == 0 && to.number != 0 && c.dialledFor == to.number
	c.uses++
	p.warnings.stuck = false
	p.tally.acquires++
	p.tally.deepest = max(p.tally.deepest, int(s.level))
	return loan{conn: c, number: c.lease.Load()}
}

// uncountLocked takes back the count of a loan that its requester never got.
func (p *engine) uncountLocked(c *conn) {
	p.tally.acquires--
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
	p.tally.holdTime += held
	p.warnings.stuck = false
	if p.options.OnRelease != nil {
		if !c.unobserved {
			observeLocked(p, p.options.OnRelease, ReleaseEvent{c.class.name, int(c.seat.level), held})
		}
		c.unobserved = false
	}
	p.gate.giveBack(c.seat)
	c.seat = seat{}
}
