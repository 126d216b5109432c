package nestpool

import (
	"iter"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/container/list"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/queue"
)

// This file puts class limits, the queue, pacing and resizing around the rule in partition.go.
// No other file touches the rule or the queue. Class limits and pacing hold back only first
// requests. Those hold nothing, so they are part of no cycle.

const (
	maxPartitions = queue.MaxDepth
	maxReserved   = maxPartitions - 1
)

// admission decides who gets a permit, and when. The pool's lock guards it.
type admission struct {
	rule     rule
	queue    queue.Queue[*waiter]
	pacer    queue.Pacer
	moved    func(owner.ID) // tells the queue that an owner's level may have changed
	isStrict bool           // a request that is too deep gets no permit

	maxOf      func(class string) int // nil if no class has a maximum
	limits     map[string]*classLimit
	freeLimits list.FreeList[classLimit]

	capacity       int   // the most connections that may exist
	drainCap       int   // while a resized pool drains, the larger of its two caps; else 0
	primaryReturns int64 // how many primary permits have ever come back
}

// A classLimit is a class's maximum. It exists while the class has permits or waiters.
type classLimit struct {
	queue.Quota[*waiter]
	class   string
	movedAt time.Duration // when a waiter last got one of its permits
}

// isFull is false for a nil classLimit, which is no limit.
func (l *classLimit) isFull() bool { return l != nil && l.IsFull() }

func (l *classLimit) quota() *queue.Quota[*waiter] {
	if l == nil {
		return nil
	}
	return &l.Quota
}

// A grant is a permit, with what admission needs to know when it comes back.
type grant struct {
	permit
	limit *classLimit // nil if it counts against no maximum
	use   permitUse
}

// A permitUse is one field rather than several flags, so that a grant stays in registers.
type permitUse uint8

const (
	forHolder    permitUse = iota
	forStatement           // it is a spare, lent for a single statement
	forMovedRows           // and that statement's rows have been moved into memory
	forProbe               // the pool itself has it, to ask the server about locks
)

// A place is a waiter's in the queue.
type place struct {
	entry queue.Waiter[*waiter]
	limit *classLimit
}

// level changes while a request waits, if its owner or an ancestor takes or gives back a permit.
func (p *place) level() int { return p.entry.Level() }

// isHeldBack reports whether the waiter's class is at its maximum.
func (p *place) isHeldBack() bool { return p.level() == 0 && p.limit.isFull() }

func (a *admission) init(o *Options) {
	a.isStrict = o.Strict || o.RouteByLevel
	a.rule.isRouted = o.RouteByLevel
	a.moved = func(id owner.ID) { a.queue.Moved(id, a.levelOf(id)) }
	a.queue.KeepsOrder = o.FirstComeFirstServed
	if len(o.Classes) > 0 || o.ClassDefaults.Max > 0 {
		a.limits = map[string]*classLimit{}
		a.maxOf = func(class string) int { return o.classOptions(class).Max }
	}
}

func (a *admission) level(of *owner.Ancestors) int { return a.rule.level(of) }
func (a *admission) isTooDeep(level int) bool      { return a.rule.isTooDeep(level) }
func (a *admission) refuses(level int) bool        { return a.isStrict && a.rule.isTooDeep(level) }
func (a *admission) reserved() int                 { return a.rule.depth - 1 }
func (a *admission) size(partition int) int        { return a.rule.partitions[partition].size }
func (a *admission) hasFree(partition int) bool    { return a.rule.partitions[partition].hasFree() }

// loans yields what the owners hold.
func (a *admission) loans(of *owner.Ancestors) iter.Seq[any] { return a.rule.owners.Loans(of) }

// hasGap reports whether moved rows have left one of the owners a level deeper than its permits.
func (a *admission) hasGap(of *owner.Ancestors) bool { return a.rule.owners.HasGap(of) }

// isPrimaryOpen reports whether there is a primary permit that pacing does not keep for nested work.
func (a *admission) isPrimaryOpen() bool {
	primary := &a.rule.partitions[0]
	return primary.hasFree() && primary.out+a.pacer.Kept() < primary.size
}

// find returns the partition that would admit a request now.
func (a *admission) find(level int, limit *classLimit) (partition int, ok bool) {
	if a.refuses(level) || level == 0 && (limit.isFull() || !a.isPrimaryOpen()) {
		return 0, false
	}
	return a.rule.find(level)
}

// try takes a permit for r if one is free. That passes nobody: a waiter that had any use for
// the permit would have it already.
func (a *admission) try(r *request, limit *classLimit) (g grant, ok bool) {
	partition, ok := a.find(r.level, limit)
	if !ok {
		return grant{}, false
	}
	return a.take(&r.ancestors, limit, r.level, partition), true
}

