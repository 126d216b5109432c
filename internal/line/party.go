package line

import (
	"slices"

	"github.com/nestpool/nestpool/internal/heap"
	"github.com/nestpool/nestpool/internal/index"
	"github.com/nestpool/nestpool/internal/list"
)

// A party is the tickets that share a quota and the same holders among their owners,
// and so a level. It moves between queues as one, which keeps a fan-out cheap.
// Parties form a tree, in which each adds one holder to its parent's.
type party[R any] struct {
	members list.List[*Ticket[R]] // in order of arrival
	queue   *queue[R]             // nil if it has no members
	counted int                   // in queue.tickets
	node    heap.Node[*party[R]]
	level   int
	quota   *Quota[R]

	partyKey[R]
	children          list.List[*party[R]]
	sibling, ofHolder list.Link[*party[R]]
}

type partyKey[R any] struct {
	parent *party[R]
	holder *watch[R]
}

// A watch is an owner that some ticket's level depends on. Until it holds something
// it has no part in any party, so a thousand children of one token make one party.
type watch[R any] struct {
	entry    index.Entry[*watch[R]]
	level    int
	isHolder bool // now, or at some time since it was first watched
	tickets  list.List[*Ticket[R]]
	parties  list.List[*party[R]]
}

type stake[R any] struct {
	watch *watch[R]
	link  list.Link[*Ticket[R]]
}

// Parties returns the number of groups that move with some owner's level.
func (l *Line[R]) Parties() int { return len(l.parties) }

// Watched returns the number of owners that the line knows.
func (l *Line[R]) Watched() int { return l.watched.Len() }

// watch returns the party under p that t belongs in.
func (l *Line[R]) watch(t *Ticket[R], p *party[R], owners []int64, levelOf func(int64) int) *party[R] {
	t.stakes = slices.Grow(t.stakes[:0], len(owners))
	for _, id := range slices.Backward(owners) {
		w := l.watched.Get(id)
		if w == nil {
			w = l.spareWatches.Get()
			w.level = levelOf(id)
			w.isHolder = w.level > 0
			l.watched.Add(&w.entry, w, id)
		} else if w.tickets.Last() == t {
			continue
		}
		t.stakes = append(t.stakes, stake[R]{watch: w})
		w.tickets.PushBack(&t.stakes[len(t.stakes)-1].link, t)
		if w.isHolder {
			p = l.partyUnder(p, w)
		}
	}
	return p
}

func (l *Line[R]) unwatch(t *Ticket[R]) {
	for i := range t.stakes {
		s := &t.stakes[i]
		if s.link.Remove(); s.watch.tickets.Len() == 0 {
			l.watched.Remove(&s.watch.entry)
			l.spareWatches.Put(s.watch)
		}
		s.watch = nil
	}
	t.stakes = t.stakes[:0]
}

func (l *Line[R]) partyUnder(parent *party[R], holder *watch[R]) *party[R] {
	key := partyKey[R]{parent, holder}
	p := l.parties[key]
	if p == nil {
		p = l.spareParties.Get()
		p.partyKey, p.quota, p.level = key, parent.quota, max(parent.level, holder.level)
		parent.children.PushBack(&p.sibling, p)
		holder.parties.PushBack(&p.ofHolder, p)
		if l.parties == nil {
			l.parties = map[partyKey[R]]*party[R]{}
		}
		l.parties[key] = p
	}
	return p
}

// prune forgets p and its ancestors, as far as nobody is in or under them.
func (l *Line[R]) prune(p *party[R]) {
	for p.parent != nil && p.members.Len()+p.children.Len() == 0 {
		parent := p.parent
		delete(l.parties, p.partyKey)
		p.sibling.Remove()
		p.ofHolder.Remove()
		*p = party[R]{}
		l.spareParties.Put(p)
		p = parent
	}
}

// Moved says that an owner's level has changed.
func (l *Line[R]) Moved(owner int64, level int) {
	w := l.watched.Get(owner)
	if w == nil {
		return
	}
	if w.level = level; w.isHolder {
		for p := range w.parties.All() {
			l.relevel(p)
		}
		return
	}
	w.isHolder = true
	for t := range w.tickets.All() {
		p := t.party
		l.exit(t)
		l.enter(t, l.partyUnder(p, w))
		l.Unpark(p.quota)
	}
}

func (l *Line[R]) relevel(p *party[R]) {
	if level := max(p.parent.level, p.holder.level); level != p.level {
		p.level = level
		l.place(p)
		l.Unpark(p.quota)
		for child := range p.children.All() {
			l.relevel(child)
		}
	}
}

func (l *Line[R]) enter(t *Ticket[R], p *party[R]) {
	t.party = p
	p.members.PushBack(&t.inParty, t)
	l.place(p)
}

func (l *Line[R]) exit(t *Ticket[R]) {
	t.inParty.Remove()
	l.place(t.party)
	t.party = nil
}

// place puts p where its level and its first member say.
func (l *Line[R]) place(p *party[R]) {
	switch {
	case p.members.Len() == 0:
		p.moveTo(nil)
	case p.level == 0 && p.quota != nil && (p.quota.IsFull() || p.queue == &p.quota.parked):
		p.moveTo(&p.quota.parked)
	default:
		p.moveTo(l.queueAt(p.level))
	}
}

func (p *party[R]) moveTo(q *queue[R]) {
	if old := p.queue; old != nil {
		if old.tickets -= p.counted; old != q {
			if old.parties.Remove(&p.node); old.tickets == 0 {
				old.passedOver = 0
			}
		}
	}
	if p.queue, p.counted = q, p.members.Len(); q != nil {
		q.tickets += p.counted
		q.parties.Set(&p.node, p, p.members.First().arrival)
	}
}
