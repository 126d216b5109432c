package nestpgx

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

// A Gate has the permits of one guarded pool; see [Guard]. It is a source for nesthttp and nestotel.
type Gate struct {
	permits    *nestpool.Pool[*placeholder]
	adapted    adapter.Pool[*placeholder, permit]
	guard      *guard
	pool       weak.Pointer[pgxpool.Pool] // so that a pool that nobody uses is collected, and its gate too
	superseded atomic.Bool
	isProbing  atomic.Bool // so that other acquires need not search their contexts for forLockProbe
	canList    bool

	inUse      atomic.Pointer[pgxpool.Pool] // from a loan to the next look for hijacks; far cheaper to read than pool
	isWatching atomic.Bool
	mu         sync.Mutex
	bindings   []*binding
}

// A placeholder is the value that stands for a permit.
type placeholder struct {
	session atomic.Int64 // of the connection that the permit is bound to
}

type permit = nestpool.Conn[*placeholder]

// gates finds a pool's gate. It keeps neither alive, since a gate leads to the user's
// hooks and tracers, and those may lead to the pool.
var gates struct {
	sync.Mutex
	byPool map[weak.Pointer[pgxpool.Pool]]weak.Pointer[Gate]
}

// A probe marks the cancelled Acquire by which GateOf reaches a guard behind any wrapper.
type probe struct{}

// probes counts those that are under way, so that other acquires need not search their contexts.
var probes atomic.Int32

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
		probes.Add(1)
		defer probes.Add(-1)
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
	g := &Gate{canList: canListConnections}
	o.AgeTimeout, o.UnusedTimeout = nestpool.Never, nestpool.Never
	extras := &adapter.Extras[*placeholder, permit]{
		Settings: adapter.Settings{
			Patient: true, IsDialling: g.isDialling,
			HasStatements: true, IsStatement: isGuardedStatement,
		},
		IsLeaving: g.isHijacked,
		SessionOf: func(p *placeholder) int64 { return p.session.Load() },
		Probe:     g.probe,
	}
	adapter.Attach(&o, extras)
	g.permits, err = nestpool.New(nestpool.Driver[*placeholder]{Connect: func(context.Context) (*placeholder, error) { return new(placeholder), nil }}, o)
	g.adapted = extras.Pool
	return g, err
}

func (g *Gate) isDialling() bool {
	pool := g.pool.Value()
	return pool != nil && pool.Stat().ConstructingConns() > 0
}

// surelyServes is a quick test that holds for a pool in use. g may be nil.
func (g *Gate) surelyServes(pool *pgxpool.Pool) bool {
	return g != nil && g.inUse.Load() == pool && !g.superseded.Load()
}

// gateFor returns the gate of the latest guard that the pool has.
func (g *guard) gateFor(pool *pgxpool.Pool) *Gate {
	if gate := g.latest.Load(); gate.surelyServes(pool) || gate != nil && gate.pool.Value() == pool && !gate.superseded.Load() {
		return gate
	}
	key := weak.Make(pool)
	var warnings []string
	defer func() {
		for _, w := range warnings {
			g.callbacks.Warn(true, "nestpgx: "+w)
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
	if why, fix := (&Config{MaxConns: total, Options: o}).sizeWarning(); why != "" {
		warnings = append(warnings, why+"; "+fix)
	}
	if o.Spare > 0 && !seesStatements() {
		warnings = append(warnings, "with this release of pgx, a guard cannot recognize single statements, so the first spare is never lent")
	}
	if !gate.canList {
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
