package conns

import (
	"context"
	"iter"
	"time"

	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/list"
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
	plain, fresh, tagged idleList // used and untagged; never used; tagged
	byTag                map[string]*idleList
	byAge                heap.Heap[*Slot]
	kept                 list.List[*Slot] // unused for too long, but within min or MinIdle

	needy     list.List[*Request] // deepest first
	choosy    list.List[*Request] // those that a connection which comes back may not suit
	pinging   list.List[*Request] // those for which an idle one is being checked
	undialled list.List[*Request] // the needy and choosy that have no dial to rely on

	key    Key
	min    int
	unused time.Duration
	slots  list.List[*Slot]
	dials  list.List[*Slot] // in progress, and relied on

	open      int
	slowDials int // in progress, but no longer relied on
	coming    int // being checked for nobody in particular
	wanted    int // its part of Set.wanted
	warmers   int
	later     context.Context // a try's values, until there is room for its dial

	failure          failure
	opened, failures int // dials ever, by outcome

	inTouched, inWanting, inSurplus, inLater, inFailing list.Link[*class]
	age, retry                                          heap.Node[*class]
}

// find returns nil for a class that is not known.
func (s *Set) find(key Key) *class {
	if key.Name == "" && key.Route == 0 {
		return &s.base
	}
	return s.classes[key]
}

func (s *Set) classOf(key Key) *class {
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
func (s *Set) slotsOf(class string) iter.Seq[*Slot] {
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

func (k *class) requests() int { return k.needy.Len() + k.choosy.Len() }

// touch must follow each change to k's requests, tasks, slots or failure.
func (s *Set) touch(k *class) { s.touched.Keep(&k.inTouched, k, true) }

// recount files each touched class by what it needs, so that nothing has to visit all.
func (s *Set) recount() {
	for k := s.touched.First(); k != nil; k = s.touched.First() {
		k.inTouched.Remove()
		if k.failure.Err != nil {
			s.Dialer.ageFailure(k)
		}
		wanted := max(0, min(max(k.requests()-k.coming, k.choosy.Len())-k.dials.Len(), s.Dialer.dialsAllowed(k)))
		s.Dialer.wanted, k.wanted = s.Dialer.wanted+wanted-k.wanted, wanted
		s.Dialer.wanting.Keep(&k.inWanting, k, wanted > 0)
		s.Dialer.surplus.Keep(&k.inSurplus, k, k.dials.Len() > k.requests())
		if k != &s.base && k.slots.Len()+k.requests()+k.warmers == 0 && k.later == nil && k.failure.Err == nil && s.classes[k.key] == k {
			delete(s.classes, k.key)
			s.idle.byAge.Remove(&k.age)
		}
	}
}
