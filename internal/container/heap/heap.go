// Package heap has a priority queue whose nodes live inside its items, so that any
// item can be moved or removed. The root package and its parts use it.
package heap

import "iter"

// A Heap gives the item with the least key first. It is empty when it is zero.
type Heap[E any] struct{ nodes []*Node[E] }

// A Node is an item's place in at most one heap.
type Node[E any] struct {
	key   int64
	place int // one above its index; 0 if it is in no heap
	item  E
}

// IsListed reports whether n is in a heap.
func (n *Node[E]) IsListed() bool { return n.place != 0 }

// Key returns the key that n was last given.
func (n *Node[E]) Key() int64 { return n.key }

// Len returns the number of items.
func (h *Heap[E]) Len() int { return len(h.nodes) }

// First returns the zero E if the heap is empty.
func (h *Heap[E]) First() (item E) {
	if len(h.nodes) > 0 {
		item = h.nodes[0].item
	}
	return item
}

// All yields the items in no order. The heap must not change meanwhile.
func (h *Heap[E]) All() iter.Seq[E] {
	return func(yield func(E) bool) {
		for _, n := range h.nodes {
			if !yield(n.item) {
				return
			}
		}
	}
}

// Front appends the items that are chosen, in no order. It stops at the first that are
// not, so the choice must be of those with the least keys.
func (h *Heap[E]) Front(to []E, chosen func(E) bool) []E { return h.front(to, 0, chosen) }

func (h *Heap[E]) front(to []E, i int, chosen func(E) bool) []E {
	if i >= len(h.nodes) || !chosen(h.nodes[i].item) {
		return to
	}
	return h.front(h.front(append(to, h.nodes[i].item), 2*i+1, chosen), 2*i+2, chosen)
}

// Set adds item, or moves it. n must be in no other heap.
func (h *Heap[E]) Set(n *Node[E], item E, key int64) {
	n.key = key
	if n.place == 0 {
		h.nodes = append(h.nodes, n)
		n.item, n.place = item, len(h.nodes)
	}
	if len(h.nodes) > 1 {
		h.settle(n, n.place-1)
	}
}

// Remove does nothing if n is in no heap.
func (h *Heap[E]) Remove(n *Node[E]) {
	if n.place == 0 {
		return
	}
	end := len(h.nodes) - 1
	last := h.nodes[end]
	h.nodes[end], h.nodes = nil, h.nodes[:end]
	if last != n {
		h.settle(last, n.place-1)
	}
	*n = Node[E]{}
}

// settle moves the gap at i to where n belongs, and puts n there.
func (h *Heap[E]) settle(n *Node[E], i int) {
	for i > 0 && n.key < h.nodes[(i-1)/2].key {
		h.put(h.nodes[(i-1)/2], i)
		i = (i - 1) / 2
	}
	for child := 2*i + 1; child < len(h.nodes); child = 2*i + 1 {
		if child+1 < len(h.nodes) && h.nodes[child+1].key < h.nodes[child].key {
			child++
		}
		if n.key <= h.nodes[child].key {
			break
		}
		h.put(h.nodes[child], i)
		i = child
	}
	h.put(n, i)
}

func (h *Heap[E]) put(n *Node[E], i int) { h.nodes[i], n.place = n, i+1 }
