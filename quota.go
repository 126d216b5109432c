package nestpool

// A quota is a class's maximum. It holds back only first requests. Those hold
// nothing, so they are part of no cycle and the guarantee stands.
type quota struct {
	most, out int
	parked    queue // first requests that came up while it was full
}

// isFull is false for a nil quota, which is no limit.
func (q *quota) isFull() bool { return q != nil && q.out >= q.most }

func (q *quota) waiting() int {
	if q == nil {
		return 0
	}
	return q.parked.requests
}

// parkFull sets aside the first requests of full classes as they reach the
// head of the queue, so that they block nobody.
func (g *gate) parkFull() {
	for first := &g.queues[0]; first.requests > 0; {
		pt := first.first().party
		if !pt.quota.isFull() {
			return
		}
		first.remove(pt)
		pt.quota.parked.add(pt)
	}
}

// unpark returns one party to its place in the queue. It is called whenever q
// may have room that nobody in the queue will take; one too many is parked again.
func (g *gate) unpark(q *quota) {
	if q.waiting() > 0 && !q.isFull() {
		pt := q.parked.first().party
		q.parked.remove(pt)
		g.queues[0].add(pt)
	}
}
