package nestpgx

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/puddle/v2"
)

// This file keeps a guard's permit with its connection until the release, or until the
// connection is found to have been hijacked.

// A binding is a connection's permit. It has a lock because pgx may trace the end of
// a batch after its connection has gone to another holder.
type binding struct {
	conn    *pgx.Conn
	gate    *Gate
	mu      sync.Mutex
	permit  permit // it has ended unless isBound
	isBound bool
}

// latest returns an ended permit for a nil binding.
func (b *binding) latest() permit {
	if b == nil {
		return permit{}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.permit
}

func (b *binding) hasPermit() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.isBound
}

// free may be called twice, or on a nil binding. Neither call returns before the permit is free.
func (b *binding) free() {
	if b != nil {
		b.mu.Lock()
		p := b.permit
		b.isBound = false
		b.mu.Unlock()
		p.Release()
	}
}

var errNoConnection = errors.New("nestpgx: pgxpool gave no connection")

// bind gives the permit to the connection that its acquire got, or frees it if that is nil.
func (p *acquireContext) bind(conn *pgx.Conn, err error) {
	if conn == nil {
		if p.permit.Value() != nil {
			p.gate.countFailure(p, err)
		}
		p.permit.Report(errNoConnection) // its context may have ended during pgxpool's dial
		p.permit.Release()
		return
	}
	g := p.gate
	b := g.guard.bindingOf(conn)
	if b == nil {
		b = g.newBinding(conn)
	}
	if held := p.permit.Value(); held != nil && held.session.Load() != sessionID(conn) {
		held.session.Store(sessionID(conn))
	}
	b.mu.Lock()
	left, wasBound := b.permit, b.isBound
	b.permit, b.isBound = p.permit, true
	b.mu.Unlock()
	if wasBound { // a wrapper keeps releases from the guard
		left.Release()
	}
	if g.inUse.Load() == nil {
		g.inUse.Store(p.pool)
		g.watch()
	}
}

// countFailure is for an acquire that got a permit, but no connection from pgxpool.
func (g *Gate) countFailure(ctx context.Context, err error) {
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) && !errors.Is(err, puddle.ErrClosedPool) {
		g.adapted.CountConnectError()
	}
}

func (g *Gate) newBinding(conn *pgx.Conn) *binding {
	b := &binding{conn: conn, gate: g}
	g.guard.bindings.Store(conn, b)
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
	found, _ := g.bindings.Load(conn)
	b, _ := found.(*binding)
	return b
}

// watch looks for hijacked connections for as long as permits are bound.
func (g *Gate) watch() {
	if g.isWatching.Swap(true) {
		return
	}
	time.AfterFunc(100*time.Millisecond, func() {
		g.isWatching.Store(false) // first, so that inUse is never left set with no watch to come
		g.inUse.Store(nil)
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
		if !g.canList {
			return g.guessHijackedLocked(pool)
		}
		members := connectionsOf(pool)
		return func(b *binding) bool { return !members[b.conn] }
	})
}

// guessHijackedLocked takes closed connections for gone, as far as Stat shows some missing.
func (g *Gate) guessHijackedLocked(pool *pgxpool.Pool) func(*binding) bool {
	missing := 0
	for _, b := range g.bindings {
		if b.hasPermit() {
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
		if !b.hasPermit() {
			return true
		}
		missing--
		return missing >= 0
	}
}

// unbind calls survey under the lock, so that every binding is older than what it finds.
// One that is gone stays listed until its permit is free, for isHijacked to find.
func (g *Gate) unbind(survey func() (isGone func(*binding) bool)) (bound int) {
	gone := map[*binding]bool{}
	g.mu.Lock()
	isGone := survey()
	for _, b := range g.bindings {
		if isGone(b) {
			gone[b] = true
			g.guard.bindings.CompareAndDelete(b.conn, b)
		} else if b.hasPermit() {
			bound++
		}
	}
	g.mu.Unlock()
	for b := range gone {
		b.free()
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.bindings = slices.DeleteFunc(g.bindings, func(b *binding) bool { return gone[b] })
	return bound
}

// isHijacked is asked of what a request's owner holds, before the request is found too deep.
func (g *Gate) isHijacked(s *placeholder) bool {
	pool := g.pool.Value()
	if pool == nil || !g.canList {
		return false
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	members := connectionsOf(pool)
	if !slices.ContainsFunc(g.bindings, func(b *binding) bool { return !members[b.conn] && b.latest().Value() == s }) {
		return false
	}
	go g.freeHijacked()
	return true
}
