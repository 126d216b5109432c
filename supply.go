package nestpool

// This file leads every permit to a connection: an idle one, one that comes
// back, or a new one, for which another class may have to make room.

// seekLocked finds a connection for an admitted request, or puts it in line for one.
func (p *engine) seekLocked(r *request) {
	k := r.class
	if k.needy.len == 0 && p.takeIdleLocked(r) {
		return
	}
	switch {
	case r.try:
		if len(p.conns)-p.leaving >= p.gate.capacity() && k.dialing+k.coming == 0 {
			p.makeRoomLocked(ReasonEvicted)
		}
		p.openSparesLocked(r.ctx, k, 1-k.coming)
		p.failLocked(r, ErrNoneFree)
		return
	case k.failure.rounds >= backOffAfter && r.arrival <= k.failure.refused && k.open == 0:
		p.failLocked(r, p.dialErrorLocked(r))
		return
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
	for k := r.class; len(k.idle) > 0; {
		c := k.pick()
		switch {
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

// feedLocked gives idle connections to needy requests. It reports whether it
// freed a permit.
func (p *engine) feedLocked() (freed bool) {
	for k := range p.hungry.all() {
		for k.needy.len > 0 && len(k.idle) > 0 {
			if r := k.needy.first(); isDone(r.done) {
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
			case room+p.leaving > promised:
				promised++
				want--
			case !p.makeRoomLocked(ReasonEvicted):
				return
			}
		}
	}
}

// makeRoomLocked evicts the least recently used idle connection, or else
// cancels a dial that nobody waits for. A class that has needy requests has
// neither, so it never evicts its own.
func (p *engine) makeRoomLocked(why Reason) bool {
	var oldest, unwanted *conn
	for _, c := range p.conns {
		switch k := c.class; {
		case c.isShelved() && (oldest == nil || c.idleSince < oldest.idleSince):
			oldest = c
		case c.task == dialing && c.requester == nil && k.dialing+k.coming > k.needy.len:
			unwanted = c
		}
	}
	switch {
	case oldest != nil:
		p.destroyLocked(oldest, why)
	case unwanted != nil:
		p.abandonLocked(unwanted, why)
	default:
		return false
	}
	return true
}
