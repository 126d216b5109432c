package nestpgx

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/census"
)

// A Gate has the permits of one guarded pool; see [Guard]. It is a source for nesthttp and nestotel.
type Gate struct {
	permits    *nestpool.Pool[*seat]
	guard      *guard
	pool       weak.Pointer[pgxpool.Pool] // so that a pool that nobody uses is collected, and its gate too
	superseded atomic.Bool
	spares     int
	hasCensus  bool

	isWatching atomic.Bool
	mu         sync.Mutex
	bindings   []*binding
}

// A seat is the empty value that stands for a permit.
type seat struct {
	latest atomic.Pointer[binding] // which may have another permit by now
}

type permit = nestpool.Conn[*seat]

// A binding is a connection's permit, from the end of an acquire to the release.
type binding struct {
	conn  *pgx.Conn
	bound atomic.Pointer[permit]
}

// gates finds a pool's gate. It keeps neither alive, since a gate leads to the user's
// hooks and tracers, and those may lead to the pool.
var gates struct {
	sync.Mutex
	byPool map[weak.Pointer[pgxpool.Pool]]weak.Pointer[Gate]
}

// A probe marks the cancelled Acquire by which GateOf reaches a guard behind any wrapper.
type probe struct{}

// GateOf returns nil if pool is not guarded. If pool has not been used yet, its tracers
// and its Stat see one cancelled Acquire.
func GateOf(pool *pgxpool.Pool) *Gate {
	if pool == nil {
		return nil
	}
	known := func() *Gate {
		gates.Lock()
		defer gates.Unlock()
		return gates.byPool[weak.Make(pool)].Value()
	}
	if known() == nil {
		ctx, cancel := context.WithCancel(context.WithValue(context.Background(), probe{}, probe{}))
		cancel()
		if conn, err := pool.Acquire(ctx); err == nil { // a tracer has dropped the context
			conn.Release()
		}
	}
	return known()
}

// Snapshot returns the state of the permits: holders, waiters and their statistics. The
// counts of connections that are idle, opened and closed are pgxpool's, a moment later.
func (g *Gate) Snapshot() nestpool.Snapshot {
	snapshot := g.permits.Snapshot()
	if pool := g.pool.Value(); pool != nil {
		s, stat := &snapshot.Stats, pool.Stat()
		s.Idle, s.Opening, s.Dials, s.DialTime = int(stat.IdleConns()), int(stat.ConstructingConns()), stat.NewConnsCount(), 0
		s.InUse = min(s.InUse, int(stat.AcquiredConns())) // a permit's holder may still wait for a dial
		s.Open = s.Idle + s.InUse
		s.Closes = map[nestpool.Reason]int64{nestpool.ReasonAged: stat.MaxLifetimeDestroyCount(), nestpool.ReasonUnused: stat.MaxIdleDestroyCount()}
	}
	return snapshot
}

func newGate(o nestpool.Options, total int32) (_ *Gate, err error) {
	if total < 1 {
		return nil, fmt.Errorf("nestpgx: MaxConns is %d; it must be at least 1", total)
	}
	if o.Primary, o.Reserved, o.Spare, err = (&Config{MaxConns: total, Options: o}).sizes(); err != nil {
		return nil, err
	}
	g := &Gate{spares: o.Spare, hasCensus: census.IsPossible()}
	o.AgeTimeout, o.UnusedTimeout = nestpool.Never, nestpool.Never
	adapter.Attach(&o, &adapter.Extras[*seat, permit]{
		Settings:  adapter.Settings{HasStatements: true, IsTimeless: true, IsStatement: isGuardedStatement},
		IsLeaving: g.isHijacked,
	})
	g.permits, err = nestpool.New(nestpool.Driver[*seat]{Connect: func(context.Context) (*seat, error) { return new(seat), nil }}, o)
	return g, err
}

// gateFor returns the gate of the latest guard that the pool has.
func (g *guard) gateFor(pool *pgxpool.Pool) *Gate {
	if gate := g.latest.Load(); gate != nil && gate.pool.Value() == pool && !gate.superseded.Load() {
		return gate
	}
	key := weak.Make(pool)
	var warnings []string
	defer func() {
		for _, w := range warnings {
			g.errands.Warn(true, "nestpgx: "+w)
		}
	}()
	gates.Lock()
	defer gates.Unlock()
	gate := gates.byPool[key].Value()
	if gate == nil || gate.guard.number < g.number {
		if gate != nil {
			gate.superseded.Store(true)
		} else if gates.byPool == nil {
			gates.byPool = map[weak.Pointer[pgxpool.Pool]]weak.Pointer[Gate]{}
		}
		gate, warnings = g.open(pool.Stat().MaxConns())
		gate.guard, gate.pool, gates.byPool[key] = g, key, weak.Make(gate)
		g.gates.Store(gate, nil)
		runtime.AddCleanup(pool, func(gate weak.Pointer[Gate]) { forget(key, gate.Value()) }, weak.Make(gate))
	}
	if gate.guard == g {
		g.latest.Store(gate)
	}
	return gate
}

