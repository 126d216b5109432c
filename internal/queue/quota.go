package queue

// A Quota is a limit on the permits of some requests. It holds back only first
// requests. Those hold nothing, so they are part of no cycle.
type Quota[R any] struct {
	Most, Out int // kept by the queue's user

	plain  group[R]
	parked lane[R] // first requests that came up while it was full
}

// IsFull is false for a nil Quota, which is no limit.
func (q *Quota[R]) IsFull() bool { return q != nil && q.Out >= q.Most }

// Parked returns the number of requests that q holds back.
func (q *Quota[R]) Parked() int {
	if q == nil {
		return 0
	}
	return q.parked.waiters
}

// IsIdle reports whether q has no permit out and no request waiting.
func (q *Quota[R]) IsIdle() bool { return q.Out+q.plain.members.Len()+q.plain.children.Len() == 0 }

// parkFull sets aside the groups of full quotas as they reach the head of the
// queue, so that they block nobody.
func (q *Queue[R]) parkFull() {
	for g := q.lanes[0].groups.First(); g != nil && g.quota.IsFull(); g = q.lanes[0].groups.First() {
		g.moveTo(&g.quota.parked)
	}
}

// Unpark must be called when quota may have gained room. It returns one group to its
// place in the queue; one too many is parked again.
func (q *Queue[R]) Unpark(quota *Quota[R]) {
	if quota.Parked() > 0 && !quota.IsFull() {
		quota.parked.groups.First().moveTo(&q.lanes[0])
	}
}
