package stock

import (
	"context"
	"iter"
	"time"

	"github.com/nestpool/nestpool/internal/heap"
	"github.com/nestpool/nestpool/internal/list"
)

// A Key names a set of interchangeable connections.
type Key struct {
	Name  string
	Route int
}

// A class is such a set, and the demand for it. It is forgotten when it has neither.
type class struct {
	idle                 int
	top                  *Slot // the most recently used, unless it has been taken; not in byOwner
	lentAt               time.Duration
	plain, fresh, tagged shelf // used and untagged; never used; tagged
	byTag                map[string]*shelf
	byAge                heap.Heap[*Slot]
	kept                 list.List[*Slot] // unused for too long, but within min or MinIdle

	needy     list.List[*Order] // deepest first
	choosy    list.List[*Order] // those that a connection which comes back may not suit
	pinging   list.List[*Order] // those for which an idle one is being checked
	undialled list.List[*Order] // the needy and choosy that have no dial to rely on

	key    Key
	min    int
	unused time.Duration
	slots  list.List[*Slot]
	dials  list.List[*Slot] // in progress, and relied on

	open      int
	slowDials int // in progress, but no longer relied on
	coming    int // being checked for nobody in particular
	wanted    int // its part of Stock.wanted
	warmers   int
	later     context.Context // a try's values, until there is room for its dial

	failure          failure
	opened, failures int // dials ever, by outcome

	inTouched, inWanting, inSurplus, inLater, inFailing list.Link[*class]
	age, retry                                          heap.Node[*class]
}

// find returns nil for a class that is not known.
func (s *Stock) find(key Key) *class {
	if key.Name == "" && key.Route == 0 {
		return &s.base
	}
	return s.classes[key]
}

func (s *Stock) classOf(key Key) *class {
	k := s.find(key)
	if k == nil {
		k = &class{key: key}
		k.min, k.unused = s.config.Limits(key.Name)
		s.classes[key], s.lastRoute = k, max(s.lastRoute, key.Route)
	}
	s.touch(k)
	return k
}

// slotsOf yields those of a class on all of its routes.
func (s *Stock) slotsOf(class string) iter.Seq[*Slot] {
	return func(yield func(*Slot) bool) {
		for route := range s.lastRoute + 1 {
			if k := s.find(Key{class, route}); k != nil {
				for c := range k.slots.All() {
					if !yield(c) {
						return
					}
				}
			}
		}
	}
}

func (k *class) isQuiet() bool { return k.needy.Len()|k.choosy.Len()|k.pinging.Len() == 0 }

func (k *class) orders() int { return k.needy.Len() + k.choosy.Len() }

// touch must follow each change to k's orders, tasks, slots or failure.
func (s *Stock) touch(k *class) { s.touched.Keep(&k.inTouched, k, true) }

// recount files each touched class by what it needs, so that nothing has to visit all.
func (s *Stock) recount() {
	for k := s.touched.First(); k != nil; k = s.touched.First() {
		k.inTouched.Remove()
		if k.failure.Err != nil {
			s.ageFailure(k)
		}
		wanted := max(0, min(max(k.orders()-k.coming, k.choosy.Len())-k.dials.Len(), s.dialsAllowed(k)))
		s.wanted, k.wanted = s.wanted+wanted-k.wanted, wanted
		s.wanting.Keep(&k.inWanting, k, wanted > 0)
		s.surplus.Keep(&k.inSurplus, k, k.dials.Len() > k.orders())
		if k != &s.base && k.slots.Len()+k.orders()+k.warmers == 0 && k.later == nil && k.failure.Err == nil && s.classes[k.key] == k {
			delete(s.classes, k.key)
			s.byAge.Remove(&k.age)
		}
	}
}

// A Warming is a wish for a number of open connections. It needs EndWarming.
type Warming struct {
	class            *class
	target, failures int
}

// BeginWarming asks that a class have n connections, as far as the cap allows.
func (s *Stock) BeginWarming(key Key, n int) Warming {
	k := s.classOf(key)
	k.warmers++
	// Those that close again still count, or a short timeout could make this endless.
	return Warming{k, k.opened - k.open + min(n, s.cap), k.failures}
}

// IsWarm reports whether w is fulfilled, or else the error of a dial since it began.
func (s *Stock) IsWarm(w Warming) (bool, error) {
	k := w.class
	if k.opened >= w.target || k.dials.Len()+k.slowDials == 0 && s.staying() >= s.cap {
		return true, nil
	} else if k.failures > w.failures {
		return false, k.failure.Err
	}
	return false, nil
}

// Warm starts the dials that w can have now.
func (s *Stock) Warm(values context.Context, w Warming) {
	s.dialSpares(values, w.class, w.target-w.class.opened)
}

// EndWarming lets the class be forgotten.
func (s *Stock) EndWarming(w Warming) {
	w.class.warmers--
	s.touch(w.class)
}
