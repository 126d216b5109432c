package nestpool

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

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

func TestAConnectionServesOnlyTheLevelThatItWasOpenedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		connect := d.Connect
		d.Connect = func(ctx context.Context) (*fakeConn, error) {
			c, err := connect(ctx)
			c.id = RouteOf(ctx)
			return c, err
		}
		p := newPool(t, d, Options{Primary: 3, Reserved: []int{2}, RouteByLevel: true})
		assert.NoError(t, together(50, func() error {
			ctx := WithOwner(t.Context())
			return holding(ctx, p, func() error {
				assert.Equal(t, 1, nextID(ctx, t, p))
				return nil
			})
		}))
		assert.LessOrEqual(t, p.Stats().Dials, int64(5), "routes do not trade connections")

		ctx := WithOwner(t.Context())
		outer, inner := mustAcquire(ctx, t, p), mustAcquire(ctx, t, p)
		defer inner.Release()
		assert.Equal(t, 0, outer.Value().id)
		outer.Release()
		assert.Equal(t, []int{0, 1}, permitsOut(p))
		assert.ErrorIs(t, nest(ctx, p, 1), ErrTooDeep)
		require.ErrorContains(t, p.Resize(3, []int{1, 1}), "RouteByLevel")
	})
}

func TestANestedTryOpensAConnectionForItsOwnRoute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 2, Reserved: []int{1}, RouteByLevel: true})
		require.NoError(t, p.Warm(t.Context(), 3))
		ctx := WithOwner(t.Context())
		defer mustAcquire(ctx, t, p).Release()
		for range 10 {
			if c, err := p.TryAcquire(ctx); err == nil {
				c.Release()
				return
			}
			pass(time.Second)
		}
		t.Errorf("no try succeeded, after %d dials", p.Stats().Dials)
	})
}

func TestBorrowingIdleConnectionsLeavesOtherRoutesTheirPermits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 2, Reserved: []int{1}, RouteByLevel: true})
		require.NoError(t, p.Warm(t.Context(), 3))
		ctx := WithOwner(t.Context())
		defer mustAcquire(ctx, t, p).Release()
		for _, c := range p.AcquireIdle(t.Context()) {
			defer c.Release()
		}
		assert.Equal(t, []int{2, 0}, permitsOut(p))
		assert.NoError(t, nest(ctx, p, 1))
	})
}
