package nestpool

import (
	"container/heap"
	"slices"
)

// A queue serves its parties in order of arrival. Newcomers join a plain list;
// only a party that comes from another level pays for a heap, to keep its place.
type queue struct {
	inOrder    list[*party]
	latest     uint64 // no party in inOrder arrived later
	moved      partyHeap
	requests   int // members of all its parties
	passedOver int
}

func (q *queue) add(pt *party) {
	pt.queue, pt.arrival = q, pt.members.first().arrival
	q.requests += pt.members.len
	if q.inOrder.len == 0 || q.latest < pt.arrival {
		q.latest = pt.arrival
		q.inOrder.pushBack(&pt.place, pt)
	} else {
		heap.Push(&q.moved, pt)
	}
}

func (q *queue) remove(pt *party) {
	if pt.place.item != nil {
		q.inOrder.remove(&pt.place)
	} else {
		heap.Remove(&q.moved, pt.heapIndex)
	}
	pt.queue = nil
	q.requests -= pt.members.len
}

// first returns the request that arrived first. The queue must not be empty.
func (q *queue) first() *request {
	pt := q.inOrder.first()
	if len(q.moved) > 0 && (pt == nil || q.moved[0].arrival < pt.arrival) {
		pt = q.moved[0]
	}
	return pt.members.first()
}

func (q *queue) parties() []*party {
	return append(slices.Collect(q.inOrder.all()), q.moved...)
}

// earlier returns the queue whose first request arrived first.
func earlier(a, b *queue) *queue {
	if a.requests == 0 || b.requests > 0 && b.first().arrival < a.first().arrival {
		return b
	}
	return a
}

type partyHeap []*party

func (h *partyHeap) Len() int           { return len(*h) }
func (h *partyHeap) Less(i, j int) bool { return (*h)[i].arrival < (*h)[j].arrival }

func (h *partyHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].heapIndex, s[j].heapIndex = i, j
}

func (h *partyHeap) Push(x any) {
	pt := x.(*party)
	pt.heapIndex = len(*h)
	*h = append(*h, pt)
}

func (h *partyHeap) Pop() any {
	last := len(*h) - 1
	pt := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return pt
}
