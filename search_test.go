package nestpool

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nestpool/nestpool/internal/owner"
)

// The search visits every state that a few actors can bring the real admission code to. An
// actor may at any moment ask for a permit, give one back or give up waiting, for
// ever, and a free permit may go to any waiter that it admits. A state is a deadlock if
// someone waits, and every holder either waits too or has a descendant that does, for
// whom it may be waiting.

// A role is an actor's place in a family.
type role struct {
	parent int // an index, or -1
	most   int // connections that it holds at once
	ways   []way
}

// A way is a context that an actor may ask with.
type way struct {
	ancestors owner.Ancestors
	holder    int // the actor that gets the connection: the asker, unless it is a unit's
}

// A stage makes the tokens and goroutines of a cast.
type stage struct {
	byGoroutine bool
	roles       []role
	threads     []owner.Thread
	tokens      []*owner.Token
}

// add makes an actor with a goroutine of its own, and a token that is its parent's child.
func (s *stage) add(parent, most int, joint bool) (actor int) {
	token, thread, made := new(owner.Token), owner.Thread{}, make(chan struct{})
	go func() {
		defer close(made)
		if parent < 0 {
			token.Init(nil, joint)
		} else {
			token.Init(s.tokens[parent], joint)
		}
		if s.byGoroutine {
			thread = owner.Current()
		}
	}()
	<-made
	s.roles, s.threads, s.tokens = append(s.roles, role{parent: parent, most: most}), append(s.threads, thread), append(s.tokens, token)
	return len(s.roles) - 1
}

// allow lets an actor ask with a token, for holder.
func (s *stage) allow(actor int, token *owner.Token, holder int) {
	w := way{holder: holder}
	if holder != actor {
		w.ancestors.Add(s.tokens[holder], s.threads[holder], s.byGoroutine)
	}
	w.ancestors.Add(token, s.threads[actor], s.byGoroutine)
	s.roles[actor].ways = append(s.roles[actor].ways, w)
}

// plain adds an actor that asks with its own token.
func (s *stage) plain(parent, most int) int {
	actor := s.add(parent, most, false)
	s.allow(actor, s.tokens[actor], actor)
	return actor
}

// A cast has each line of descent hold at most depth connections, which is at least 2.
type cast func(s *stage, depth int)

var families = map[string]cast{
	"loners": func(s *stage, depth int) {
		for range max(3, 6-depth) {
			s.plain(-1, depth)
		}
	},
	"siblings": func(s *stage, depth int) {
		parent := s.plain(-1, 1)
		s.plain(parent, depth-1)
		s.plain(parent, depth-1)
		s.plain(-1, depth)
	},
	"two families": func(s *stage, depth int) {
		s.plain(s.plain(-1, depth-1), 1)
		s.plain(s.plain(-1, 1), depth-1)
	},
	"generations": func(s *stage, depth int) {
		s.plain(s.plain(s.plain(-1, 1), min(1, depth-2)), max(1, depth-2))
		s.plain(-1, depth)
	},
	"a unit's workers": func(s *stage, depth int) {
		unit := s.plain(-1, 1)
		for range 2 {
			worker := s.plain(unit, depth-1)
			s.allow(worker, s.tokens[worker], unit)
		}
		if depth < 4 {
			s.plain(-1, depth)
		}
	},
	"a unit's worker and its child": func(s *stage, depth int) {
		unit := s.plain(-1, 1)
		child := s.plain(s.plain(unit, min(1, depth-2)), max(1, depth-2))
		s.allow(child, s.tokens[child], unit)
		s.plain(-1, depth)
	},
	"a stranger that serves units": func(s *stage, depth int) {
		first, second := s.add(-1, 1, false), s.add(-1, 1, false)
		worker := s.plain(-1, depth-1)
		for _, unit := range []int{first, second} {
			if s.byGoroutine {
				s.allow(worker, s.tokens[unit], unit)
			} else {
				s.allow(worker, s.tokens[worker], unit)
			}
		}
		s.plain(-1, depth)
	},
	"a joint token and its child": func(s *stage, depth int) {
		if !s.byGoroutine {
			s.plain(s.plain(-1, 1), depth-1)
		} else {
			actor := s.add(-1, depth, true)
			child := s.add(actor, 0, false)
			s.allow(actor, s.tokens[actor], actor)
			s.allow(actor, s.tokens[child], actor)
		}
		s.plain(-1, depth)
	},
	"a joint token's users": func(s *stage, depth int) {
		first, second := s.add(-1, 1, true), s.add(-1, depth-1, false)
		s.roles[first].parent, s.roles[second].parent = second, first
		s.allow(first, s.tokens[first], first)
		s.allow(second, s.tokens[first], second)
		s.plain(-1, depth)
	},
}

