// Package list has a doubly linked list whose links live inside its items, so that
// joining and leaving take constant time and allocate nothing. The root package and its parts use it.
package list

import "iter"

// A List is empty when it is zero, and must not be copied once it is used.
type List[E any] struct {
	head, tail *Link[E]
	len        int
}

// A Link is an item's place in at most one list.
type Link[E any] struct {
	prev, next *Link[E]
	list       *List[E]
	item       E
}

// Len returns the number of items.
func (l *List[E]) Len() int { return l.len }

// First returns the zero E if the list is empty.
func (l *List[E]) First() E { return l.head.Item() }

// Last returns the zero E if the list is empty.
func (l *List[E]) Last() E { return l.tail.Item() }

// PushBack adds item at the end. n must be in no list.
func (l *List[E]) PushBack(n *Link[E], item E) { l.InsertAfter(l.tail, n, item) }

// InsertAfter inserts at the front if prev is nil.
func (l *List[E]) InsertAfter(prev, n *Link[E], item E) {
	n.item, n.prev, n.list = item, prev, l
	if prev == nil {
		n.next, l.head = l.head, n
	} else {
		n.next, prev.next = prev.next, n
	}
	if n.next == nil {
		l.tail = n
	} else {
		n.next.prev = n
	}
	l.len++
}

// Keep has item in the list if wanted, and otherwise in none. It keeps its place.
func (l *List[E]) Keep(n *Link[E], item E, wanted bool) {
	if !wanted {
		n.Remove()
	} else if n.list == nil {
		l.PushBack(n, item)
	}
}

// All lets the loop's body remove the current item, and no other.
func (l *List[E]) All() iter.Seq[E] {
	return func(yield func(E) bool) {
		for n := l.head; n != nil; {
			item := n.item
			n = n.next
			if !yield(item) {
				return
			}
		}
	}
}

// Find returns the first item that suits, looking at no more than limit of them.
func (l *List[E]) Find(limit int, suits func(E) bool) (none E) {
	for n := l.head; n != nil && limit > 0; n, limit = n.next, limit-1 {
		if suits(n.item) {
			return n.item
		}
	}
	return none
}

// Item returns the zero E for a nil link.
func (n *Link[E]) Item() (item E) {
	if n != nil {
		item = n.item
	}
	return item
}

// Prev returns the item before n's, or the zero E.
func (n *Link[E]) Prev() E { return n.prev.Item() }

// IsListed reports whether n is in a list.
func (n *Link[E]) IsListed() bool { return n.list != nil }

// Remove takes n out of its list, if it is in one.
func (n *Link[E]) Remove() {
	l := n.list
	if l == nil {
		return
	}
	if n.prev == nil {
		l.head = n.next
	} else {
		n.prev.next = n.next
	}
	if n.next == nil {
		l.tail = n.prev
	} else {
		n.next.prev = n.prev
	}
	*n = Link[E]{}
	l.len--
}

// A FreeList keeps a bounded number of unused values, so that steady work allocates
// nothing and a burst leaves little behind.
type FreeList[E any] struct{ unused []*E }

const maxFree = 256

// Get returns a value as it was Put, or a zero one.
func (s *FreeList[E]) Get() *E {
	last := len(s.unused) - 1
	if last < 0 {
		return new(E)
	}
	e := s.unused[last]
	s.unused[last], s.unused = nil, s.unused[:last]
	return e
}

// Put offers e for reuse.
func (s *FreeList[E]) Put(e *E) {
	if len(s.unused) < maxFree {
		s.unused = append(s.unused, e)
	}
}