// tryAny takes a permit from any partition, for a loan that has no owner, nests nothing and ends soon.
func (a *admission) tryAny(class string) (g grant, ok bool) {
	for partition := range a.rule.partitions {
		if a.hasFree(partition) && (partition == 0 || !a.rule.isRouted) {
			return a.take(new(owner.Ancestors), a.limitOf(class), 0, partition), true
		}
	}
	return grant{}, false
}

// tryForProbe is like tryAny, but takes the permit that is least likely to be missed.
func (a *admission) tryForProbe() (g grant, ok bool) {
	for partition := len(a.rule.partitions) - 1; partition >= 0; partition-- {
		if a.hasFree(partition) {
			g = a.take(new(owner.Ancestors), nil, 0, partition)
			g.use = forProbe
			return g, true
		}
	}
	return grant{}, false
}

func (a *admission) take(by *owner.Ancestors, limit *classLimit, level, partition int) grant {
	var g grant
	if level > 0 {
		a.pacer.Granted()
	}
	// The limit comes first, since the rule moves waiters in the queue, which looks at it.
	switch {
	case limit == nil:
	case a.rule.isRouted && level > 0:
		a.dropIfUnused(limit) // each route is a class of its own
	default:
		g.limit = limit
		limit.Out++
	}
	g.permit = a.rule.take(by, level, partition)
	if a.drainCap != 0 {
		a.drain()
	}
	return g
}

// giveBack reports whether the capacity may have fallen.
func (a *admission) giveBack(g grant) (wasDraining bool) {
	if g.limit != nil {
		g.limit.Out--
		a.queue.Unpark(&g.limit.Quota)
		a.dropIfUnused(g.limit)
	}
	// A nested loan must not inherit the spare of moved rows, unless a gap could get it refused.
	isTakenOut := g.use == forMovedRows && !a.isStrict && a.rule.takeOut(g.permit)
	if !isTakenOut && a.rule.giveBack(g.permit) == 0 && g.use != forProbe {
		a.primaryReturns++
	}
	if a.drainCap == 0 {
		return false
	}
	a.drain()
	return true
}

func (a *admission) hasLimits() bool { return a.maxOf != nil }

// limitOf returns nil for a class that has no maximum. The caller must take a permit with it,
// join the queue, or call dropIfUnused.
func (a *admission) limitOf(class string) *classLimit {
	if !a.hasLimits() {
		return nil
	}
	limit := a.limits[class]
	if limit == nil && a.maxOf(class) > 0 {
		limit = a.freeLimits.Get()
		limit.class, limit.Most, limit.movedAt = class, a.maxOf(class), 0
		a.limits[class] = limit
	}
	return limit
}

func (a *admission) dropIfUnused(limit *classLimit) {
	if limit != nil && limit.IsIdle() {
		delete(a.limits, limit.class)
		a.freeLimits.Put(limit)
	}
}

// join makes w wait for a permit. Unless levelMayChange is set, nobody else can give its owner one.
func (a *admission) join(w *waiter, limit *classLimit, levelMayChange bool) {
	var watched []owner.ID
	if levelMayChange {
		watched = w.ancestors.IDs()
		a.rule.owners.OnChange = a.moved
	}
	if w.level > 0 {
		a.pacer.Waited()
	}
	w.place.limit = limit
	w.place.entry.Wait = w.wait.Wait
	a.queue.Join(&w.place.entry, w, limit.quota(), watched, a.levelOf)
}

func (a *admission) levelOf(id owner.ID) int { return a.rule.owners.Find(id).Level() }

// next returns the waiter whose turn it is, if there is a permit for it. The caller must admit it.
// favourite is nil, or a first request that goes ahead of the others.
func (a *admission) next(favourite *waiter, now time.Duration) *waiter {
	if a.queue.IsPlain() && !a.hasFree(0) {
		return nil
	}
	var preferred *queue.Waiter[*waiter]
	if favourite != nil {
		preferred = &favourite.place.entry
	}
	for partition := range a.rule.depth {
		if !a.hasFree(partition) {
			continue
		}
		lowest, highest := a.levelsFor(partition)
		if w := a.queue.Next(lowest, highest, preferred, now); w != nil {
			return w
		}
	}
	return nil
}

// levelsFor returns the levels that may take a partition's free permit.
func (a *admission) levelsFor(partition int) (lowest, highest int) {
	lowest = partition
	if partition == 0 && !a.isPrimaryOpen() {
		lowest = 1
	}
	switch {
	case a.rule.isRouted:
		return lowest, partition
	case a.isStrict:
		return lowest, a.reserved()
	}
	return lowest, queue.MaxDepth
}

