package nestpool

import (
	"cmp"
	"slices"
	"time"
)

// sweep enforces every deadline that has passed, and sets the timer for the next.
func (p *engine) sweep() {
	now := readClock()
	p.mu.Lock()
	p.running++
	defer p.exit()
	defer p.unlock()
	p.clock.follow(now)
	p.clock.wakeAt, p.clock.ticking = forever, false

	acquires, waiting := p.tally.acquires, p.queued.len
	p.warnOfStallLocked()
	p.expireRequestsLocked()
	p.expireConnsLocked()
	p.expireFailuresLocked()
	p.settleLocked()
	p.warnOfLeaksLocked()
	if p.tally.acquires != acquires || p.queued.len != waiting {
		p.startTickLocked() // those who moved have new deadlines
	}
}

// isDueLocked reports whether the time has come, and otherwise sets the timer for it.
func (p *engine) isDueLocked(at time.Duration) bool {
	if p.clock.now >= at {
		return true
	}
	p.wakeByLocked(at)
	return false
}

func (p *engine) expireRequestsLocked() {
	// A patient wait does not run out beside a dial that began in time.
	from, dialStart := time.Duration(0), forever
	if p.extras.patientWaits {
		from = p.slowDialAt
		for _, c := range p.conns {
			if c.task == dialing && c.class.needy.len > 0 && !c.class.failure.isFull {
				dialStart = min(dialStart, c.born)
			}
		}
	}
	isOverdue := func(r *request) bool {
		deadline := max(r.since, from) + p.options.AcquireTimeout
		return p.isDueLocked(deadline) && dialStart >= deadline
	}
	var overdue []*request
	for r := range p.queued.all() {
		if !isOverdue(r) {
			break // the rest came later
		}
		overdue = append(overdue, r)
	}
	for r := range p.admitted.all() {
		if isOverdue(r) {
			overdue = append(overdue, r)
		}
	}
	// Every error describes the pool as it was before any of them left.
	for _, r := range overdue {
		r.err = p.timeoutErrorLocked(r, nil)
	}
	for _, r := range overdue {
		p.failLocked(r, r.err)
	}
}

func (p *engine) expireConnsLocked() {
	conns := slices.Clone(p.conns)
	// Longest idle first, so that Min keeps those that were used last.
	slices.SortFunc(conns, func(a, b *conn) int { return cmp.Compare(a.idleSince, b.idleSince) })
	for _, c := range conns {
		if c.isShelved() && p.isDueLocked(c.expiresAt) {
			p.destroyLocked(c, ReasonAged)
		}
	}
	for _, c := range conns {
		switch {
		case c.isShelved():
			p.expireIdleLocked(c)
		case c.task == dialing && !c.overran && p.isDueLocked(c.taskDeadline):
			p.dialOverranLocked(c)
		case c.task == checking && p.isDueLocked(c.taskDeadline):
			p.checkOverranLocked(c)
		case (c.task == closing || c.task == abandoned) && p.isDueLocked(c.writeOffAt):
			p.writeOffLocked(c)
		case c.isLent():
			p.expireThinkerLocked(c)
		}
	}
}

func (p *engine) expireIdleLocked(c *conn) {
	k := c.class
	isSpare := p.openLocked() > p.options.Min && k.open > k.options.Min && (k != p.base || len(k.idle) > p.options.MinIdle)
	switch {
	case isSpare && p.isDueLocked(c.idleSince+effective(k.options.UnusedTimeout, p.options.UnusedTimeout)):
		p.destroyLocked(c, ReasonUnused)
	case p.isDueLocked(c.checkedAt + p.options.KeepAlive):
		p.pingLocked(c, nil)
	}
}

func (p *engine) expireFailuresLocked() {
	for k := range p.failing.all() {
		if k.needy.len+k.dialing == 0 && p.isDueLocked(k.failure.at+failureMemory) {
			p.forgetFailureLocked(k)
		}
	}
}
