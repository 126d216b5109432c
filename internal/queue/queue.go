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
	request R
	arrival int64
	group   *group[R]
	inAll   list.Link[*Waiter[R]]
	inGroup list.Link[*Waiter[R]]
	stakes  []stake[R]
}

// A queue serves its groups in the order in which their first members arrived.
type lane[R any] struct {
	groups     heap.Heap[*group[R]]
	waiters    int
	passedOver int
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

// IsWaiting reports whether t is in a queue.
func (t *Waiter[R]) IsWaiting() bool { return t.group != nil }

// Level returns the level at which t waits now.
func (t *Waiter[R]) Level() int { return t.group.level }

// Join adds a request. Its level is the highest of the owners', which levelOf gives
// now and Moved from then on. q may be nil.
func (l *Queue[R]) Join(t *Waiter[R], request R, q *Quota[R], owners []int64, levelOf func(int64) int) {
	l.arrived++
	t.request, t.arrival = request, l.arrived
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

// First returns the request that has waited longest at a level, or the zero R.
func (l *Queue[R]) First(level int) (none R) {
	if level == 0 {
		l.parkFull()
	}
	if p := l.laneAt(level).groups.First(); p != nil {
		return p.members.First().request
	}
	return none
}

// Next returns the request that gets a permit which is for levels from lowest up, or
// the zero R. The request must leave.
//
// The deepest goes first, because it holds locks. Requests that are too deep may
// take any permit, but have no more priority than first requests.
func (l *Queue[R]) Next(lowest int) (none R) {
	if t := l.plain.members.First(); t != nil && lowest == 0 && l.IsPlain() {
		l.lanes[0].passedOver = 0
		return t.request
	}
	var turn *lane[R]
	for level := l.depth - 1; level >= max(lowest, 1); level-- {
		turn = contest(turn, &l.lanes[level])
	}
	last := &l.lanes[tooDeep]
	if lowest == 0 {
		l.parkFull()
		last = earlier(last, &l.lanes[0])
	}
	if turn = contest(turn, last); turn == nil {
		return none
	}
	turn.passedOver = 0
	return turn.groups.First().members.First().request
}

// PassOver reports whether the head of the first requests may lose one more permit to a
// deeper request that has yet to come, and if so counts that.
func (l *Queue[R]) PassOver() bool {
	q := &l.lanes[0]
	if q.waiters == 0 || q.passedOver >= MaxPassOvers {
		return false
	}
	q.passedOver++
	return true
}

// contest gives the turn to the deeper queue, unless the shallower one has lost too often.
func contest[R any](deeper, shallower *lane[R]) *lane[R] {
	switch {
	case shallower.waiters == 0:
		return deeper
	case deeper == nil:
		return shallower
	case shallower.passedOver < MaxPassOvers:
		shallower.passedOver++
		return deeper
	default:
		deeper.passedOver++
		return shallower
	}
}

func earlier[R any](a, b *lane[R]) *lane[R] {
	if a.waiters == 0 || b.waiters > 0 && b.groups.First().node.Key() < a.groups.First().node.Key() {
		return b
	}
	return a
}

func (l *Queue[R]) laneAt(level int) *lane[R] {
	if level >= l.depth {
		level = tooDeep
	}
	return &l.lanes[level]
}