// admit gives a permit to the waiter that next returned.
func (a *admission) admit(w *waiter) grant {
	partition, _ := a.find(w.place.level(), w.place.limit)
	return a.admitTo(w, partition)
}

// admitTo gives any waiter a permit from a partition that has one free.
func (a *admission) admitTo(w *waiter, partition int) grant {
	level := w.place.level()
	a.dequeue(w)
	return a.take(&w.ancestors, w.place.limit, level, partition)
}

// leave removes a waiter that will not be admitted.
func (a *admission) leave(w *waiter) {
	a.dequeue(w)
	a.dropIfUnused(w.place.limit)
}

func (a *admission) dequeue(w *waiter) {
	w.wait.Wait = w.place.entry.Wait
	a.queue.Leave(&w.place.entry)
	if a.queue.Len() == 0 {
		a.rule.owners.OnChange = nil // nobody's level is left to change
	}
}

func (a *admission) waiting() int { return a.queue.Len() }

// waiters yields them in order of arrival. The loop's body may remove the current one.
func (a *admission) waiters() iter.Seq[*waiter] { return a.queue.All() }

// waitersOf yields those whose level depends on an owner.
func (a *admission) waitersOf(id owner.ID) iter.Seq[*waiter] { return a.queue.Of(id) }

// findTooDeep returns a waiter that is too deep and matches, or nil.
func (a *admission) findTooDeep(matches func(*waiter) bool) *waiter {
	return a.queue.FindTooDeep(matches)
}

// firstRequestsAhead counts those that a first request of a class would wait behind.
func (a *admission) firstRequestsAhead(limit *classLimit) int {
	return a.queue.WaitingAt(0) + limit.quota().Parked()
}

// overload is the queue's rule for that. The monitor tells it who gives up.
func (a *admission) overload() *queue.Overload { return &a.queue.Overload }

// pace may keep the primary permit of a nested loan that is ending for the next nested request.
// It returns when to call endPacing.
func (a *admission) pace(g grant, held, now time.Duration) time.Duration {
	if g.Partition == 0 && a.pacer.Wants(held) && a.queue.IsPlain() && a.queue.HoldBack() {
		return a.pacer.Keep(now)
	}
	return forever
}

// endPacing lets go of permits that were kept in vain. It returns when to call it again.
func (a *admission) endPacing(now time.Duration) time.Duration { return a.pacer.Expire(now) }

func (a *admission) resize(primary int, reserved []int, spares [maxSpares]int) {
	unused := make([]int, maxReserved-len(reserved))
	total := 0
	for k, size := range slices.Concat([]int{primary}, reserved, unused, spares[:]) {
		a.rule.partitions[k].size = size
		total += size
	}
	a.rule.depth = 1 + len(reserved)
	a.queue.SetDepth(a.rule.depth)
	a.drainCap = max(a.capacity, total)
	a.drain()
}

// drain sets the capacity and the partitions' limits after a resize, until none has more out
// than its size. A partition that has grown fills only as the others empty. But it may always
// lend its first permit, which is all that the proof needs.
func (a *admission) drain() {
	total, needed, possible := 0, 0, 0
	for _, p := range &a.rule.partitions {
		total += p.size
		needed += max(p.out, min(p.size, 1))
		possible += max(p.out, p.size)
	}
	a.capacity = min(possible, max(needed, a.drainCap))
	if possible == total {
		a.drainCap = 0
	}
	isFull := a.drainCap != 0 && needed >= a.drainCap
	for k := range a.rule.partitions {
		p := &a.rule.partitions[k]
		p.limit = p.size
		if isFull {
			p.limit = min(p.size, 1)
		}
	}
}

// describe returns the primary partition and the reserved ones, with any that are still draining.
func (a *admission) describe() []diagnose.Partition {
	shown := a.rule.depth
	for k, p := range a.rule.partitions[:maxPartitions] {
		if p.out > 0 {
			shown = max(shown, k+1)
		}
	}
	parts := make([]diagnose.Partition, shown)
	for k, p := range a.rule.partitions[:shown] {
		parts[k] = diagnose.Partition{Size: p.size, InUse: p.out, Peak: p.peak}
	}
	parts[0].Waiting = a.queue.Len() // with those that a class's maximum holds back
	for level := 1; level <= a.rule.depth; level++ {
		parts[0].Waiting -= a.queue.WaitingAt(level)
		parts[min(level, a.reserved())].Waiting += a.queue.WaitingAt(level)
	}
	return parts
}

func (a *admission) passedOver() int64 { return a.queue.PassedOver() }