// ring has goroutines that each hold one connection use the next one's token.
func ring(size int) cast {
	return func(s *stage, depth int) {
		for range size {
			s.add(-1, 1, false)
		}
		for actor := range size {
			if size == 2 { // in a larger ring, waiting for a child's child would be hidden nesting
				s.roles[actor].parent = 1 - actor
			}
			s.allow(actor, s.tokens[(actor+1)%size], actor)
		}
		s.plain(-1, depth)
	}
}

func (c cast) roles(depth int, byGoroutine bool) []role {
	s := &stage{byGoroutine: byGoroutine}
	c(s, depth)
	return s.roles
}

type actor struct {
	role
	grants  []grant
	awaited int // grants that someone is asking for
	wait    *waiter
	way     int
}

type world struct {
	*setup
	admission admission
	actors    []*actor
	shape     int // 0, or 1 while the pool has the other sizes
}

type setup struct {
	sizes      []int // of the partitions
	otherSizes []int // if set, the pool may go from one to the other at any moment
	spares     [maxSpares]int
	classMax   int // of the one class that all ask for
	roles      []role
	deepest    int // the highest level at which a permit was granted
}

func (s *setup) world() *world {
	w := &world{setup: s}
	w.admission.init(&Options{ClassDefaults: ClassOptions{Max: s.classMax}})
	w.admission.resize(s.sizes[0], s.sizes[1:], s.spares)
	for _, r := range s.roles {
		w.actors = append(w.actors, &actor{role: r})
	}
	return w
}

type verb int

const (
	ask verb = iota
	admit
	giveUp
	takeSpare
	release
	resize
	getServer
)

type move struct {
	actor int
	verb  verb
	index int // of a way, a grant or a spare
}

// admissions are the only moves while there are any, as the pool makes them at once.
func (w *world) admissions() (moves []move) {
	isAnyonesTurn := false
	for i, a := range w.actors {
		if a.wait != nil {
			level := w.admission.level(&a.wait.ancestors)
			_, isFree := w.admission.find(level, a.wait.place.limit)
			isAnyonesTurn = isAnyonesTurn || isFree
			if isFree || w.admission.refuses(level) {
				moves = append(moves, move{i, admit, 0})
			}
		}
	}
	if (w.admission.next(nil, 0) != nil) != isAnyonesTurn {
		panic("the queue and the rule disagree on whether anyone's turn has come")
	}
	return moves
}

func (w *world) moves() []move {
	moves := w.admissions()
	if len(moves) > 0 {
		return moves
	}
	if w.otherSizes != nil {
		moves = append(moves, move{verb: resize})
	}
	for i, a := range w.actors {
		if a.wait != nil {
			moves = append(moves, move{i, giveUp, 0})
			for _, spare := range []int{statementSpare, evidenceSpare} {
				if w.admission.hasFree(spare) && (spare == evidenceSpare || !a.wait.ancestors.HasFirstUser()) {
					moves = append(moves, move{i, takeSpare, spare})
				}
			}
			continue
		}
		for k, way := range a.ways {
			if holder := w.actors[way.holder]; len(holder.grants)+holder.awaited < holder.most {
				moves = append(moves, move{i, ask, k})
			}
		}
		for k := range a.grants {
			moves = append(moves, move{i, release, k})
		}
	}
	return moves
}

