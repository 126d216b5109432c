package nestsql

import (
	"sync"
	"sync/atomic"
)

// A plan stands for one Prepare by the user. Connections keep it prepared until it is closed.
//
// database/sql prepares a DB's statement again for each handle, giving only its
// text. Those stmts join the latest plan with that text, which is never older
// than their own.
type plan struct {
	text   string
	number uint64 // rises with each Prepare
	inUnit bool   // prepared inside Transact, and closed at its end
	closed atomic.Bool
	stmts  atomic.Int64 // changed under plans.mu
	cached atomic.Int64 // copies in connections' caches
}

// isInDoubt reports whether the user may have closed it.
func (p *plan) isInDoubt() bool { return p.closed.Load() || !p.inUnit && p.stmts.Load() == 0 }

type plans struct {
	mu     sync.Mutex
	latest map[string]*plan // by text; only a DB's statements
	last   uint64

	// Orphans lost their stmts with their handles, so their Close will go unheard.
	// They stay only while they keep being used. The value says it was seen unused.
	orphans map[*plan]bool

	closes atomic.Uint64 // lets a cache see that it has nothing to drop
}

func newPlans() *plans { return &plans{latest: map[string]*plan{}, orphans: map[*plan]bool{}} }

// open returns the plan for a new stmt. own, if not nil, is Transact's for the text.
func (ps *plans) open(text string, why purpose, inUnit bool, own *plan) *plan {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := own
	if p == nil && why == oldStatement {
		p = ps.latest[text]
	}
	if p == nil {
		ps.last++
		p = &plan{text: text, number: ps.last, inUnit: inUnit && why != oldStatement}
		if why != unknown && !p.inUnit {
			ps.latest[text] = p
		}
	}
	p.stmts.Add(1)
	delete(ps.orphans, p)
	return p
}

// leave is for a stmt that goes with its handle.
func (ps *plans) leave(p *plan) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p.stmts.Add(-1) == 0 && !p.closed.Load() && !p.inUnit {
		ps.orphans[p] = false
	}
}

func (ps *plans) close(p *plan) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.closeLocked(p)
}

func (ps *plans) closeLocked(p *plan) {
	if ps.latest[p.text] == p {
		delete(ps.latest, p.text)
	}
	delete(ps.orphans, p)
	if !p.closed.Swap(true) && p.cached.Load() > 0 {
		ps.closes.Add(1)
	}
}

// closeOrphans closes those that have gone unused since it was last called.
func (ps *plans) closeOrphans() (closed, left bool) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for p, wasUnused := range ps.orphans {
		ps.orphans[p] = true
		if wasUnused {
			ps.closeLocked(p)
			closed = true
		}
	}
	return closed, len(ps.orphans) > 0
}
