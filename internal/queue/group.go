package queue

import (
	"slices"

	"github.com/nestpool/nestpool/internal/heap"
	"github.com/nestpool/nestpool/internal/index"
	"github.com/nestpool/nestpool/internal/list"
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

// Groups returns the number of groups that move with some owner's level.
func (l *Queue[R]) Groups() int { return len(l.groups) }

// Watched returns the number of owners that the queue knows.
func (l *Queue[R]) Watched() int { return l.watched.Len() }

// watch returns the group under p that t belongs in.
func (l *Queue[R]) watch(t *Waiter[R], p *group[R], owners []int64, levelOf func(int64) int) *group[R] {
	t.stakes = slices.Grow(t.stakes[:0], len(owners))
	for _, id := range slices.Backward(owners) {
		w := l.watched.Get(id)
		if w == nil {
			w = l.freeWatches.Get()
			w.level = levelOf(id)
			w.isHolder = w.level > 0
			l.watched.Add(&w.entry, w, id)
		} else if w.waiters.Last() == t {
			continue
		}
		t.stakes = append(t.stakes, stake[R]{watch: w})
		w.waiters.PushBack(&t.stakes[len(t.stakes)-1].link, t)
		if w.isHolder {
			p = l.groupUnder(p, w)
		}
	}
	return p
}

func (l *Queue[R]) unwatch(t *Waiter[R]) {
	for i := range t.stakes {
		s := &t.stakes[i]
		s.link.Remove()
		if s.watch.waiters.Len() == 0 {
			l.watched.Remove(&s.watch.entry)
			l.freeWatches.Put(s.watch)
		}
		s.watch = nil
	}
	t.stakes = t.stakes[:0]
}

func (l *Queue[R]) groupUnder(parent *group[R], holder *watch[R]) *group[R] {
	key := groupKey[R]{parent, holder}
	p := l.groups[key]
	if p == nil {
		p = l.freeGroups.Get()
		p.groupKey, p.quota, p.level = key, parent.quota, max(parent.level, holder.level)
		parent.children.PushBack(&p.sibling, p)
		holder.groups.PushBack(&p.ofHolder, p)
		if l.groups == nil {
			l.groups = map[groupKey[R]]*group[R]{}
		}
		l.groups[key] = p
	}
	return p
}

// prune forgets p and its ancestors, as far as nobody is in or under them.
func (l *Queue[R]) prune(p *group[R]) {
	for p.parent != nil && p.members.Len()+p.children.Len() == 0 {
		parent := p.parent
		delete(l.groups, p.groupKey)
		p.sibling.Remove()
		p.ofHolder.Remove()
		*p = group[R]{}
		l.freeGroups.Put(p)
		p = parent
	}
}

// Moved says that an owner's level has changed.
func (l *Queue[R]) Moved(owner int64, level int) {
	w := l.watched.Get(owner)
	if w == nil {
		return
	}
	w.level = level
	if w.isHolder {
		for p := range w.groups.All() {
			l.relevel(p)
		}
		return
	}
	w.isHolder = true
	for t := range w.waiters.All() {
		p := t.group
		l.exit(t)
		l.enter(t, l.groupUnder(p, w))
		l.Unpark(p.quota)
	}
}

func (l *Queue[R]) relevel(p *group[R]) {
	if level := max(p.parent.level, p.holder.level); level != p.level {
		p.level = level
		l.place(p)
		l.Unpark(p.quota)
		for child := range p.children.All() {
			l.relevel(child)
		}
	}
}

func (l *Queue[R]) enter(t *Waiter[R], p *group[R]) {
	t.group = p
	p.members.PushBack(&t.inGroup, t)
	if t.rank != ordinary {
		p.ranked[t.rank].PushBack(&t.inRank, t)
	}
	l.place(p)
}

func (l *Queue[R]) exit(t *Waiter[R]) {
	t.inGroup.Remove()
	t.inRank.Remove()
	l.place(t.group)
	t.group = nil
}

// place puts p where its level and its first member say.
func (l *Queue[R]) place(p *group[R]) {
	switch {
	case p.members.Len() == 0:
		p.moveTo(nil)
	case p.level == 0 && p.quota != nil && (p.quota.IsFull() || p.lane == &p.quota.parked):
		p.moveTo(&p.quota.parked)
	default:
		p.moveTo(l.laneAt(p.level))
	}
}

// moveTo must also follow each change of p's members. The lane is nil if there are none.
func (p *group[R]) moveTo(to *lane[R]) {
	if from := p.lane; from != nil {
		from.waiters -= p.counted
		if from != to {
			from.remove(p)
		}
	}
	p.lane = to
	p.counted = p.members.Len()
	if to == nil {
		return
	}
	to.waiters += p.counted
	to.groups.Set(&p.node, p, p.members.First().arrival)
	if p.level == 0 {
		to.byRank.Set(&p.rankNode, p, p.best().rankKey())
	}
}

func (q *lane[R]) remove(p *group[R]) {
	q.groups.Remove(&p.node)
	q.byRank.Remove(&p.rankNode)
	if q.waiters == 0 {
		q.lostTurns = 0
	}
}

// best returns the member that goes first while the oldest is passed over.
func (p *group[R]) best() *Waiter[R] {
	for rank := range p.ranked {
		if w := p.ranked[rank].First(); w != nil {
			return w
		}
	}
	return p.members.Last()
}

// rankKey is lowest for the waiter that goes first.
func (t *Waiter[R]) rankKey() int64 {
	const rankWidth = 1 << 60
	if t.rank == ordinary {
		return int64(ordinary+1)*rankWidth - t.arrival
	}
	return int64(t.rank)*rankWidth + t.arrival
}