func (w *world) play(m move) {
	a := w.actors[m.actor]
	switch m.verb {
	case ask:
		w.ask(a, m.index)
	case release:
		w.admission.giveBack(a.grants[m.index])
		a.grants = slices.Delete(a.grants, m.index, m.index+1)
	case resize:
		w.shape = 1 - w.shape
		sizes := [][]int{w.sizes, w.otherSizes}[w.shape]
		w.admission.resize(sizes[0], sizes[1:], w.spares)
	default:
		w.endWait(a, m)
	}
	for i, a := range w.actors {
		if a.wait != nil && a.wait.ancestors.HasFirstUser() && w.hasGap(&a.wait.ancestors) {
			w.play(move{i, giveUp, 0})
		}
	}
}

func (w *world) ask(a *actor, way int) {
	a.way = way
	r := request{ancestors: a.ways[way].ancestors}
	r.level = w.admission.level(&r.ancestors)
	if r.ancestors.HasFirstUser() && w.hasGap(&r.ancestors) {
		return
	}
	limit := w.admission.limitOf("")
	if g, ok := w.admission.try(&r, limit); ok {
		w.give(a, g)
		return
	}
	a.wait = &waiter{request: r}
	w.actors[a.ways[way].holder].awaited++
	w.admission.join(a.wait, limit, true)
}

func (w *world) endWait(a *actor, m move) {
	switch {
	case m.verb == giveUp || w.admission.refuses(a.wait.place.level()):
		w.admission.leave(a.wait)
	case m.verb == takeSpare:
		w.give(a, w.admission.admitTo(a.wait, m.index))
	default:
		w.give(a, w.admission.admit(a.wait))
	}
	w.actors[a.ways[a.way].holder].awaited--
	a.wait = nil
}

func (w *world) give(asker *actor, g grant) {
	holder := w.actors[asker.ways[asker.way].holder]
	holder.grants = append(holder.grants, g)
	w.deepest = max(w.deepest, int(g.Level))
}

// hasGap reports whether someone in l holds a permit above one that has been given back.
// A unit that is first used then keeps that level, which the guarantee says, so here it gives up.
func (w *world) hasGap(l *owner.Ancestors) bool {
	levels := map[int32]bool{}
	for _, id := range slices.Backward(l.IDs()) { // ancestors first
		if o := w.admission.rule.owners.Find(id); o != nil {
			for _, permit := range stackOf(o) {
				levels[permit.Level] = true
			}
			if len(levels) < o.Level() {
				return true
			}
		}
	}
	return false
}

func (w *world) key() string {
	key := []byte{byte(w.shape), byte(w.admission.capacity), byte(w.admission.drainCap)}
	for _, a := range w.actors {
		key = append(key, 0xff)
		if a.wait != nil {
			key = append(key, 0xfe, byte(a.way))
		}
		for _, s := range a.grants {
			key = append(key, 0xfd, byte(s.owner.ID()))
			if s.owner == nil {
				continue
			}
			for _, permit := range stackOf(s.owner) {
				key = append(key, 0xfc, byte(permit.Level), byte(permit.Partition))
				for _, id := range permit.above {
					key = append(key, byte(id))
				}
			}
		}
	}
	return string(key)
}

// stuck reports whether the actors for which waits is true can never go on.
func stuck(actors []*actor, waits func(int) bool) bool {
	blocked := make([]bool, len(actors))
	for i := range actors {
		for up := i; up >= 0 && waits(i) && !blocked[up]; up = actors[up].parent {
			blocked[up] = true
		}
	}
	for i, a := range actors {
		if len(a.grants) > 0 && !blocked[i] {
			return false
		}
	}
	return slices.Contains(blocked, true)
}

