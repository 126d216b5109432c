package nestpool

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/list"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/pace"
	"github.com/nestpool/nestpool/internal/queue"
	"github.com/nestpool/nestpool/internal/stock"
)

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
	maxPartitions = queue.MaxDepth
	maxReserved   = maxPartitions - 1
)

// A gate decides who is admitted. It has no lock, no clock and no connections.
type gate struct {
	count    int  // partitions in use; those beyond are empty or draining
	strict   bool // refuse requests that are too deep
	routed   bool // each level keeps to its own partition; see giveBack
	isTight  bool // while draining, only a wholly free partition may grant
	ceiling  int  // set while draining: the larger of the caps before and after
	capacity int  // the most connections that may exist

	partitions     [maxPartitions + maxSpares]partition // see spare.go for the last
	primaryReturns int64
	owners         owner.Directory
	queue          queue.Queue[*request]
	pacer          pace.Pacer // delays first requests, and nothing else

	hasUnits    atomic.Bool // so a goroutine may gain a permit while it waits
	maxOf       func(class string) int
	quotas      map[string]*quota
	spareQuotas list.Spares[quota]
}

// A partition is a count of permits, not a set of connections.
type partition struct{ size, out, peak int }

func (p *partition) take() {
	p.out++
	p.peak = max(p.peak, p.out)
}

// A seat is a permit together with whom it counts against.
type seat struct {
	owner.Permit
	owner *owner.Owner // nil if the request had none
	quota *quota       // nil if its class has no maximum

	isMoved bool // it is a spare whose rows have been moved into memory
}

// A quota is a class's maximum, for as long as the class has permits or waiters.
type quota struct {
	queue.Quota[*request]
	class   string
	movedAt time.Duration // when a waiter last got one of its permits
}

func (g *gate) init(o *Options) {
	g.queue.KeepsOrder = o.FirstComeFirstServed
	g.strict, g.routed = o.Strict || o.RouteByLevel, o.RouteByLevel
	if len(o.Classes) > 0 || o.ClassDefaults.Max > 0 {
		g.quotas, g.maxOf = map[string]*quota{}, func(class string) int { return o.classOptions(class).Max }
	}
}

func (g *gate) isTooDeep(level int) bool { return level >= g.count }

func (g *gate) refuses(level int) bool { return g.strict && g.isTooDeep(level) }

func (g *gate) isFree(k int) bool {
	part := &g.partitions[k]
	return part.out < part.size && (!g.isTight || part.out == 0)
}

// isOpen reports whether a first request may have a primary permit.
func (g *gate) isOpen() bool {
	return g.isFree(0) && g.partitions[0].out+g.pacer.Kept() < g.partitions[0].size
}

// lowestFree returns the lowest partition up to level that has a free permit.
func (g *gate) lowestFree(level int) (partition int, ok bool) {
	for k := range min(level+1, g.count) {
		if g.isFree(k) {
			return k, true
		}
	}
	return 0, false
}

// anyFree is for a loan that nests nothing and ends soon, and so may have any permit.
func (g *gate) anyFree() (partition int, ok bool) {
	if g.routed {
		return 0, g.isFree(0)
	}
	for k := range g.partitions {
		if g.isFree(k) {
			return k, true
		}
	}
	return 0, false
}

// offer returns the partition that would admit a request now. A class's maximum
// holds back only first requests, which hold nothing and so are part of no cycle.
func (g *gate) offer(level int, q *quota) (partition int, ok bool) {
	switch {
	case level == 0:
		return 0, g.isOpen() && (q == nil || !q.IsFull())
	case g.routed:
		return level, !g.isTooDeep(level) && g.isFree(level)
	}
	return g.lowestFree(level)
}

// grant takes a permit from partition k, and counts it against l's holder.
func (g *gate) grant(l *owner.Lineage, q *quota, level, k int) seat {
	g.partitions[k].take()
	s := seat{Permit: owner.Permit{Level: int32(level), Partition: int32(k)}}
	if q != nil && g.routed && level > 0 {
		g.tidy(q) // each route is a class of its own
	} else if s.quota = q; q != nil {
		q.Out++
	}
	if level > 0 {
		s.owner = g.owners.Push(l, s.Permit, !g.routed)
		g.pacer.Granted()
	} else if l.Holder() != 0 {
		s.owner = g.owners.PushFirst(l.Holder(), l.Parent(), s.Partition)
	}
	if g.queue.Watched() > 0 {
		g.tellLine(l)
	}
	if g.ceiling != 0 {
		g.measure()
	}
	return s
}

// grantSole is grant for an owner that holds nothing and has no ancestors, while nobody
// waits and nothing drains.
func (g *gate) grantSole(id owner.ID) (s seat) {
	g.partitions[0].take()
	if id != 0 {
		s.owner = g.owners.PushFirst(id, 0, 0)
	}
	return s
}

// tellLine follows a grant, which changes the level of l's holder, and perhaps of its guests.
func (g *gate) tellLine(l *owner.Lineage) {
	for i, id := range l.IDs() {
		if i == 0 || l.HasGuest() {
			g.queue.Moved(id, g.owners.Find(id).Level())
		}
	}
}

