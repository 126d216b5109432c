package nestpool

import "iter"

// A list is doubly linked through links that live inside its items, so that
// joining and leaving take constant time and allocate nothing.
type list[E any] struct {
	head, tail *link[E]
	len        int
}

type link[E any] struct {
	prev, next *link[E]
	item       E
}

// first returns the zero E if the list is empty.
func (l *list[E]) first() (item E) {
	if l.head != nil {
		item = l.head.item
	}
	return item
}

func (l *list[E]) pushBack(n *link[E], item E) { l.insertAfter(l.tail, n, item) }

// insertAfter inserts at the front if prev is nil.
func (l *list[E]) insertAfter(prev, n *link[E], item E) {
	n.item, n.prev = item, prev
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

func (l *list[E]) remove(n *link[E]) {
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
	*n = link[E]{}
	l.len--
}

// all lets the loop's body remove the current item, and no other.
func (l *list[E]) all() iter.Seq[E] {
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

// spares keeps a bounded number of unused values, so that steady work
// allocates nothing and a burst leaves little behind.
type spares[E any] []*E

const maxSpares = 256

func (s *spares[E]) get() *E {
	last := len(*s) - 1
	if last < 0 {
		return new(E)
	}
	e := (*s)[last]
	(*s)[last] = nil
	*s = (*s)[:last]
	return e
}

func (s *spares[E]) put(e *E) {
	if len(*s) < maxSpares {
		*s = append(*s, e)
	}
}
