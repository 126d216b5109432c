package nestpool

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

// The search visits every state that a few actors can bring the real gate to.
// An actor may at any moment ask for a permit, give one back or give up waiting,
// for ever. A state is a deadlock if someone waits, and every holder either
// waits too or has a descendant that does, for whom it may be waiting.

// A role is an actor's place in a family of owners.
type role struct {
	parent int // an index, or -1
	most   int // connections that it holds at once
}

type setup struct {
	sizes []int // of the partitions
	roles []role
}

type actor struct {
	role
	token *token
	seats []seat
	wait  *request
}

type world struct {
	gate   gate
	actors []*actor
}

func (s setup) world() *world {
	w := &world{gate: gate{owners: newDirectory(ByContext)}}
	w.gate.resize(s.sizes[0], s.sizes[1:])
	for _, r := range s.roles {
		a := &actor{role: r, token: &token{}}
		if r.parent >= 0 {
			a.token.parent = w.actors[r.parent].token
		}
		w.actors = append(w.actors, a)
	}
	return w
}

// A move is made by an actor, or by nobody if it is makeOverdue.
type move struct{ actor, what int }

const (
	ask = -1 - iota
	giveUp
	makeOverdue // brings first requests to the limit of being passed over
	// any other value is the index of a seat to release
)

func (w *world) moves() []move {
	var moves []move
	for i, a := range w.actors {
		if a.wait != nil {
			moves = append(moves, move{i, giveUp})
			continue
		}
		if len(a.seats) < a.most {
			moves = append(moves, move{i, ask})
		}
		for seat := range a.seats {
			moves = append(moves, move{i, seat})
		}
	}
	if w.gate.queues[0].requests > 0 {
		moves = append(moves, move{0, makeOverdue})
	}
	return moves
}

func (w *world) play(m move) {
	g, a := &w.gate, w.actors[m.actor]
	switch m.what {
	case ask:
		a.wait = &request{}
		g.enqueue(a.wait, g.owners.lineage(nil, a.token, 0), nil)
	case giveUp:
		g.dequeue(a.wait)
		a.wait = nil
	case makeOverdue:
		g.queues[0].passedOver = maxPassOvers
	default:
		g.giveBack(a.seats[m.what])
		a.seats = slices.Delete(a.seats, m.what, m.what+1)
	}
	for r := g.next(); r != nil; r = g.next() {
		next := w.actors[slices.IndexFunc(w.actors, func(a *actor) bool { return a.wait == r })]
		if next.wait = nil; g.refuses(r.level()) {
			g.dequeue(r)
		} else {
			next.seats = append(next.seats, g.admit(r))
		}
	}
}

func (w *world) key() string {
	key := []byte{byte(one(w.gate.queues[0].passedOver >= maxPassOvers))}
	for _, a := range w.actors {
		ahead := 0
		for _, b := range w.actors {
			ahead += one(a.wait != nil && b.wait != nil && b.wait.arrival <= a.wait.arrival)
		}
		key = append(key, 0xff, byte(ahead))
		for _, held := range w.gate.owners.ofToken(a.token).permits {
			key = append(key, byte(held.level), byte(held.partition))
		}
	}
	return string(key)
}

// stuck reports whether the actors for which waits is true can never go on.
func stuck(actors []*actor, waits func(int) bool) bool {
	blocked := make([]bool, len(actors))
	for i := range actors {
		for up := i; up >= 0 && waits(i); up = actors[up].parent {
			blocked[up] = true
		}
	}
	for i, a := range actors {
		if len(a.seats) > 0 && !blocked[i] {
			return false
		}
	}
	return slices.Contains(blocked, true)
}

func (w *world) deadlocked() bool {
	return stuck(w.actors, func(i int) bool { return w.actors[i].wait != nil })
}

type searchable interface {
	moves() []move
	play(move)
	key() string
	deadlocked() bool
}

// search returns the moves that lead to a deadlock, if any, and how many states
// it saw. The gate cannot be copied, so each state is rebuilt by replay.
func search[W searchable](fresh func() W) (deadlock []move, states int) {
	replay := func(path []move) W {
		w := fresh()
		for _, m := range path {
			w.play(m)
		}
		return w
	}
	seen := map[string]bool{fresh().key(): true}
	for paths := [][]move{nil}; len(paths) > 0; paths = paths[1:] {
		for _, m := range replay(paths[0]).moves() {
			path := append(slices.Clip(paths[0]), m)
			w := replay(path)
			if w.deadlocked() {
				return path, len(seen)
			}
			if key := w.key(); !seen[key] {
				seen[key] = true
				paths = append(paths, path)
			}
		}
	}
	return nil, len(seen)
}

// families returns casts in which each line of descent holds at most depth.
func families(depth int) [][]role {
	loner := role{-1, depth}
	casts := [][]role{
		{loner, loner, loner},
		{{-1, 1}, {0, depth - 1}, {0, depth - 1}, loner},
		{{-1, depth - 1}, {0, 1}, {-1, 1}, {2, depth - 1}},
	}
	if depth == 2 {
		return append(casts, []role{loner, loner, loner, loner})
	}
	return append(casts, []role{{-1, 1}, {0, 1}, {1, depth - 2}, loner})
}