// open makes a gate whatever MaxConns has become since Guard checked it.
func (g *guard) open(total int32) (gate *Gate, warnings []string) {
	o := g.options
	gate, err := newGate(o, total)
	if err != nil {
		warnings = append(warnings, "MaxConns was changed after Guard, so it is split in the default way: "+err.Error())
		o.Primary, o.Reserved = 0, nil
		gate, _ = newGate(o, total) // the rest has been checked, and pgxpool has checked total
	}
	if gate.spares < o.Spare {
		warnings = append(warnings, "MaxConns leaves no room for all of the spares")
	}
	if !gate.hasCensus {
		warnings = append(warnings, "with this release of pgx, a hijacked connection keeps its permit until it is closed")
	}
	return gate, warnings
}

// forget follows the collection of a pool. g is nil if it went with the pool.
func forget(pool weak.Pointer[pgxpool.Pool], g *Gate) {
	gates.Lock()
	delete(gates.byPool, pool)
	gates.Unlock()
	if g == nil {
		return
	}
	g.guard.gates.Delete(g)
	g.guard.latest.CompareAndSwap(g, nil)
	g.unbind(func() func(*binding) bool { return func(*binding) bool { return true } })
	g.close()
}

func (g *Gate) close() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = g.permits.Close(ctx) // it would only say that permits are out
}

func (g *Gate) bind(conn *pgx.Conn, p *permit) {
	b := g.guard.bindingOf(conn)
	if b == nil {
		b = &binding{conn: conn}
		g.guard.bindings.Store(conn, b)
		g.guard.recentFor(conn).Store(b)
		g.mu.Lock()
		g.bindings = append(g.bindings, b)
		g.mu.Unlock()
	}
	if s := p.Value(); s.latest.Load() != b {
		s.latest.Store(b)
	}
	b.swap(p).Release() // there is none, unless a wrapper keeps releases from the guard
	g.watch()
}

// swap does nothing on a nil binding.
func (b *binding) swap(p *permit) permit {
	if b == nil {
		return permit{}
	}
	return orNone(b.bound.Swap(p))
}

func (b *binding) current() permit {
	if b == nil {
		return permit{}
	}
	return orNone(b.bound.Load())
}

func orNone(p *permit) permit {
	if p == nil {
		return permit{}
	}
	return *p
}

// watch looks for hijacked connections for as long as permits are bound.
func (g *Gate) watch() {
	if g.isWatching.Load() || g.isWatching.Swap(true) {
		return
	}
	time.AfterFunc(100*time.Millisecond, func() {
		g.isWatching.Store(false)
		if g.freeHijacked() > 0 {
			g.watch()
		}
	})
}

// freeHijacked forgets the connections that have left the pool, and returns how many
// others have a permit. One that has only been closed stays: its holder still has the slot.
func (g *Gate) freeHijacked() (bound int) {
	pool := g.pool.Value()
	if pool == nil {
		return 0
	}
	return g.unbind(func() func(*binding) bool {
		if !g.hasCensus {
			return g.guessHijackedLocked(pool)
		}
		members := census.Of(pool)
		return func(b *binding) bool { return !members[b.conn] }
	})
}

// guessHijackedLocked takes closed connections for gone, as far as Stat shows some missing.
func (g *Gate) guessHijackedLocked(pool *pgxpool.Pool) func(*binding) bool {
	missing := 0
	for _, b := range g.bindings {
		if b.current() != (permit{}) {
			missing++
		}
	}
	missing -= int(pool.Stat().AcquiredConns())
	return func(b *binding) bool {
		select {
		case <-b.conn.PgConn().CleanupDone():
		default:
			return false
		}
		if b.current() == (permit{}) {
			return true
		}
		missing--
		return missing >= 0
	}
}

// unbind calls survey under the lock, so that every binding is older than what it finds.
func (g *Gate) unbind(survey func() (isGone func(*binding) bool)) (bound int) {
	var freed []permit
	g.mu.Lock()
	isGone := survey()
	g.bindings = slices.DeleteFunc(g.bindings, func(b *binding) bool {
		if !isGone(b) {
			if b.current() != (permit{}) {
				bound++
			}
			return false
		}
		g.guard.bindings.Delete(b.conn)
		g.guard.recentFor(b.conn).CompareAndSwap(b, nil)
		freed = append(freed, b.swap(nil))
		return true
	})
	g.mu.Unlock()
	for _, p := range freed {
		p.Release()
	}
	return bound
}

// isHijacked is asked of what a request's owner holds, before the request is found too deep.
func (g *Gate) isHijacked(s *seat) bool {
	pool, b := g.pool.Value(), s.latest.Load()
	if pool == nil || b.current().Value() != s || !g.hasCensus || census.Of(pool)[b.conn] {
		return false
	}
	go g.freeHijacked()
	return true
}
