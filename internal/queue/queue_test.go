package queue

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type request struct {
	Waiter[*request]
	quota  *Quota[*request]
	owners []int64
}

// A model is a queue, and beside it a plain list of what the queue was told.
type model struct {
	Queue[*request]
	waiting []*request
	levels  map[int64]int
}

func newModel(depth int) *model {
	m := &model{levels: map[int64]int{}}
	m.SetDepth(depth)
	return m
}

func (m *model) join(q *Quota[*request], owners ...int64) *request {
	r := &request{quota: q, owners: owners}
	m.waiting = append(m.waiting, r)
	m.Join(&r.Waiter, r, q, owners, func(id int64) int { return m.levels[id] })
	return r
}

func (m *model) leave(r *request) {
	m.waiting = slices.DeleteFunc(m.waiting, func(other *request) bool { return other == r })
	m.Leave(&r.Waiter)
}

func (m *model) setLevel(owner int64, level int) {
	m.levels[owner] = level
	m.Moved(owner, level)
}

func (m *model) levelOf(r *request) (level int) {
	for _, id := range r.owners {
		level = max(level, m.levels[id])
	}
	return level
}

// heads returns who is first at each priority for a permit from lowest up.
func (m *model) heads(lowest int) (heads [MaxDepth]*request) {
	for _, r := range slices.Backward(m.waiting) {
		if level := m.levelOf(r); level >= m.depth {
			heads[0] = r
		} else if level >= lowest && (level > 0 || !r.quota.IsFull()) {
			heads[level] = r
		}
	}
	return heads
}

// serve checks one turn: it is the deepest head's, or that of one passed over too often.
func (m *model) serve(t *testing.T, lowest int) {
	all := m.heads(lowest)
	heads := slices.DeleteFunc(all[:], func(r *request) bool { return r == nil })
	isOwed := slices.ContainsFunc(m.lanes[:], func(q lane[*request]) bool { return q.lostTurns >= MaxPassOvers })
	r := m.Next(lowest, MaxDepth, nil, 0)
	if len(heads) == 0 {
		require.Nil(t, r)
		return
	}
	require.True(t, r == heads[len(heads)-1] || isOwed && slices.Contains(heads, r), "out of turn")
	if r.quota != nil {
		r.quota.Out++
	}
	m.leave(r)
}

func (m *model) check(t *testing.T, quotas []*Quota[*request]) {
	require.True(t, slices.Equal(m.waiting, slices.Collect(m.All())))
	want, got := make([]int, m.depth+1), make([]int, m.depth+1)
	for _, r := range m.waiting {
		require.Equal(t, m.levelOf(r), r.Level())
		want[min(r.Level(), m.depth)]++
	}
	for level := range got {
		got[level] = m.WaitingAt(level)
	}
	for _, q := range quotas {
		got[0] += q.Parked()
	}
	require.Equal(t, want, got)
}

func TestTurnsFollowLevelsArrivalsAndQuotasAndNothingIsKept(t *testing.T) {
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		m, quotas := newModel(3), []*Quota[*request]{nil, {Most: 1}, {Most: 3}}
		for range 300 {
			switch n, q := random.IntN(20), quotas[random.IntN(3)]; {
			case n < 7:
				m.join(q, []int64{random.Int64N(8), random.Int64N(8), random.Int64N(8)}[:random.IntN(4)]...)
			case n < 11:
				m.setLevel(random.Int64N(8), max(0, random.IntN(9)-4))
			case n < 12 && m.Len() > 0:
				m.leave(m.waiting[random.IntN(m.Len())])
			case n < 13:
				m.SetDepth(1 + random.IntN(4))
			case n < 16 && q != nil && q.Out > 0:
				q.Out--
				m.Unpark(q)
			default:
				m.serve(t, max(0, random.IntN(2*m.depth)-m.depth))
			}
			m.check(t, quotas)
		}
		for r := range m.All() {
			m.leave(r)
			require.Nil(t, r.group)
		}
		m.check(t, quotas)
		require.Zero(t, m.Len()+len(m.groups)+m.watched.Len()+m.plain.children.Len())
		for _, q := range quotas[1:] {
			require.Equal(t, q.Out == 0, q.IsIdle())
		}
	}
}

func TestDeeperRequestsPassAnotherABoundedNumberOfTimes(t *testing.T) {
	m := newModel(2)
	m.setLevel(1, 1)
	for _, first := range []*request{m.join(nil), m.join(nil)} {
		for range MaxPassOvers {
			m.join(nil, 1)
			m.serve(t, 0)
			require.NotNil(t, first.group)
		}
		m.join(nil, 1)
		require.Same(t, first, m.Next(0, MaxDepth, nil, 0))
		m.leave(first)
	}
}

func TestAFullQuotaHoldsBackOnlyItsFirstRequestsWhichKeepTheirPlace(t *testing.T) {
	m, q := newModel(2), &Quota[*request]{Most: 1, Out: 1}
	m.setLevel(1, 1)
	held, other, nested := m.join(q), m.join(nil), m.join(q, 1)
	assert.Same(t, other, m.Next(0, 0, nil, 0))
	assert.Same(t, nested, m.Next(1, 1, nil, 0))
	q.Out--
	m.Unpark(q)
	assert.Same(t, held, m.Next(0, 0, nil, 0))
}

func TestAFanOutMovesAsOneGroup(t *testing.T) {
	const parent, children = -1, 1000
	m := newModel(3)
	for child := range int64(children) {
		m.join(nil, child, parent)
	}
	assert.Zero(t, len(m.groups))
	for _, level := range []int{1, 2, 0, 3} {
		m.setLevel(parent, level)
		assert.Equal(t, 1, len(m.groups))
		assert.Equal(t, children, m.WaitingAt(level))
	}
}

func TestAQuotasRoomPassesOnWhenItsFirstRequestGoesDeeper(t *testing.T) {
	for _, hasHeld := range []bool{false, true} {
		m, q := newModel(2), &Quota[*request]{Most: 1, Out: 1}
		m.join(q, 1)
		second := m.join(q, 2)
		m.setLevel(2, 0) // makes a group of its own
		if hasHeld {
			m.setLevel(1, 0)
		}
		q.Out--
		m.Unpark(q)
		m.setLevel(1, 1)
		assert.Same(t, second, m.Next(0, 0, nil, 0))
	}
}

func TestAFavouritePassesTheHeadABoundedNumberOfTimes(t *testing.T) {
	m := newModel(2)
	head := m.join(nil)
	for range MaxPassOvers {
		favourite := m.join(nil)
		require.Same(t, favourite, m.Next(0, MaxDepth, &favourite.Waiter, 0))
		m.leave(favourite)
	}
	assert.Same(t, head, m.Next(0, MaxDepth, &m.join(nil).Waiter, 0))
}