func TestNoReachableStateIsADeadlock(t *testing.T) {
	setups, total := 0, 0
	for _, sizes := range [][]int{{1, 1}, {2, 1}, {3, 1}, {1, 2}, {2, 2}, {1, 1, 1}, {2, 1, 1}, {1, 2, 1}, {1, 1, 1, 1}} {
		for _, roles := range families(len(sizes)) {
			deadlock, states := search(setup{sizes, roles}.world)
			assert.Nil(t, deadlock, "partitions %v, roles %v", sizes, roles)
			setups, total = setups+1, total+states
		}
	}
	t.Logf("%d states in %d configurations", total, setups)
}

func TestSearchFindsTheDeadlockWhenTheReserveIsTakenAway(t *testing.T) {
	for _, tc := range []struct {
		depth int
		sizes []int
	}{
		{2, []int{1}},
		{2, []int{2}}, // as many permits as {1, 1}
		{3, []int{2}},
		{3, []int{1, 1}},
		{3, []int{2, 1}}, // as many as {1, 1, 1}
	} {
		for _, roles := range families(tc.depth) {
			deadlock, _ := search(setup{tc.sizes, roles}.world)
			assert.NotNil(t, deadlock, fmt.Sprint(tc, roles))
		}
	}
}

// A fleet is two pools behind one proxy. Each permit needs one of the proxy's
// servers for its level before the actor can go on, and any waiter may get it.
type fleet struct {
	pools   [2]*world
	free    []int // servers, by route
	servers map[*actor]int
}

const getServer = makeOverdue - 1

// needs returns the route for which a has a permit, but no server yet.
func (f *fleet) needs(a *actor) (route int, ok bool) {
	if len(a.seats) == f.servers[a] {
		return 0, false
	}
	return int(a.seats[len(a.seats)-1].level), true
}

func (f *fleet) actors() []*actor { return slices.Concat(f.pools[0].actors, f.pools[1].actors) }

func (f *fleet) moves() (moves []move) {
	for i, w := range f.pools {
		offset := i * len(f.pools[0].actors)
		for _, m := range w.moves() {
			if _, waits := f.needs(w.actors[m.actor]); !waits && m.what != makeOverdue {
				moves = append(moves, move{offset + m.actor, m.what})
			}
		}
	}
	for i, a := range f.actors() {
		if route, ok := f.needs(a); ok && f.free[route] > 0 {
			moves = append(moves, move{i, getServer})
		}
	}
	return moves
}

func (f *fleet) play(m move) {
	a, size := f.actors()[m.actor], len(f.pools[0].actors)
	if route, _ := f.needs(a); m.what == getServer {
		f.free[route]--
		f.servers[a]++
		return
	}
	if m.what >= 0 {
		f.free[a.seats[m.what].level]++
		f.servers[a]--
	}
	f.pools[m.actor/size].play(move{m.actor % size, m.what})
}

func (f *fleet) key() string {
	key := []byte(f.pools[0].key() + f.pools[1].key())
	for _, a := range f.actors() {
		key = append(key, 0xff, byte(f.servers[a]))
		for _, s := range a.seats {
			key = append(key, byte(s.level))
		}
	}
	return string(key)
}

func (f *fleet) deadlocked() bool {
	actors := f.actors()
	return stuck(actors, func(i int) bool {
		route, ok := f.needs(actors[i])
		return actors[i].wait != nil || ok && f.free[route] == 0
	})
}

func newFleet(local setup, servers []int, routed bool) func() *fleet {
	return func() *fleet {
		f := &fleet{pools: [2]*world{local.world(), local.world()}, free: slices.Clone(servers), servers: map[*actor]int{}}
		for _, w := range f.pools {
			w.gate.routed, w.gate.strict = routed, true
		}
		for _, a := range f.pools[1].actors {
			a.parent += one(a.parent >= 0) * len(local.roles) // an index into all of the actors
		}
		return f
	}
}

func TestTwoPoolsThatShareRoutesNeverDeadlock(t *testing.T) {
	total := 0
	for _, tc := range []struct {
		local   setup
		servers []int
	}{
		{setup{[]int{2, 1}, []role{{-1, 2}, {-1, 2}}}, []int{1, 1}},
		{setup{[]int{2, 1}, []role{{-1, 2}, {-1, 2}}}, []int{2, 1}},
		{setup{[]int{1, 2}, []role{{-1, 1}, {0, 1}}}, []int{2, 1}},
		{setup{[]int{1, 1, 1}, []role{{-1, 3}}}, []int{2, 1, 1}},
		{setup{[]int{1, 1, 1}, []role{{-1, 1}, {0, 2}}}, []int{1, 1, 1}},
	} {
		deadlock, states := search(newFleet(tc.local, tc.servers, true))
		assert.Nil(t, deadlock, "%+v", tc)
		total += states
	}
	t.Logf("%d states", total)
}

func TestGivingBackTheTopPermitWouldDeadlockAFleet(t *testing.T) {
	deadlock, _ := search(newFleet(setup{[]int{1, 1}, []role{{-1, 2}}}, []int{1, 1}, false))
	assert.NotNil(t, deadlock)
}
