// Package index finds items by a number. Its entries live inside the items, since a
// Go map's insert and delete would cost as much as all the rest of a loan. The owner, queue
// and spare packages use it.
package index

import "math/bits"

// An Index is empty when it is zero. Items may share an id.
type Index[E any] struct {
	buckets []*Entry[E] // a power of two
	len     int
}

// An Entry is an item's place in at most one index.
type Entry[E any] struct {
	id   int64
	next *Entry[E]
	from **Entry[E] // what points to it; nil if it is in no index
	item E
}

const minBuckets = 16

// Len returns the number of items.
func (x *Index[E]) Len() int { return x.len }

func (x *Index[E]) bucket(id int64) **Entry[E] {
	const goldenRatio = 0x9e3779b97f4a7c15
	i, _ := bits.Mul64(uint64(id)*goldenRatio, uint64(len(x.buckets)))
	return &x.buckets[i]
}

// Add files item under id. e must be in no index.
func (x *Index[E]) Add(e *Entry[E], item E, id int64) {
	x.len++
	if x.len > len(x.buckets) {
		x.resize(max(minBuckets, 4*len(x.buckets)))
	}
	e.id, e.item = id, item
	x.link(e)
}

func (x *Index[E]) link(e *Entry[E]) {
	e.from = x.bucket(e.id)
	e.next = *e.from
	if e.next != nil {
		e.next.from = &e.next
	}
	*e.from = e
}

// Remove does nothing if e is in no index.
func (x *Index[E]) Remove(e *Entry[E]) {
	if e.from == nil {
		return
	}
	*e.from = e.next
	if e.next != nil {
		e.next.from = e.from
	}
	e.next, e.from = nil, nil
	x.len--
	if len(x.buckets) > 16*max(x.len, minBuckets) {
		x.resize(len(x.buckets) / 4)
	}
}

func (x *Index[E]) resize(buckets int) {
	old := x.buckets
	x.buckets = make([]*Entry[E], buckets)
	for _, e := range old {
		for e != nil {
			next := e.next
			x.link(e)
			e = next
		}
	}
}

// Get returns an item that is filed under id, or the zero E.
func (x *Index[E]) Get(id int64) (none E) {
	if x.len > 0 {
		for e := *x.bucket(id); e != nil; e = e.next {
			if e.id == id {
				return e.item
			}
		}
	}
	return none
}

// Find is Get for an item that suits. It gives up after limit entries.
func (x *Index[E]) Find(id int64, limit int, suits func(E) bool) (none E) {
	if x.len > 0 {
		for e := *x.bucket(id); e != nil && limit > 0; e, limit = e.next, limit-1 {
			if e.id == id && suits(e.item) {
				return e.item
			}
		}
	}
	return none
}
