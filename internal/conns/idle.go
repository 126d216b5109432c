package conns

import (
	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/index"
	"github.com/nestpool/nestpool/internal/container/list"
)

// A Want is what a request asks of its connection.
type Want struct {
	Tag   string
	Clean bool
	Owner int64 // gets the one that it had last, if that is as good; 0 for nobody
}

// An idleSet has the connections that nobody is using, and knows which suits a request best,
// and which to evict. Each class has its own lists.
type idleSet struct {
	config *Config
	base   *class

	lastRank  int64
	byOwner   index.Index[*Slot] // by their last holder
	freeLists list.FreeList[idleList]

	// This and class.byAge are lazy: a node stays while its slot is lent, with a key that
	// is too low, and is put right when it comes up. So a loan pays for none.
	byAge heap.Heap[*class] // by their oldest idle connection
}

// searchLimit bounds the searches whose failure costs only a better match or a dial.
const searchLimit = 32

// fits reports whether c needs no hook to be as w wants.
func (c *Slot) fits(w *Want) bool { return c.tag == w.Tag && (!w.Clean || c.uses == 0) }

func (s *idleSet) isUsable(c *Slot, w *Want) bool {
	return c.fits(w) || s.config.CanReset || (!w.Clean || c.uses == 0) && (c.tag == "" || s.config.CanRetag)
}

// pick returns the idle connection that suits best, or nil if none can. First comes
// one that needs no hook, then the one that the owner had last, then the most recently used.
func (s *idleSet) pick(k *class, w *Want) *Slot {
	if k.idle == 0 {
		return nil
	}
	top := k.top
	topFits := top != nil && top.fits(w)
	if topFits && (w.Owner == 0 || top.lastOwner == w.Owner || k.idle == 1) {
		return top
	}
	if c := s.byOwner.Find(w.Owner, searchLimit, func(c *Slot) bool { return c.class == k && c.fits(w) }); c != nil {
		c.isNeedless = topFits || c.isCovered()
		return c
	} else if topFits {
		return top
	}
	s.cover(k)
	untagged := k.fresh.top()
	if !w.Clean {
		untagged = newer(untagged, k.plain.top())
	}
	if w.Tag == "" && untagged != nil {
		return untagged
	} else if same := k.byTag[w.Tag]; same != nil && !w.Clean {
		return same.top()
	}

	if c := s.byOwner.Find(w.Owner, searchLimit, func(c *Slot) bool { return c.class == k && s.isUsable(c, w) }); c != nil {
		return c
	}
	if s.config.CanReset || s.config.CanRetag && !w.Clean {
		return newer(untagged, newer(k.plain.top(), k.tagged.top()))
	}
	return untagged
}

// isCovered reports whether a more recently used connection with the same tag is filed above c.
func (c *Slot) isCovered() bool {
	if c.tag != "" {
		return c.tagPlace.idleList.top() != c
	}
	return c.place.idleList.top() != c
}

// add leaves the most recently used on top, in no list, as it is mostly taken next.
func (s *idleSet) add(c *Slot) {
	k := c.class
	c.phase, c.isNeedless = resting, false
	k.idle++
	switch {
	case c.rank != s.lastRank:
		s.file(c)
	case k.top != nil:
		s.file(k.top)
		fallthrough
	default:
		k.top = c
	}
	if !c.age.IsListed() {
		k.byAge.Set(&c.age, c, c.rank)
		s.byAge.Set(&k.age, k, 0)
	}
}

func (s *idleSet) cover(k *class) {
	if k.top != nil {
		s.file(k.top)
		k.top = nil
	}
}

func (s *idleSet) file(c *Slot) {
	switch k := c.class; {
	case c.tag != "":
		k.tagged.add(&c.place, c)
		s.listForTag(k, c.tag).add(&c.tagPlace, c)
	case c.uses == 0:
		k.fresh.add(&c.place, c)
	default:
		k.plain.add(&c.place, c)
	}
	if c.lastOwner != 0 {
		s.byOwner.Add(&c.ofOwner, c, c.lastOwner)
	}
}

func (s *idleSet) listForTag(k *class, tag string) *idleList {
	if k.byTag == nil {
		k.byTag = map[string]*idleList{}
	}
	if k.byTag[tag] == nil {
		k.byTag[tag] = s.freeLists.Get()
	}
	return k.byTag[tag]
}

func (s *idleSet) remove(c *Slot) {
	k := c.class
	c.phase = loose
	k.idle--
	if k.top == c && !c.aside.IsListed() {
		k.top = nil
	} else {
		s.unfile(c)
	}
}

func (s *idleSet) unfile(c *Slot) {
	k := c.class
	c.aside.Remove()
	if k.top == c {
		k.top = nil
		return
	}
	c.place.remove()
	s.byOwner.Remove(&c.ofOwner)
	if c.tag != "" {
		same := c.tagPlace.idleList
		c.tagPlace.remove()
		if same.top() == nil {
			delete(k.byTag, c.tag)
			s.freeLists.Put(same)
		}
	}
}

// oldest returns the connection to evict, or nil. A class at its minimum is spared
// if another is not.
func (s *idleSet) oldest(withBase bool) *Slot {
	if !withBase && s.base.age.IsListed() {
		s.byAge.Remove(&s.base.age)
		defer s.byAge.Set(&s.base.age, s.base, 0)
	}
	for k := s.byAge.First(); k != nil; k = s.byAge.First() {
		c := k.oldestIdle()
		if c == nil {
			s.byAge.Remove(&k.age)
			continue
		}
		if k.age.Key() == c.ageKey() {
			return c
		}
		s.byAge.Set(&k.age, k, c.ageKey())
	}
	return nil
}

func (c *Slot) ageKey() int64 {
	if c.class.open <= c.class.min {
		return c.rank + 1<<62
	}
	return c.rank
}

func (k *class) oldestIdle() *Slot {
	for {
		switch c := k.byAge.First(); {
		case c == nil:
			return nil
		case c.phase != resting:
			k.byAge.Remove(&c.age)
		case c.age.Key() != c.rank:
			k.byAge.Set(&c.age, c, c.rank)
		default:
			return c
		}
	}
}

// grown follows each opening, after which a minimum may protect one connection less.
func (s *idleSet) grown(k *class) {
	if k.age.IsListed() {
		s.byAge.Set(&k.age, k, 0)
	}
}

// An idleList gives the most recently used first. Only a connection that comes back
// from a check, and so out of order, pays for a heap.
type idleList struct {
	inOrder list.List[*Slot]
	late    heap.Heap[*Slot]
}

type place struct {
	idleList *idleList
	link     list.Link[*Slot]
	node     heap.Node[*Slot]
}

func (h *idleList) add(p *place, c *Slot) {
	p.idleList = h
	if last := h.inOrder.Last(); last == nil || last.rank < c.rank {
		h.inOrder.PushBack(&p.link, c)
	} else {
		h.late.Set(&p.node, c, -c.rank)
	}
}

func (p *place) remove() {
	if p.link.IsListed() {
		p.link.Remove()
	} else {
		p.idleList.late.Remove(&p.node)
	}
}

func (h *idleList) top() *Slot { return newer(h.inOrder.Last(), h.late.First()) }

func newer(a, b *Slot) *Slot {
	if a == nil || b != nil && b.rank > a.rank {
		return b
	}
	return a
}

func (s *idleSet) rerank(c *Slot) {
	if c.isNeedless {
		return
	}
	s.lastRank++
	c.rank = s.lastRank
}
