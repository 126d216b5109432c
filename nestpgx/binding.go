package nestpgx

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool/internal/census"
)

// This file keeps a guard's permit with its connection until the release, or until the
// connection is found to have been hijacked.

// A binding is a connection's permit. Only the connection's holder may touch permit,
// until the connection has left the pool. It is stale between loans.
type binding struct {
	conn    *pgx.Conn
	permit  permit
	isBound atomic.Bool
}

// free does nothing the second time.
func (b *binding) free() {
	if b.isBound.Swap(false) {
		b.permit.Release()
	}
}

// bind gives the permit to the connection that its acquire got, or frees it if that is nil.
func (p *pass) bind(conn *pgx.Conn) {
	if conn == nil {
		p.permit.Release()
		return
	}
	g := p.gate
	b := g.guard.bindingOf(conn)
	if b == nil {
		b = g.newBinding(conn)
	} else if b.isBound.Load() { // a wrapper keeps releases from the guard
		b.free()
	}
	b.permit = p.permit
	if b.isBound.Store(true); g.watched.Load() == nil {
		g.watch(p.pool)
	}
}

func (g *Gate) newBinding(conn *pgx.Conn) *binding {
	b := &binding{conn: conn}
	g.guard.bindings.Store(conn, b)
	g.guard.recentFor(conn).Store(b)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.bindings = append(g.bindings, b)
	return b
}

// bindingOf returns nil for a connection that has never had a permit.
func (g *guard) bindingOf(conn *pgx.Conn) *binding {
	if conn == nil {
		return nil
	}
	if b := g.recentFor(conn).Load(); b != nil && b.conn == conn {
		return b
	}
	found, _ := g.bindings.Load(conn)
	b, _ := found.(*binding)
	return b
}

func (g *guard) recentFor(conn *pgx.Conn) *atomic.Pointer[binding] {
	return &g.recent[conn.PgConn().PID()%uint32(len(g.recent))]
}

// watch looks for hijacked connections for as long as permits are bound.
func (g *Gate) watch(pool *pgxpool.Pool) {
	if g.watched.Swap(pool) != nil {
		return
	}
	time.AfterFunc(100*time.Millisecond, func() {
		g.watched.Store(nil)
		if g.freeHijacked() > 0 {
			g.watch(pool)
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
		if b.isBound.Load() {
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
		if !b.isBound.Load() {
			return true
		}
		missing--
		return missing >= 0
	}
}

// unbind calls survey under the lock, so that every binding is older than what it finds.
func (g *Gate) unbind(survey func() (isGone func(*binding) bool)) (bound int) {
	var gone []*binding
	g.mu.Lock()
	isGone := survey()
	g.bindings = slices.DeleteFunc(g.bindings, func(b *binding) bool {
		if !isGone(b) {
			if b.isBound.Load() {
				bound++
			}
			return false
		}
		g.guard.bindings.Delete(b.conn)
		g.guard.recentFor(b.conn).CompareAndSwap(b, nil)
		gone = append(gone, b)
		return true
	})
	g.mu.Unlock()
	for _, b := range gone {
		b.free()
	}
	return bound
}

// isHijacked is asked of what a request's owner holds, before the request is found too deep.
func (g *Gate) isHijacked(s *seat) bool {
	pool := g.pool.Value()
	if pool == nil || !g.hasCensus {
		return false
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	members := census.Of(pool)
	if !slices.ContainsFunc(g.bindings, func(b *binding) bool { return !members[b.conn] && b.permit.Value() == s }) {
		return false
	}
	go g.freeHijacked()
	return true
}
