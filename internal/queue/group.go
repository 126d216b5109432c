package queue

import (
	"slices"

	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/index"
	"github.com/nestpool/nestpool/internal/container/list"
)

// A group is the waiters that share a quota and the same holders among their owners,
// and so a level. It moves between lanes as one, which keeps a fan-out cheap.
// Groups form a tree, in which each adds one holder to its parent's.
type group[R any] struct {
	members  list.List[*Waiter[R]]           // in order of arrival
	lane     *lane[R]                        // nil if it has no members
	counted  int                             // in lane.waiters
	ranked   [ordinary]list.List[*Waiter[R]] // the members that have a better rank than that
	rankNode heap.Node[*group[R]]
	node     heap.Node[*group[R]]
	level    int
	quota    *Quota[R]

	groupKey[R]
	children          list.List[*group[R]]
	sibling, ofHolder list.Link[*group[R]]
}

type groupKey[R any] struct {
	parent *group[R]
	holder *watch[R]
}

// A watch is an owner that some waiter's level depends on. Until it holds something
// it has no part in any group, so a thousand children of one token make one group.
type watch[R any] struct {
	entry    index.Entry[*watch[R]]
	level    int
	isHolder bool // now, or at some time since it was first watched
	waiters  list.List[*Waiter[R]]
	groups   list.List[*group[R]]
}

type stake[R any] struct {
	watch *watch[R]
	link  list.Link[*Waiter[R]]
}

// watch returns the group under g that w belongs in.
func (q *Queue[R]) watch(w *Waiter[R], g *group[R], owners []int64, levelOf func(int64) int) *group[R] {
	w.stakes = slices.Grow(w.stakes[:0], len(owners))
	for _, id := range slices.Backward(owners) {
		watched := q.watched.Get(id)
		if watched == nil {
			watched = q.freeWatches.Get()
			watched.level = levelOf(id)
			watched.isHolder = watched.level > 0
			q.watched.Add(&watched.entry, watched, id)
		} else if watched.waiters.Last() == w {
			continue
		}
		w.stakes = append(w.stakes, stake[R]{watch: watched})
		watched.waiters.PushBack(&w.stakes[len(w.stakes)-1].link, w)
		if watched.isHolder {
			g = q.groupUnder(g, watched)
		}
	}
	return g
}

func (q *Queue[R]) unwatch(w *Waiter[R]) {
	for i := range w.stakes {
		s := &w.stakes[i]
		s.link.Remove()
		if s.watch.waiters.Len() == 0 {
			q.watched.Remove(&s.watch.entry)
			q.freeWatches.Put(s.watch)
		}
		s.watch = nil
	}
	w.stakes = w.stakes[:0]
}

func (q *Queue[R]) groupUnder(parent *group[R], holder *watch[R]) *group[R] {
	key := groupKey[R]{parent, holder}
	g := q.groups[key]
	if g == nil {
		g = q.freeGroups.Get()
		g.groupKey, g.quota, g.level = key, parent.quota, max(parent.level, holder.level)
		parent.children.PushBack(&g.sibling, g)
		holder.groups.PushBack(&g.ofHolder, g)
		if q.groups == nil {
			q.groups = map[groupKey[R]]*group[R]{}
		}
		q.groups[key] = g
	}
	return g
}

// prune forgets g and its ancestors, as far as nobody is in or under them.
func (q *Queue[R]) prune(g *group[R]) {
	for g.parent != nil && g.members.Len()+g.children.Len() == 0 {
		parent := g.parent
		delete(q.groups, g.groupKey)
		g.sibling.Remove()
		g.ofHolder.Remove()
		*g = group[R]{}
		q.freeGroups.Put(g)
		g = parent
	}
}

// Moved says that an owner's level has changed.
func (q *Queue[R]) Moved(owner int64, level int) {
	if q.watched.Len() == 0 {
		return
	}
	watched := q.watched.Get(owner)
	if watched == nil {
		return
	}
	watched.level = level
	if watched.isHolder {
		for g := range watched.groups.All() {
			q.relevel(g)
		}
		return
	}
	watched.isHolder = true
	for w := range watched.waiters.All() {
		g := w.group
		q.exit(w)
		q.enter(w, q.groupUnder(g, watched))
		q.Unpark(g.quota)
	}
}

func (q *Queue[R]) relevel(g *group[R]) {
	if level := max(g.parent.level, g.holder.level); level != g.level {
		g.level = level
		q.place(g)
		q.Unpark(g.quota)
		for child := range g.children.All() {
			q.relevel(child)
		}
	}
}

func (q *Queue[R]) enter(w *Waiter[R], g *group[R]) {
	w.group = g
	g.members.PushBack(&w.inGroup, w)
	if w.rank != ordinary {
		g.ranked[w.rank].PushBack(&w.inRank, w)
	}
	q.place(g)
}

func (q *Queue[R]) exit(w *Waiter[R]) {
	w.inGroup.Remove()
	w.inRank.Remove()
	q.place(w.group)
	w.group = nil
}

// place puts g where its level and its first member say.
func (q *Queue[R]) place(g *group[R]) {
	switch {
	case g.members.Len() == 0:
		g.moveTo(nil)
	case g.level == 0 && g.quota != nil && (g.quota.IsFull() || g.lane == &g.quota.parked):
		g.moveTo(&g.quota.parked)
	default:
		g.moveTo(q.laneAt(g.level))
	}
}

// moveTo must also follow each change of g's members. The lane is nil if there are none.
func (g *group[R]) moveTo(to *lane[R]) {
	if from := g.lane; from != nil {
		from.waiters -= g.counted
		if from != to {
			from.remove(g)
		}
	}
	g.lane = to
	g.counted = g.members.Len()
	if to == nil {
		return
	}
	to.waiters += g.counted
	to.groups.Set(&g.node, g, g.members.First().arrival)
	if g.level == 0 {
		to.byRank.Set(&g.rankNode, g, g.best().rankKey())
	}
}

func (l *lane[R]) remove(g *group[R]) {
	l.groups.Remove(&g.node)
	l.byRank.Remove(&g.rankNode)
	if l.waiters == 0 {
		l.lostTurns = 0
	}
}

// best returns the member that goes first while the oldest is passed over.
func (g *group[R]) best() *Waiter[R] {
	for rank := range g.ranked {
		if w := g.ranked[rank].First(); w != nil {
			return w
		}
	}
	return g.members.Last()
}

// rankKey is lowest for the waiter that goes first.
func (w *Waiter[R]) rankKey() int64 {
	const rankWidth = 1 << 60
	if w.rank == ordinary {
		return int64(ordinary+1)*rankWidth - w.arrival
	}
	return int64(w.rank)*rankWidth + w.arrival
}
