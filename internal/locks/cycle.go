// Package locks finds cycles that run through a database lock. It owns the queries that ask a
// server who blocks whom, and the pure functions that join the answer with who holds what in the
// pool. The root package's monitor_locks.go calls it, on a connection that an adapter supplies.
package locks

import (
	"cmp"
	"slices"
	"time"
)

// A Session is what the server says of one of its sessions.
type Session struct {
	IsIdle    bool    // it waits for its client
	IsBlocked bool    // it waits for a lock
	Blockers  []int64 // the sessions that it waits for, as far as the server names them
}

// A Loan is one of the pool's.
type Loan struct {
	Session       int64 // 0 if it is not known
	Holder        int64 // the goroutine that took it
	IsShared      bool  // another goroutine may use it, and so may end its transaction
	InTransaction bool
}

// Queued is the Loan of a Call that waits in the pool's queue.
const Queued = -1

// A Call is what a goroutine is waiting for: a statement, or a permit.
type Call struct {
	Goroutine int64
	Loan      int // the index of the loan that the statement runs on, or Queued
	Age       time.Duration
}

// A Picture has the loans and calls that did not change while the server was asked.
type Picture struct {
	Sessions map[int64]Session // nil if the server could not be asked
	Loans    []Loan
	Calls    []Call
	IsWhole  bool // no other permit is out
}

// A Cycle is a call that waits for a lock of a loan that waits for that call. Both are indexes.
type Cycle struct{ Call, Outer int }

// Find returns one call for each cycle, such that failing them all ends every cycle. It prefers
// the youngest statement. A deadlock that the server can see is left to the server.
func Find(p Picture) []Cycle {
	g := newGraph(p)
	youngestFirst := make([]int, len(p.Calls))
	for i := range youngestFirst {
		youngestFirst[i] = i
	}
	slices.SortStableFunc(youngestFirst, func(a, b int) int { return cmp.Compare(p.Calls[a].Age, p.Calls[b].Age) })

	var cycles []Cycle
	for _, i := range youngestFirst {
		if outer, ok := g.outerOf(p.Calls[i]); ok {
			cycles = append(cycles, Cycle{i, outer})
			delete(g.blockers, p.Loans[p.Calls[i].Loan].Session)
		}
	}
	if cycles != nil || !p.IsWhole || !g.areAllLoansStuck() {
		return cycles
	}
	for _, i := range youngestFirst {
		if outer, ok := g.lockHolderOf(p.Calls[i]); ok {
			return []Cycle{{i, outer}}
		}
	}
	return nil
}

// Suspect returns the loan that a statement may be in a cycle with, though Find cannot confirm it.
func Suspect(p Picture, call int) (outer int, ok bool) {
	c := p.Calls[call]
	if c.Loan == Queued {
		return 0, false
	}
	id := p.Loans[c.Loan].Session
	session, isKnown := p.Sessions[id]
	blockers := reach(id, func(s int64) []int64 { return p.Sessions[s].Blockers })
	for i, l := range p.Loans {
		isNamed := blockers[l.Session] && p.Sessions[l.Session].IsIdle
		isOwn := l.Holder == c.Goroutine && l.InTransaction
		cannotTell := !isKnown || session.IsBlocked && (len(blockers) == 0 || l.Session == 0)
		if i != c.Loan && (isNamed || isOwn && cannotTell) {
			return i, true
		}
	}
	return 0, false
}

// A graph says who waits for whom.
type graph struct {
	Picture
	blockers map[int64][]int64 // but for those of sessions in a deadlock that the server can see
	awaiting map[int64]int     // the loans that nobody but their holder can move on, by session
	callsOf  map[int64][]Call  // by goroutine
}

func newGraph(p Picture) *graph {
	g := &graph{Picture: p, blockers: map[int64][]int64{}, awaiting: map[int64]int{}, callsOf: map[int64][]Call{}}
	for id, s := range p.Sessions {
		if len(s.Blockers) > 0 && !reach(id, func(s int64) []int64 { return p.Sessions[s].Blockers })[id] {
			g.blockers[id] = s.Blockers
		}
	}
	for i, l := range p.Loans {
		if p.Sessions[l.Session].IsIdle && !l.IsShared {
			g.awaiting[l.Session] = i
		}
	}
	for _, c := range p.Calls {
		g.callsOf[c.Goroutine] = append(g.callsOf[c.Goroutine], c)
	}
	return g
}

// next returns the sessions that one waits for: its blockers, or those of its holder's statements.
func (g *graph) next(session int64) (sessions []int64) {
	loan, isAwaiting := g.awaiting[session]
	if !isAwaiting {
		return g.blockers[session]
	}
	for _, c := range g.callsOf[g.Loans[loan].Holder] {
		if c.Loan != Queued && c.Loan != loan {
			sessions = append(sessions, g.Loans[c.Loan].Session)
		}
	}
	return sessions
}

// outerOf returns the loan of its own goroutine's that a statement waits for, by whatever way.
func (g *graph) outerOf(c Call) (loan int, ok bool) {
	if c.Loan == Queued || g.blockers[g.Loans[c.Loan].Session] == nil {
		return 0, false
	}
	return g.awaitingAmong(reach(g.Loans[c.Loan].Session, g.nextUntil(c.Goroutine)), c.Goroutine)
}

// nextUntil is next, but stops at a goroutine's own loans.
func (g *graph) nextUntil(goroutine int64) func(int64) []int64 {
	return func(session int64) []int64 {
		if loan, ok := g.awaiting[session]; ok && g.Loans[loan].Holder == goroutine {
			return nil
		}
		return g.next(session)
	}
}

// lockHolderOf returns a loan of a queued request's goroutine that blocks one of the pool's statements.
func (g *graph) lockHolderOf(c Call) (loan int, ok bool) {
	if c.Loan != Queued {
		return 0, false
	}
	for _, l := range g.Loans {
		blockers := reach(l.Session, func(s int64) []int64 { return g.blockers[s] })
		if loan, ok := g.awaitingAmong(blockers, c.Goroutine); ok {
			return loan, true
		}
	}
	return 0, false
}

func (g *graph) awaitingAmong(sessions map[int64]bool, holder int64) (loan int, ok bool) {
	loan = slices.IndexFunc(g.Loans, func(l Loan) bool {
		_, isAwaiting := g.awaiting[l.Session]
		return isAwaiting && l.Holder == holder && sessions[l.Session]
	})
	return loan, loan >= 0
}

// areAllLoansStuck reports whether each loan waits, by some way, for a request in the queue. Then
// no permit will come back.
func (g *graph) areAllLoansStuck() bool {
	waitsInQueue := func(session int64) bool {
		loan, ok := g.awaiting[session]
		return ok && slices.ContainsFunc(g.callsOf[g.Loans[loan].Holder], func(c Call) bool { return c.Loan == Queued })
	}
	for _, l := range g.Loans {
		isStuck := waitsInQueue(l.Session)
		for session := range reach(l.Session, g.next) {
			isStuck = isStuck || waitsInQueue(session)
		}
		if !isStuck {
			return false
		}
	}
	return true
}

// reach returns the sessions that are one or more steps from start.
func reach(start int64, next func(int64) []int64) map[int64]bool {
	found := map[int64]bool{}
	for todo := []int64{start}; len(todo) > 0; todo = todo[1:] {
		for _, session := range next(todo[0]) {
			if !found[session] {
				found[session] = true
				todo = append(todo, session)
			}
		}
	}
	return found
}
