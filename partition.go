package nestpool

import "slices"

// This file is the admission rule, and all that the guarantee rests on.
//
//   - A request's level is one above the highest level held by its owner or the
//     owner's ancestors, or 0 if they hold nothing.
//   - A request at level h takes a free permit from the lowest partition up to h.
//   - An owner's permits form a stack, and a release gives back the top one.
//
// Take the highest level m at which anyone holds a permit. Only deeper requests
// may use partition m+1, so it is wholly free, and that holder's next request is
// admitted. Someone can therefore always finish.

const (
	maxReserved   = 15
	maxPartitions = 1 + maxReserved

	// maxPassOvers bounds how often deeper requests go ahead of the request at
	// the head of a queue.
	maxPassOvers = 16
)

// A partition is a count of permits, not a set of connections.
type partition struct{ size, out, peak int }

func (p *partition) isFree() bool { return p.out < p.size }

type permit struct{ level, partition int32 }

// A seat is a permit together with whom it counts against.
type seat struct {
	permit
	owner *owner // nil if the request had none
	quota *quota // nil if its class has no maximum
}

// A gate decides who is admitted. It has no lock, no clock and no connections.
type gate struct {
	queued     int    // requests in all queues
	arrived    uint64 // numbers requests in order of arrival
	parties    spares[party]
	partitions [maxPartitions]partition

	count  int  // partitions in use; those beyond are empty or draining
	strict bool // refuse requests that are too deep
	routed bool // see route.go

	tooDeep queue                // every level from count up
	queues  [maxPartitions]queue // by level
	owners  directory
}

// levelOf returns the level of a request whose owner and ancestors are lineage.
func levelOf(lineage []*owner) int {
	level := 0
	for _, o := range lineage {
		level = max(level, o.level())
	}
	return level
}

func (g *gate) isTooDeep(level int) bool { return level >= g.count }

func (g *gate) refuses(level int) bool { return g.strict && g.isTooDeep(level) }

// offer returns the partition that would admit a request now.
func (g *gate) offer(level int, q *quota) (partition int, ok bool) {
	if level == 0 && q.isFull() {
		return 0, false
	}
	if g.routed {
		return level, !g.isTooDeep(level) && g.partitions[level].isFree()
	}
	return g.lowestFree(level)
}

// lowestFree returns the lowest partition up to level that has a free permit.
func (g *gate) lowestFree(level int) (partition int, ok bool) {
	for k := range min(level+1, g.count) {
		if g.partitions[k].isFree() {
			return k, true
		}
	}
	return 0, false
}

// grant takes a permit from partition k and counts it against lineage[0].
func (g *gate) grant(lineage []*owner, q *quota, level, k int) seat {
	if g.routed && level > 0 {
		q = nil // each route is a class of its own
	}
	part := &g.partitions[k]
	part.out++
	part.peak = max(part.peak, part.out)

	s := seat{permit: permit{int32(level), int32(k)}, quota: q}
	if q != nil {
		q.out++
	}
	if len(lineage) > 0 {
		s.owner = lineage[0]
		before := s.owner.level()
		s.owner.permits = append(s.owner.permits, s.permit)
		g.relevel(s.owner, before)
	}
	return s
}

// giveBack returns the top permit of the seat's owner, whichever seat it is.
// Were it the seat's own, an owner that let go of its first connection and kept
// its second would ask next at level 2, and then at 3, without end.
func (g *gate) giveBack(s seat) {
	if s.quota != nil {
		s.quota.out--
		g.unpark(s.quota)
	}
	o := s.owner
	if o == nil {
		g.partitions[s.partition].out--
		return
	}
	before, top := o.level(), len(o.permits)-1
	if g.routed {
		o.raise(s.permit)
	}
	g.partitions[o.permits[top].partition].out--
	o.permits = o.permits[:top]
	g.relevel(o, before)
	g.owners.tidy(o)
}

// next returns the waiting request whose turn it is, if there is a permit for
// it or if the gate refuses it. The caller must admit or dequeue it.
//
// The deepest goes first, because it holds locks. Requests that are too deep may
// take any permit, but have no more priority than first requests.
func (g *gate) next() *request {
	if g.strict && g.tooDeep.requests > 0 {
		return g.tooDeep.first()
	}
	if g.routed {
		return g.nextRouted()
	}
	lowest, ok := g.lowestFree(g.count)
	if !ok {
		return nil
	}
	var turn *queue
	for level := g.count - 1; level >= max(lowest, 1); level-- {
		turn = contest(turn, &g.queues[level])
	}
	last := &g.tooDeep
	if lowest == 0 {
		g.parkFull()
		last = earlier(last, &g.queues[0])
	}
	if turn = contest(turn, last); turn == nil {
		return nil
	}
	turn.passedOver = 0
	return turn.first()
}

// contest gives the turn to the deeper queue, unless the shallower one has lost
// too often.
func contest(deeper, shallower *queue) *queue {
	switch {
	case shallower.requests == 0:
		return deeper
	case deeper == nil:
		return shallower
	case shallower.passedOver < maxPassOvers:
		shallower.passedOver++
		return deeper
	default:
		deeper.passedOver++
		return shallower
	}
}

// admit grants a permit to the request that next returned.
func (g *gate) admit(r *request) seat {
	pt := r.party
	level := levelOf(pt.lineage)
	k, _ := g.offer(level, pt.quota)
	g.leaveParty(r) // first, so that the grant does not move r to another queue
	s := g.grant(pt.lineage, pt.quota, level, k)
	g.disbandIfEmpty(pt)
	return s
}

// capacity is the most connections that may exist. It covers every permit that
// is out or could be granted, also while a shrunk partition drains.
func (g *gate) capacity() int {
	total := 0
	for _, part := range &g.partitions {
		total += max(part.size, part.out)
	}
	return total
}

func (g *gate) resize(primary int, reserved []int) {
	for k := range g.partitions {
		g.partitions[k].size = 0
	}
	for k, size := range slices.Concat([]int{primary}, reserved) {
		g.partitions[k].size = size
	}
	before := g.count
	if g.count = 1 + len(reserved); g.count == before {
		return
	}
	// Levels between the old count and the new one became too deep, or ceased to be.
	moved := g.tooDeep.parties()
	for level := g.count; level < before; level++ {
		moved = append(moved, g.queues[level].parties()...)
	}
	for _, pt := range moved {
		g.requeue(pt)
	}
}
