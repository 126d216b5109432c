// Package queue knows who waits for a permit, and whose turn it is. It knows nothing
// of permits themselves. The root package's admission.go says which are free, and when an
// owner's level changes.
package queue

import (
	"iter"

	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/index"
	"github.com/nestpool/nestpool/internal/container/list"
)

const (
	// MaxDepth is the most levels that a queue tells apart.
	MaxDepth = 16

	// MaxPassOvers bounds how often deeper requests go ahead of the head of a queue.
	MaxPassOvers = 16
)

// A Queue needs SetDepth before use, and must not be copied.
type Queue[R any] struct {
	// Overload is told by the queue's user of the callers who give up.
	Overload Overload

	// KeepsOrder has first requests served in order of arrival, even under overload.
	KeepsOrder bool

	passedOver int64 // see PassedOver
	favoured   int   // turns running that have gone to a favourite

	all     list.List[*Waiter[R]] // in order of arrival
	arrived int64
	depth   int
	plain   group[R] // of the waiters that have no quota, and wait on no holder

	lanes   [MaxDepth + 1]lane[R] // by level; the last is for all that are too deep
	watched index.Index[*watch[R]]
	groups  map[groupKey[R]]*group[R]

	freeWatches list.FreeList[watch[R]]
	freeGroups  list.FreeList[group[R]]
}

const tooDeep = MaxDepth

// A Waiter is a request's place in a queue. The request embeds it.
type Waiter[R any] struct {
	Wait Wait // set before Join

	request R
	arrival int64
	group   *group[R]
	inAll   list.Link[*Waiter[R]]
	inGroup list.Link[*Waiter[R]]
	rank    rank
	inRank  list.Link[*Waiter[R]]
	stakes  []stake[R]
}

// A lane has the waiters of one level.
type lane[R any] struct {
	groups    heap.Heap[*group[R]] // by the arrival of their oldest members
	byRank    heap.Heap[*group[R]] // by their best members; only for first requests
	waiters   int
	lostTurns int // to deeper lanes, since its last
}

// Len returns the number of requests that wait.
func (q *Queue[R]) Len() int { return q.all.Len() }

// IsPlain reports whether all are first requests that have no quota, and wait on no holder.
func (q *Queue[R]) IsPlain() bool { return q.plain.members.Len() == q.all.Len() }

// WaitingAt returns the number that wait at a level, but for those that a Quota holds
// back. At the queue's depth, it is the number that are too deep.
func (q *Queue[R]) WaitingAt(level int) int { return q.laneAt(level).waiters }

// All yields the requests in order of arrival. The body may have the current one leave.
func (q *Queue[R]) All() iter.Seq[R] {
	return func(yield func(R) bool) {
		for w := range q.all.All() {
			if !yield(w.request) {
				return
			}
		}
	}
}

// Of yields the requests whose level depends on an owner. The body must leave the queue as it is.
func (q *Queue[R]) Of(owner int64) iter.Seq[R] {
	return func(yield func(R) bool) {
		watched := q.watched.Get(owner)
		if watched == nil {
			return
		}
		for w := range watched.waiters.All() {
			if !yield(w.request) {
				return
			}
		}
	}
}

// Level returns the level at which w waits now.
func (w *Waiter[R]) Level() int { return w.group.level }

// Join adds a request. Its level is the highest of the owners', which levelOf gives
// now and Moved from then on. quota may be nil.
func (q *Queue[R]) Join(w *Waiter[R], request R, quota *Quota[R], owners []int64, levelOf func(int64) int) {
	q.arrived++
	w.request, w.arrival = request, q.arrived
	q.Overload.arrived(&w.Wait)
	w.rank = q.Overload.rankOf(&w.Wait, w.Wait.Since)
	q.all.PushBack(&w.inAll, w)
	g := &q.plain
	if quota != nil {
		g = &quota.plain
		g.quota = quota
	}
	if len(owners) > 0 {
		g = q.watch(w, g, owners, levelOf)
	}
	q.enter(w, g)
}

// Leave removes a request, whether its turn has come or not.
func (q *Queue[R]) Leave(w *Waiter[R]) {
	w.inAll.Remove()
	g := w.group
	q.exit(w)
	if g.quota != nil {
		q.Unpark(g.quota)
	}
	if g.parent != nil {
		q.prune(g)
	}
	if len(w.stakes) > 0 {
		q.unwatch(w)
	}
}

// SetDepth says that levels from depth up are too deep.
func (q *Queue[R]) SetDepth(depth int) {
	if depth != q.depth {
		q.depth = depth
		for _, g := range q.groups {
			q.place(g)
		}
	}
}

// FindTooDeep returns a request that is too deep and matches, or the zero R.
func (q *Queue[R]) FindTooDeep(matches func(R) bool) (none R) {
	for g := range q.lanes[tooDeep].groups.All() {
		for w := range g.members.All() {
			if matches(w.request) {
				return w.request
			}
		}
	}
	return none
}

// oldest returns nil if the lane is empty.
func (l *lane[R]) oldest() *Waiter[R] {
	if g := l.groups.First(); g != nil {
		return g.members.First()
	}
	return nil
}

func (q *Queue[R]) laneAt(level int) *lane[R] {
	if level >= q.depth {
		level = tooDeep
	}
	return &q.lanes[level]
}
