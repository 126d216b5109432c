package stock

import (
	"github.com/nestpool/nestpool/internal/heap"
	"github.com/nestpool/nestpool/internal/list"
)

// A Want is what a request asks of its connection.
type Want struct {
	Tag   string
	Clean bool
	Owner int64 // gets the one that it had last, if that is as good; 0 for nobody
}

// searchLimit bounds the searches whose failure costs only a better match or a dial.
const searchLimit = 32

// Take lends an idle connection that needs no check, or returns nil.
func (s *Stock) Take(key Key, w *Want) *Slot {
	k := s.find(key)
	if k == nil {
		return nil
	}
	c := k.top
	if c == nil || !c.isBest(w) {
		c = s.pick(k, w)
	}
	return s.lendIfReady(c)
}

func (s *Stock) lendIfReady(c *Slot) *Slot {
	if c == nil || !s.isReady(c) {
		return nil
	}
	s.unshelve(c)
	s.lend(c)
	return c
}

// TakePlain is Take for a request of the default class that wants no tag. It lends
// only a connection that has none.
func (s *Stock) TakePlain(owner int64) *Slot {
	k := &s.base
	c := k.top
	if c == nil || c.lastOwner != owner && k.idle > 1 || c.tag != "" || c.aside.IsListed() || s.config.TellsMoves {
		if c = s.pick(k, &Want{Owner: owner}); c != nil && c.tag != "" {
			return nil
		}
		return s.lendIfReady(c)
	}
	if !s.isReady(c) {
		return nil
	}
	k.idle--
	k.top, k.lentAt, c.phase, c.remindAt = nil, s.now, lent, 0
	s.count(c, Idle, InUse)
	return c
}

func (s *Stock) isReady(c *Slot) bool { return !s.isStale(c) && s.now < c.expiresAt }

// isBest is true of a class's top connection if there is no need to look further.
func (c *Slot) isBest(w *Want) bool {
	return (c.lastOwner == w.Owner || c.class.idle == 1) && c.fits(w)
}

// TakeAsItIs lends the most recently used idle connection, or returns nil.
func (s *Stock) TakeAsItIs(key Key) (c *Slot) {
	if k := s.find(key); k != nil && k.idle > 0 {
		c = newer(newer(k.top, k.tagged.top()), newer(k.plain.top(), k.fresh.top()))
		s.unshelve(c)
		s.lend(c)
	}
	return c
}

func (s *Stock) lend(c *Slot) {
	c.phase, c.remindAt, c.class.lentAt = lent, 0, s.now
	s.move(c, InUse, Acquired)
}

// fits reports whether c needs no hook to be as w wants.
func (c *Slot) fits(w *Want) bool { return c.tag == w.Tag && (!w.Clean || c.uses == 0) }

func (s *Stock) isUsable(c *Slot, w *Want) bool {
	return c.fits(w) || s.config.CanReset || (!w.Clean || c.uses == 0) && (c.tag == "" || s.config.CanRetag)
}

// pick returns the idle connection that suits best, or nil if none can. First comes
// one that needs no hook, then the one that the owner had last, then the most recently used.
func (s *Stock) pick(k *class, w *Want) *Slot {
	if k.idle == 0 {
		return nil
	}
	top := k.top
	topFits := top != nil && top.fits(w)
	if topFits && (w.Owner == 0 || top.lastOwner == w.Owner) {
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
		return c.tagPlace.shelf.top() != c
	}
	return c.place.shelf.top() != c
}

// shelve leaves the most recently used on top, in no shelf, as it is mostly taken next.
func (s *Stock) shelve(c *Slot) {
	k := c.class
	s.rest(c)
	c.phase, c.isNeedless = shelved, false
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
	if !c.isScheduled {
		s.schedule(c)
		c.isScheduled = true
	}
	if k.kept.Len() > 0 {
		s.reviewKept(k)
	}
}

func (s *Stock) cover(k *class) {
	if k.top != nil {
		s.file(k.top)
		k.top = nil
	}
}

func (s *Stock) file(c *Slot) {
	switch k := c.class; {
	case c.tag != "":
		k.tagged.add(&c.place, c)
		s.shelfForTag(k, c.tag).add(&c.tagPlace, c)
	case c.uses == 0:
		k.fresh.add(&c.place, c)
	default:
		k.plain.add(&c.place, c)
	}
	if c.lastOwner != 0 {
		s.byOwner.Add(&c.ofOwner, c, c.lastOwner)
	}
}

func (s *Stock) shelfForTag(k *class, tag string) *shelf {
	if k.byTag == nil {
		k.byTag = map[string]*shelf{}
	}
	if k.byTag[tag] == nil {
		k.byTag[tag] = s.spareShelves.Get()
	}
	return k.byTag[tag]
}

func (s *Stock) unshelve(c *Slot) {
	k := c.class
	c.phase = loose
	k.idle--
	if k.top == c && !c.aside.IsListed() {
		k.top = nil
	} else {
		s.unfile(c)
	}
}

func (s *Stock) unfile(c *Slot) {
	k := c.class
	c.aside.Remove()
	if k.top == c {
		k.top = nil
		return
	}
	c.place.remove()
	s.byOwner.Remove(&c.ofOwner)
	if c.tag != "" {
		same := c.tagPlace.shelf
		c.tagPlace.remove()
		if same.top() == nil {
			delete(k.byTag, c.tag)
			s.spareShelves.Put(same)
		}
	}
}

// oldestIdle returns the connection to evict, or nil. A class at its minimum is spared
// if another is not.
func (s *Stock) oldestIdle(withBase bool) *Slot {
	if !withBase && s.base.age.IsListed() {
		s.byAge.Remove(&s.base.age)
		defer s.byAge.Set(&s.base.age, &s.base, 0)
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
		case c.phase != shelved:
			k.byAge.Remove(&c.age)
		case c.age.Key() != c.rank:
			k.byAge.Set(&c.age, c, c.rank)
		default:
			return c
		}
	}
}

// grown follows each opening, after which a minimum may protect one connection less.
func (s *Stock) grown(k *class) {
	if k.age.IsListed() {
		s.byAge.Set(&k.age, k, 0)
	}
	s.reviewKept(k)
}

// A shelf gives the most recently used first. Only a connection that comes back
// from a check, and so out of order, pays for a heap.
type shelf struct {
	inOrder list.List[*Slot]
	late    heap.Heap[*Slot]
}

type place struct {
	shelf *shelf
	link  list.Link[*Slot]
	node  heap.Node[*Slot]
}

func (h *shelf) add(p *place, c *Slot) {
	p.shelf = h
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
		p.shelf.late.Remove(&p.node)
	}
}

func (h *shelf) top() *Slot { return newer(h.inOrder.Last(), h.late.First()) }

func newer(a, b *Slot) *Slot {
	if a == nil || b != nil && b.rank > a.rank {
		return b
	}
	return a
}