// giveBack returns the top permit of the seat's owner, whichever seat it is. Were it
// the seat's own, an owner that let go of its first connection and kept its second
// would ask next at level 2, and then at 3, without end. Where one thread of work
// spans two owners, as with a joint token, their stacks act as one.
//
// Under RouteByLevel it is the seat's own, as a connection keeps its place in the
// proxy's pool for its level, and its owner must not ask for that level again.
//
// It is also the seat's own for a spare whose rows have been moved, or a nested loan would
// inherit the spare. The owner's other permits keep their levels, as its rows are still open.
//
// It reports whether the capacity may have fallen.
func (g *gate) giveBack(s seat) (isDraining bool) {
	if q := s.quota; q != nil {
		q.Out--
		g.queue.Unpark(&q.Quota)
		g.tidy(q)
	}
	for o := s.owner; o != nil; {
		var heir *owner.Owner
		if g.routed {
			g.owners.Drop(o, s.Level)
		} else if s.isMoved && !g.strict && g.owners.TakeOut(o, s.Permit) {
			s.isMoved = false
		} else {
			s.Permit, heir = g.owners.Pop(o)
		}
		if g.queue.Watched() > 0 {
			g.queue.Moved(o.ID(), o.Level())
		}
		o = heir
	}
	g.partitions[s.Partition].out--
	if s.Partition == 0 {
		g.primaryReturns++
	}
	isDraining = g.ceiling != 0
	if isDraining {
		g.measure()
	}
	return isDraining
}

// isSole reports whether s is a primary permit that nothing else depends on.
func (g *gate) isSole(s seat) bool { return s == seat{owner: s.owner} && g.owners.IsSole(s.owner) }

// giveBackSole is giveBack for such a permit, while nobody waits and nothing drains.
func (g *gate) giveBackSole(s seat) {
	g.owners.PopSole(s.owner)
	g.partitions[0].out--
	g.primaryReturns++
}

// enqueue makes r wait for a permit.
func (g *gate) enqueue(r *request, q *quota) {
	watched := r.lineage.IDs()
	if r.level == 0 && r.lineage.IsAlone() && !g.hasUnits.Load() {
		watched = nil // nobody else can change its level
	}
	r.seat.quota = q
	r.ticket.Wait = queue.Wait{Context: r.wait.Context, Since: r.since}
	g.queue.Join(&r.ticket, r, q.inLine(), watched, func(id owner.ID) int { return g.owners.Find(id).Level() })
}

// next returns the waiting request whose turn it is, if there is a permit for it or
// if the gate refuses it. The caller must admit or dequeue it.
func (g *gate) next(favourite *queue.Waiter[*request], now time.Duration) *request {
	switch {
	case g.queue.IsPlain() && !g.isFree(0):
		return nil
	case g.strict && g.queue.WaitingAt(g.count) > 0:
		return g.queue.Oldest(g.count)
	}
	for k := range g.count {
		if !g.isFree(k) {
			continue
		}
		lowest, highest := k, queue.MaxDepth
		if k == 0 && !g.isOpen() {
			lowest = 1
		}
		if g.routed {
			highest = k
		}
		if r := g.queue.Next(lowest, highest, favourite, now); r != nil {
			return r
		}
	}
	return nil
}

// admit grants a permit to the request that next returned.
func (g *gate) admit(r *request) seat {
	level, q := r.ticket.Level(), r.seat.quota
	k, _ := g.offer(level, q)
	g.queue.Leave(&r.ticket)
	return g.grant(&r.lineage, q, level, k)
}

// dequeue removes a request that will not be admitted.
func (g *gate) dequeue(r *request) {
	g.queue.Leave(&r.ticket)
	g.tidy(r.seat.quota)
}

func (g *gate) resize(primary int, reserved []int, spares [maxSpares]int) {
	total := 0
	for k, size := range slices.Concat([]int{primary}, reserved, make([]int, maxReserved-len(reserved)), spares[:]) {
		g.partitions[k].size = size
		total += size
	}
	g.count, g.ceiling = 1+len(reserved), max(g.capacity, total)
	g.queue.SetDepth(g.count)
	g.measure()
}

// measure works out the capacity after a resize, until no partition has more out than
// its size. One that has grown fills only as the others drain, but for its first
// permit, which is all that the proof needs.
func (g *gate) measure() {
	sizes, claimed, possible := 0, 0, 0
	for _, part := range &g.partitions {
		sizes += part.size
		claimed += max(part.out, min(part.size, 1))
		possible += max(part.out, part.size)
	}
	g.capacity, g.isTight = min(possible, max(claimed, g.ceiling)), claimed >= g.ceiling
	if possible == sizes {
		g.ceiling, g.isTight = 0, false
	}
}

// classOf returns the set of connections that serve a class at a level.
func (g *gate) classOf(class string, level int) stock.Key {
	if !g.routed {
		level = 0
	}
	return stock.Key{Name: class, Route: level}
}

// quotaOf returns nil for a class that has no maximum. The caller must grant, enqueue or tidy.
func (g *gate) quotaOf(class string) *quota {
	if g.quotas == nil {
		return nil
	}
	return g.findQuota(class)
}

func (g *gate) findQuota(class string) *quota {
	q := g.quotas[class]
	if q == nil && g.maxOf(class) > 0 {
		q = g.spareQuotas.Get()
		q.class, q.Most, q.movedAt = class, g.maxOf(class), 0
		g.quotas[class] = q
	}
	return q
}

func (g *gate) tidy(q *quota) {
	if q != nil && q.IsIdle() {
		delete(g.quotas, q.class)
		g.spareQuotas.Put(q)
	}
}

func (q *quota) inLine() *queue.Quota[*request] {
	if q == nil {
		return nil
	}
	return &q.Quota
}

// firstWaiting counts the first requests that one with quota q would wait behind.
func (g *gate) firstWaiting(q *quota) int { return g.queue.WaitingAt(0) + q.inLine().Parked() }
