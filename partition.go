package nestpool

import "github.com/nestpool/nestpool/internal/owner"

// This file is the admission rule, and the proof that it cannot deadlock.
//
// A pool has a primary partition of permits, number 0, and N reserved ones, numbered 1 to N.
// Every loan of a connection needs one permit.
//
//  1. A request's level is one above the highest level held by its owner or the owner's
//     ancestors, or 0 if they hold nothing.
//  2. A request at level h takes a free permit from the lowest partition up to h.
//  3. An owner's permits form a stack, and a release gives back the top one.
//
// Assume that a holder waits for nothing but its own requests and those of its descendants.
// Assume too that no request is above level N. By step 3, that is so if an owner and its
// ancestors need at most N+1 connections between them, counting each at its peak.
//
// If nobody holds a permit, any request is admitted. Otherwise take the highest level m at which
// anyone holds one. If m is N, that holder needs no more, and finishes. If m is lower, partition
// m+1 is wholly free, since only requests at level m+1 or above may use it. So that holder's next
// request, at level m+1, is admitted. Either way somebody can go on. Whose turn it is, and how
// long it waits, is the queue's concern.
//
// A routed pool (Options.RouteByLevel) takes only from partition h, and frees the very permit that
// is released. The argument is the same, and a request that gets above level N fails.
//
// The proof needs four things from the rest of the pool:
//
//   - A free permit goes to some waiter that may take it. Which one does not matter. Only first
//     requests, which hold nothing, are ever held back for other reasons (admission.go).
//   - Every partition can lend at least one permit, also during a resize (admission.go).
//   - A permit always leads to a connection (internal/conns).
//   - Where one piece of work holds permits under two owners, such as a goroutine and a token,
//     their stacks act as one (internal/owner/handover.go).

// A rule decides who may have a permit. It has no lock, no clock, no queue and no connections.
type rule struct {
	// The spares come after the reserved partitions. find never returns one; see spare.go.
	partitions [maxPartitions + maxSpares]partition
	depth      int  // N+1; the partitions beyond are empty, or draining after a resize
	isRouted   bool // Options.RouteByLevel: each level keeps to its own partition
	owners     owner.Directory
}

// A partition is a count of permits, not a set of connections.
type partition struct {
	size  int
	limit int // size, or less while a resized pool drains
	out   int
	peak  int
}

func (p *partition) hasFree() bool { return p.out < p.limit }

// A permit is the right to one connection.
type permit struct {
	owner.Permit              // the level and the partition at which it was taken
	owner        *owner.Owner // whom it counts against; nil if the request had no owner
}

// level is step 1.
func (r *rule) level(a *owner.Ancestors) int { return r.owners.Level(a) }

// isTooDeep reports whether a request is outside the guarantee.
func (r *rule) isTooDeep(level int) bool { return level >= r.depth }

// find returns the partition that step 2 would take a permit from.
func (r *rule) find(level int) (partition int, ok bool) {
	if r.isRouted {
		return level, !r.isTooDeep(level) && r.partitions[level].hasFree()
	}
	for k := range min(level+1, r.depth) {
		if r.partitions[k].hasFree() {
			return k, true
		}
	}
	return 0, false
}

// take is step 2. It puts the permit on top of its owner's stack.
func (r *rule) take(a *owner.Ancestors, level, partition int) permit {
	from := &r.partitions[partition]
	from.out++
	from.peak = max(from.peak, from.out)
	taken := owner.Permit{Level: int32(level), Partition: int32(partition)}
	return permit{taken, r.owners.Push(a, taken, !r.isRouted)}
}

// giveBack is step 3. It frees the top permit of p's owner, which need not be p, and returns
// that permit's partition. If it freed p itself, an owner that let go of its first connection
// and kept its second would ask next at level 2, and then at 3, without end.
//
// A routed pool does free p itself. There a connection keeps its place in the proxy's pool for
// its level, so its owner must not ask for that level again.
func (r *rule) giveBack(p permit) (partition int) {
	freed := p.Permit
	switch {
	case p.owner == nil:
	case r.isRouted:
		r.owners.Drop(p.owner, p.Level)
	default:
		freed = r.owners.Pop(p.owner)
	}
	r.partitions[freed.Partition].out--
	return int(freed.Partition)
}

// takeOut frees p itself, and leaves the permits above it at their levels. It is for a spare that
// comes back early, because its open rows were read into memory (spare_rows.go). Their owner's
// levels stay as if it still held the spare. If takeOut reports false, call giveBack.
func (r *rule) takeOut(p permit) bool {
	if p.owner == nil || !r.owners.TakeOut(p.owner, p.Permit) {
		return false
	}
	r.partitions[p.Partition].out--
	return true
}