func (w *world) deadlocked() bool {
	return stuck(w.actors, func(i int) bool { return w.actors[i].wait != nil }) && len(w.admissions()) == 0
}

type searchable interface {
	moves() []move
	play(move)
	key() string
	deadlocked() bool
}

// search returns the moves that lead to a deadlock, if any, and how many states
// it saw. A world cannot be copied, so each state is rebuilt by replay.
func search[W searchable](fresh func() W) (deadlock []move, states int) {
	const endless = 30_000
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
			if w.deadlocked() || len(seen) > endless {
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

func TestNoReachableStateIsADeadlock(t *testing.T) {
	searchAll(t, setup{}, [][]int{{1, 1}, {2, 1}, {3, 1}, {1, 2}, {2, 2}, {1, 1, 1}, {2, 1, 1}, {1, 2, 1}, {1, 1, 1, 1}})
}

// A free spare does not count as a way out, since the pool may never lend it.
func TestSparesThatGoToAnyWaiterAtAnyTimeCauseNoDeadlock(t *testing.T) {
	searchAll(t, setup{spares: [maxSpares]int{1, 1}}, [][]int{{1, 1}, {2, 1}})
	searchAll(t, setup{spares: [maxSpares]int{1, 1}}, [][]int{{1, 1, 1}}, "generations", "a joint token and its child")
}

func TestAClassLimitCausesNoDeadlock(t *testing.T) {
	searchAll(t, setup{classMax: 1}, [][]int{{2, 1}, {2, 1, 1}})
	searchAll(t, setup{classMax: 2}, [][]int{{3, 1}})
}

func TestResizingAtAnyMomentCausesNoDeadlock(t *testing.T) {
	searchAll(t, setup{otherSizes: []int{1, 1}}, [][]int{{3, 1}})
	searchAll(t, setup{otherSizes: []int{1, 2}}, [][]int{{2, 1}})
	searchAll(t, setup{otherSizes: []int{1, 1, 1}}, [][]int{{2, 1}}, "loners", "siblings")
	searchAll(t, setup{otherSizes: []int{1, 1, 2}}, [][]int{{2, 1, 1}}, "loners", "generations")
}

func searchAll(t *testing.T, base setup, partitions [][]int, only ...string) {
	setups, total := 0, 0
	for _, sizes := range partitions {
		for name, cast := range families {
			for _, byGoroutine := range []bool{false, true} {
				if only != nil && !slices.Contains(only, name) {
					continue
				}
				s := base
				s.sizes = sizes
				s.roles = cast.roles(len(sizes), byGoroutine)
				deadlock, states := search(s.world)
				about := fmt.Sprintf("%s on %v, by goroutine: %v", name, sizes, byGoroutine)
				assert.Nil(t, deadlock, about)
				assert.Less(t, s.deepest, len(sizes), about)
				setups, total = setups+1, total+states
			}
		}
	}
	t.Logf("%d states in %d configurations", total, setups)
}

func TestGoroutinesThatUseEachOthersTokensNeedOneMorePartition(t *testing.T) {
	for _, tc := range []struct {
		ring  int
		sizes []int
	}{{2, []int{1, 1, 1}}, {2, []int{2, 1, 1}}, {3, []int{1, 1, 1, 1}}} {
		s := &setup{sizes: tc.sizes, roles: ring(tc.ring).roles(len(tc.sizes), true)}
		deadlock, _ := search(s.world)
		assert.Nil(t, deadlock, "%+v", tc)
		assert.Less(t, s.deepest, len(tc.sizes), "%+v", tc)
	}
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
		for name, cast := range families {
			deadlock, _ := search((&setup{sizes: tc.sizes, roles: cast.roles(tc.depth, true)}).world)
			assert.NotNil(t, deadlock, "%s on %+v", name, tc)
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

// needs returns the route for which a has a permit, but no server yet.
func (f *fleet) needs(a *actor) (route int, ok bool) {
	if len(a.grants) == f.servers[a] {
		return 0, false
	}
	return int(a.grants[len(a.grants)-1].Level), true
}

func (f *fleet) actors() []*actor { return slices.Concat(f.pools[0].actors, f.pools[1].actors) }

func (f *fleet) moves() (moves []move) {
	for i, w := range f.pools {
		for _, m := range w.moves() {
			if _, waits := f.needs(w.actors[m.actor]); !waits {
				m.actor += i * len(w.actors)
				moves = append(moves, m)
			}
		}
	}
	for i, a := range f.actors() {
		if route, ok := f.needs(a); ok && f.free[route] > 0 {
			moves = append(moves, move{i, getServer, 0})
		}
	}
	return moves
}

func (f *fleet) play(m move) {
	a, size := f.actors()[m.actor], len(f.pools[0].actors)
	if route, _ := f.needs(a); m.verb == getServer {
		f.free[route]--
		f.servers[a]++
		return
	}
	if m.verb == release {
		f.free[a.grants[m.index].Level]++
		f.servers[a]--
	}
	f.pools[m.actor/size].play(move{m.actor % size, m.verb, m.index})
}

func (f *fleet) key() string {
	key := []byte(f.pools[0].key() + f.pools[1].key())
	for _, a := range f.actors() {
		key = append(key, 0xff, byte(f.servers[a]))
		for _, s := range a.grants {
			key = append(key, byte(s.Level))
		}
	}
	return string(key)
}

func (f *fleet) deadlocked() bool {
	actors := f.actors()
	return len(f.pools[0].admissions())+len(f.pools[1].admissions()) == 0 && stuck(actors, func(i int) bool {
		route, ok := f.needs(actors[i])
		return actors[i].wait != nil || ok && f.free[route] == 0
	})
}

// newFleet gives each pool actors that are given as pairs of a parent and a most.
func newFleet(sizes []int, actors [][2]int, servers []int, routed bool) func() *fleet {
	var s stage
	for _, a := range actors {
		s.plain(a[0], a[1])
	}
	local := &setup{sizes: sizes, roles: s.roles}
	return func() *fleet {
		f := &fleet{pools: [2]*world{local.world(), local.world()}, free: slices.Clone(servers), servers: map[*actor]int{}}
		for _, w := range f.pools {
			w.admission.rule.isRouted = routed
			w.admission.isStrict = true
		}
		for _, a := range f.pools[1].actors {
			if a.parent >= 0 {
				a.parent += len(actors) // an index into all of the actors
			}
		}
		return f
	}
}

func TestTwoPoolsThatShareRoutesNeverDeadlock(t *testing.T) {
	total := 0
	for _, tc := range []struct {
		sizes   []int
		actors  [][2]int
		servers []int
	}{
		{[]int{2, 1}, [][2]int{{-1, 2}, {-1, 2}}, []int{1, 1}},
		{[]int{2, 1}, [][2]int{{-1, 2}, {-1, 2}}, []int{2, 1}},
		{[]int{1, 2}, [][2]int{{-1, 1}, {0, 1}}, []int{2, 1}},
		{[]int{1, 1, 1}, [][2]int{{-1, 3}}, []int{2, 1, 1}},
		{[]int{1, 1, 1}, [][2]int{{-1, 1}, {0, 2}}, []int{1, 1, 1}},
	} {
		deadlock, states := search(newFleet(tc.sizes, tc.actors, tc.servers, true))
		assert.Nil(t, deadlock, "%+v", tc)
		total += states
	}
	t.Logf("%d states", total)
}

func TestGivingBackTheTopPermitWouldDeadlockAFleet(t *testing.T) {
	deadlock, _ := search(newFleet([]int{1, 1}, [][2]int{{-1, 2}}, []int{1, 1}, false))
	assert.NotNil(t, deadlock)
}
