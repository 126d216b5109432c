package nestpool

import "slices"

// A party is the waiting requests that share a quota and a lineage, and so a level. It moves
// between queues as one, which keeps a fan-out under one token cheap.
type party struct {
	members list[*request] // in order of arrival
	arrival uint64         // of the first
	quota   *quota
	lineage []*owner
	watches []link[*party] // watches[i] is in lineage[i].watchers

	queue     *queue
	place     link[*party] // in queue.inOrder, unless it is in queue.moved
	heapIndex int

	oneOwner [1]*owner // these two back the slices for an owner with no ancestors
	oneWatch [1]link[*party]
}

// enqueue makes r wait for a permit.
func (g *gate) enqueue(r *request, lineage []*owner, q *quota) {
	g.arrived++
	g.queued++
	r.arrival = g.arrived
	r.party = g.partyFor(lineage, q)
	r.party.members.pushBack(&r.inLine, r)
	if r.party.queue != nil {
		r.party.queue.requests++
	} else {
		g.requeue(r.party)
	}
}

// dequeue removes a request that will not be admitted.
func (g *gate) dequeue(r *request) {
	pt, q := r.party, r.party.queue
	g.leaveParty(r)
	if q.requests == 0 {
		q.passedOver = 0
	}
	g.disbandIfEmpty(pt)
}

func (g *gate) partyFor(lineage []*owner, q *quota) *party {
	if len(lineage) > 0 {
		if pt := lineage[0].party; pt != nil && pt.quota == q && slices.Equal(pt.lineage, lineage) {
			return pt
		}
	}
	pt := g.parties.get()
	if pt.quota = q; pt.lineage == nil {
		pt.lineage, pt.watches = pt.oneOwner[:0], pt.oneWatch[:0]
	}
	pt.lineage = append(pt.lineage[:0], lineage...)
	pt.watches = slices.Grow(pt.watches[:0], len(lineage))[:len(lineage)]
	for i, o := range lineage {
		o.watchers.pushBack(&pt.watches[i], pt)
	}
	if len(lineage) > 0 {
		lineage[0].party = pt
	}
	return pt
}

func (g *gate) leaveParty(r *request) {
	pt, q := r.party, r.party.queue
	q.remove(pt) // its place depends on its first member
	pt.members.remove(&r.inLine)
	if pt.members.len > 0 {
		q.add(pt)
	}
	r.party = nil
	g.queued--
}

func (g *gate) disbandIfEmpty(pt *party) {
	if pt.members.len > 0 {
		return
	}
	for i, o := range pt.lineage {
		o.watchers.remove(&pt.watches[i])
		if o.party == pt {
			o.party = nil
		}
		g.owners.tidy(o)
	}
	g.unpark(pt.quota)
	clear(pt.lineage)
	pt.quota = nil
	g.parties.put(pt)
}

// relevel moves the waiting requests of o and its children, after o's level has
// changed from before.
func (g *gate) relevel(o *owner, before int) {
	if o.watchers.len > 0 {
		g.moveWatchers(o, before)
	}
}

func (g *gate) moveWatchers(o *owner, before int) {
	if g.isTooDeep(before) && g.isTooDeep(o.level()) {
		return
	}
	for pt := range o.watchers.all() {
		if pt.members.len > 0 {
			g.requeue(pt)
		}
	}
}

// requeue puts pt in the queue for its present level.
func (g *gate) requeue(pt *party) {
	q := &g.tooDeep
	if level := levelOf(pt.lineage); !g.isTooDeep(level) {
		q = &g.queues[level]
		if level == 0 && pt.quota.isFull() {
			q = &pt.quota.parked
		}
	}
	switch {
	case pt.queue == nil:
		q.add(pt)
	case pt.queue != q:
		pt.queue.remove(pt)
		q.add(pt)
		g.unpark(pt.quota)
	}
}
