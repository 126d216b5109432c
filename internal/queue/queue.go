// Package queue knows who waits for a permit, and whose turn it is. It knows nothing
// of permits themselves: its user says which are free, and when an owner's level changes.
package queue

import (
	"iter"

	"github.com/nestpool/nestpool/internal/heap"
	"github.com/nestpool/nestpool/internal/index"
	"github.com/nestpool/nestpool/internal/list"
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

	freeWatches list.Spares[watch[R]]
	freeGroups  list.Spares[group[R]]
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
func (l *Queue[R]) Len() int { return l.all.Len() }

// IsPlain reports whether all are first requests that have no quota, and wait on no holder.
func (l *Queue[R]) IsPlain() bool { return l.plain.members.Len() == l.all.Len() }

// WaitingAt returns the number that wait at a level, but for those that a Quota holds
// back. At the queue's depth, it is the number that are too deep.
func (l *Queue[R]) WaitingAt(level int) int { return l.laneAt(level).waiters }

// All yields the requests in order of arrival. The body may have the current one leave.
func (l *Queue[R]) All() iter.Seq[R] {
	return func(yield func(R) bool) {
		for t := range l.all.All() {
			if !yield(t.request) {
				return
			}
		}
	}
}

// Of yields the requests whose level depends on an owner. The body must leave the queue as it is.
func (l *Queue[R]) Of(owner int64) iter.Seq[R] {
	return func(yield func(R) bool) {
		w := l.watched.Get(owner)
		if w == nil {
			return
		}
		for t := range w.waiters.All() {
			if !yield(t.request) {
				return
			}
		}
	}
}

// IsWaiting reports whether t is in a queue.
func (t *Waiter[R]) IsWaiting() bool { return t.group != nil }

// Level returns the level at which t waits now.
func (t *Waiter[R]) Level() int { return t.group.level }

// Join adds a request. Its level is the highest of the owners', which levelOf gives
// now and Moved from then on. q may be nil.
func (l *Queue[R]) Join(t *Waiter[R], request R, q *Quota[R], owners []int64, levelOf func(int64) int) {
	l.arrived++
	t.request, t.arrival = request, l.arrived
	l.Overload.arrived(&t.Wait)
	t.rank = l.Overload.rankOf(&t.Wait, t.Wait.Since)
	l.all.PushBack(&t.inAll, t)
	p := &l.plain
	if q != nil {
		p = &q.plain
		p.quota = q
	}
	if len(owners) > 0 {
		p = l.watch(t, p, owners, levelOf)
	}
	l.enter(t, p)
}

// Leave removes a request, whether its turn has come or not.
func (l *Queue[R]) Leave(t *Waiter[R]) {
	t.inAll.Remove()
	p := t.group
	l.exit(t)
	if p.quota != nil {
		l.Unpark(p.quota)
	}
	if p.parent != nil {
		l.prune(p)
	}
	if len(t.stakes) > 0 {
		l.unwatch(t)
	}
}

// SetDepth says that levels from depth up are too deep.
func (l *Queue[R]) SetDepth(depth int) {
	if depth != l.depth {
		l.depth = depth
		for _, p := range l.groups {
			l.place(p)
		}
	}
}

// Oldest returns the request that has waited longest at a level above 0, or the zero R.
func (l *Queue[R]) Oldest(level int) (none R) {
	if w := l.laneAt(level).oldest(); w != nil {
		return w.request
	}
	return none
}

// oldest returns nil if the lane is empty.
func (q *lane[R]) oldest() *Waiter[R] {
	if g := q.groups.First(); g != nil {
		return g.members.First()
	}
	return nil
}

func (l *Queue[R]) laneAt(level int) *lane[R] {
	if level >= l.depth {
		level = tooDeep
	}
	return &l.lanes[level]
}
