package queue

import "time"

// Next is the one place that picks a waiter. It returns the request that gets a permit
// which is for the levels from lowest to highest, or the zero R. The request must leave.
//
// The deepest goes first, because it holds locks. Requests that are too deep may take any
// permit that is for MaxDepth, but have no more priority than first requests.
//
// favourite is nil, or a first request that may have a permit and that a holder seems to wait
// for. It goes ahead of the other first requests, but at most MaxPassOvers times running.
func (q *Queue[R]) Next(lowest, highest int, favourite *Waiter[R], now time.Duration) (none R) {
	var turn *lane[R]
	for level := min(highest, q.depth-1); level >= max(lowest, 1); level-- {
		turn = contest(turn, &q.lanes[level])
	}

	var last *Waiter[R] // the one that has the least priority
	isFavoured := lowest == 0 && favourite != nil && q.favoured < MaxPassOvers
	if isFavoured {
		last = favourite
	} else if lowest == 0 {
		last = q.pickFirstRequest(now)
	}
	if highest >= MaxDepth {
		last = earlier(last, q.lanes[tooDeep].oldest())
	}
	if last != nil {
		turn = contest(turn, q.laneAt(last.Level()))
	}

	if turn == nil {
		return none
	}
	turn.lostTurns = 0
	if turn != &q.lanes[0] {
		return turn.oldest().request
	}
	if isFavoured {
		q.favoured++
	} else {
		q.favoured = 0
		if last != turn.oldest() {
			q.passedOver++
		}
	}
	q.Overload.served(&last.Wait, now)
	return last.request
}

// pickFirstRequest returns nil if no first request may have a permit.
func (q *Queue[R]) pickFirstRequest(now time.Duration) *Waiter[R] {
	q.parkFull()
	oldest := q.lanes[0].oldest()
	if oldest == nil || q.KeepsOrder || !q.Overload.mayPassOver(&oldest.Wait, now) {
		return oldest
	}
	best := q.bestRanked(now)
	if best.rank != underWay && q.Overload.isYoung(&oldest.Wait, now) {
		return oldest
	}
	return best
}

// bestRanked needs a first request that may have a permit.
func (q *Queue[R]) bestRanked(now time.Duration) *Waiter[R] {
	first := &q.lanes[0]
	for {
		g := first.byRank.First()
		w := g.best()
		switch {
		case g.quota.IsFull():
			g.moveTo(&g.quota.parked)
		case q.Overload.rankOf(&w.Wait, now) > w.rank:
			w.rank = ordinary
			w.inRank.Remove()
			g.moveTo(first)
		default:
			return w
		}
	}
}

// PassedOver counts the permits that have gone past the oldest first request, to a later one.
func (q *Queue[R]) PassedOver() int64 { return q.passedOver }

// HoldBack reports whether the head of the first requests may lose one more permit to a
// deeper request that has yet to come, and if so counts that.
func (q *Queue[R]) HoldBack() bool {
	first := &q.lanes[0]
	if first.waiters == 0 || first.lostTurns >= MaxPassOvers {
		return false
	}
	first.lostTurns++
	return true
}

// contest gives the turn to the deeper lane, unless the shallower one has lost too often.
func contest[R any](deeper, shallower *lane[R]) *lane[R] {
	switch {
	case shallower.waiters == 0:
		return deeper
	case deeper == nil:
		return shallower
	case shallower.lostTurns < MaxPassOvers:
		shallower.lostTurns++
		return deeper
	default:
		deeper.lostTurns++
		return shallower
	}
}

// earlier returns the waiter that arrived first. Either may be nil.
func earlier[R any](a, b *Waiter[R]) *Waiter[R] {
	if a == nil || b != nil && b.arrival < a.arrival {
		return b
	}
	return a
}
