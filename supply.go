package nestpool

import (
	"context"

	"github.com/nestpool/nestpool/internal/adapter"
)

// This file leads every permit to a connection: an idle one, one that comes
// back, or a new one, for which another class may have to make room.

// seekLocked finds a connection for an admitted request, or puts it in line for one.
func (p *engine) seekLocked(r *request) {
	k := r.class
	if (k.needy.len == 0 || r.try) && p.takeIdleLocked(r) {
		return
	}
	switch {
	case r.try:
		if r.mode != adapter.IfIdle {
			p.openForLaterLocked(r.ctx, k)
		}
		p.failLocked(r, ErrNoneFree)
		return
	case p.isRefusedLocked(r):
		p.failLocked(r, p.dialErrorLocked(r))
		return
	}
	if r.started {
		p.countWaitLocked(r) // it is back from a failed ping
	}
	if k.needy.len == 0 {
		p.hungry.pushBack(&k.hungry, k)
	}
	// Deeper requests go first here too, since slow dials make this the line that matters.
	ahead := k.needy.tail
	for ahead != nil && r.precedes(ahead.item) {
		ahead.item.passed++
		ahead = ahead.prev
	}
	k.needy.insertAfter(ahead, &r.inLine, r)
}

func (r *request) precedes(other *request) bool {
	if r.seat.level == other.seat.level {
		return r.arrival < other.arrival // r is back from a failed check
	}
	return r.seat.level > other.seat.level && other.passed < maxPassOvers
}

// unseekLocked takes r out of line. A dial or check for it goes on without it.
func (p *engine) unseekLocked(r *request) {
	k := r.class
	if c := r.pending; c != nil {
		c.requester, r.pending = nil, nil
		if c.task == checking {
			k.coming++
		}
	}
	if r.inLine.item != nil {
		k.needy.remove(&r.inLine)
		if k.needy.len == 0 {
			p.hungry.remove(&k.hungry)
		}
	}
}

// takeIdleLocked lends r an idle connection, or starts to check one for it. It
// reports false if there is none.
func (p *engine) takeIdleLocked(r *request) bool {
	for k := r.class; r.mode != adapter.Fresh; {
		c := p.pickLocked(k, &r.scope.want, r.seat.owner)
		switch {
		case c == nil:
			return false
		case p.isAgedLocked(c):
			p.destroyLocked(c, ReasonAged)
			continue
		case p.isStaleLocked(c):
			p.unseekLocked(r)
			p.pingLocked(c, r)
		default:
			k.unshelve(c)
			p.serveRequestLocked(r, c)
		}
		return true
	}
	return false
}

// overtakePingsLocked serves requests that are waiting for a ping with
// connections that have come back since they asked.
func (p *engine) overtakePingsLocked() {
	for r := range p.admitted.all() {
		k := r.class
		if r.pending == nil || r.pending.task != checking || len(k.idle) == 0 || k.needy.len > 0 || isDone(r.done) {
			continue
		}
		if c := p.pickLocked(k, &r.scope.want, nil); c != nil && c.idleSince >= r.since && p.isReadyLocked(c) {
			k.unshelve(c)
			p.serveRequestLocked(r, c)
		}
	}
}

// feedLocked gives idle connections to needy requests. It reports whether it
// freed a permit.
func (p *engine) feedLocked() (freed bool) {
	for k := range p.hungry.all() {
		for r := range k.needy.all() {
			if len(k.idle) == 0 {
				break
			}
			if isDone(r.done) {
				p.failLocked(r, errLeft)
				freed = true
			} else {
				p.takeIdleLocked(r)
			}
		}
	}
	return freed
}

// growLocked starts dials for the needy requests that nothing is on its way to.
func (p *engine) growLocked() {
	capacity := p.gate.capacity()
	promised := 0 // slots that are being vacated for requests seen so far
	var served []*class
	defer func() {
		// Classes take turns, or one that is always hungry would get every slot.
		for _, k := range served {
			p.hungry.remove(&k.hungry)
			p.hungry.pushBack(&k.hungry, k)
		}
	}()
	for k := range p.hungry.all() {
		for want := min(k.needy.len-k.dialing-k.coming, p.dialsAllowedLocked(k)); want > 0; {
			switch room := capacity - len(p.conns); {
			case room > 0:
				p.dialForNeedyLocked(k)
				served = append(served, k)
				want--
			case room+p.vacatingLocked() > promised:
				promised++
				want--
			case !p.makeRoomLocked(ReasonEvicted):
				return
			}
		}
	}
}

// vacatingLocked counts the slots that are worth waiting for. One that has been
// leaving for longer than leavingGrace may be stuck in its hook.
func (p *engine) vacatingLocked() (n int) {
	for _, c := range p.conns {
		n += one((c.task == closing || c.task == abandoned) && !p.isDueLocked(c.taskDeadline))
	}
	return n
}

// openForLaterLocked gets k an idle connection that nobody waits for.
func (p *engine) openForLaterLocked(values context.Context, k *class) {
	if k.dialing+k.coming > 0 {
		return
	}
	key, oldest := k.classKey, p.oldestIdleLocked()
	if p.stayingLocked() < p.gate.capacity() || oldest == nil {
		p.openSparesLocked(values, k, 1)
		return
	}
	oldest.onVacated = func() {
		k := p.classLocked(key)
		p.openSparesLocked(values, k, 1)
		p.unrefLocked(k)
	}
	p.destroyLocked(oldest, ReasonEvicted)
}

// makeRoomLocked evicts the least recently used idle connection, or else
// cancels a dial that nobody waits for.
func (p *engine) makeRoomLocked(why Reason) bool {
	if p.evictLocked(why) {
		return true
	}
	for _, c := range p.conns {
		if k := c.class; c.task == dialing && c.requester == nil && (c.overran || !c.slow && k.dialing+k.coming > k.needy.len) {
			p.abandonLocked(c, why)
			return true
		}
	}
	return false
}

func (p *engine) evictLocked(why Reason) bool {
	oldest := p.oldestIdleLocked()
	if oldest != nil {
		p.destroyLocked(oldest, why)
	}
	return oldest != nil
}

func (p *engine) oldestIdleLocked() (oldest *conn) {
	for _, c := range p.conns {
		if c.isShelved() && (oldest == nil || c.goesBefore(oldest)) {
			oldest = c
		}
	}
	return oldest
}

// goesBefore orders evictions: a class at its minimum is spared if another is not.
func (c *conn) goesBefore(other *conn) bool {
	if spare := c.class.open > c.class.options.Min; spare != (other.class.open > other.class.options.Min) {
		return spare
	}
	return c.idleSince < other.idleSince
}
