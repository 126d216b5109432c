package nestpool

import (
	"slices"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/owner"
)

// This file takes a spare back from rows whose reader may be waiting for the next user of that
// spare. In a stall it has the adapter move the rows into memory, which ends their loan early.

// openRows are a single statement's rows on a spare.
type openRows struct {
	loan     loan
	move     func() (retryIn time.Duration)
	nextTry  time.Duration
	isMoving bool
}

func (o *openRows) hasEnded() bool { return !o.loan.isLive() }

func (s *spares) offerRows(l loan, move func() time.Duration) {
	s.pool.change(func() {
		s.rows = slices.DeleteFunc(s.rows, (*openRows).hasEnded)
		s.rows = append(s.rows, &openRows{loan: l, move: move})
	})
}

// moveRowsLocked is called when no spare can be lent.
func (s *spares) moveRowsLocked(statementWaits bool) {
	if !s.policy.IsStalled(s.pool.clock.Now()) {
		return
	}
	for _, rows := range s.rows {
		if rows.hasEnded() || rows.isMoving {
			continue
		}
		isWanted := statementWaits
		if rows.loan.conn.grant.Partition == evidenceSpare {
			isWanted = s.policy.Best(s.surveyLocked(), s.mayHaveLocked) != nil
		}
		if isWanted && s.pool.clock.IsDue(rows.nextTry) {
			s.startMoveLocked(rows)
		}
	}
}

func (s *spares) startMoveLocked(rows *openRows) {
	rows.isMoving = true
	retryIn := forever // after a panic
	move := func() error {
		retryIn = rows.move()
		return nil
	}
	s.pool.tasks.spawnLocked("Rows", move, func(error) {
		rows.isMoving = false
		rows.nextTry = s.pool.clock.Now() + retryIn
	})
}

// rowsMoved notes that a loan is about to end before its caller has finished with its rows.
// Until then the owner is a reader: its requests would have been nested. They cannot use the
// reserve, but they go first for a primary permit, and MaxWaiting and class limits do not apply.
func (s *spares) rowsMoved(l loan) (closed func()) {
	p := s.pool
	var id owner.ID
	p.change(func() {
		if l.isLive() {
			l.conn.grant.use = forMovedRows
			id = l.conn.grant.owner.ID()
		}
		if s.readers == nil {
			s.readers = map[owner.ID]int{}
		}
		s.readers[id]++
		s.policy.Helped(p.clock.Now())
		for w := range p.admission.waitersOf(id) {
			s.makeReaderLocked(w)
		}
	})
	return sync.OnceFunc(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		s.readers[id]--
		if s.readers[id] == 0 {
			delete(s.readers, id)
		}
	})
}

// makeReaderLocked is for a nested request that was already waiting when its rows were moved.
func (s *spares) makeReaderLocked(w *waiter) {
	switch {
	case w.spare == nil:
		s.askToRegisterLocked(w)
	case w.spare.isRegistered:
		s.forgetLocked(w)
		s.addCandidateLocked(w)
	}
}

// isReaderLocked reports whether one of the owners has moved rows open, or a gap where they were.
func (s *spares) isReaderLocked(a *owner.Ancestors) bool {
	if s.readers == nil {
		return false // no rows have ever been moved
	}
	hasRows := func(id owner.ID) bool { return s.readers[id] > 0 }
	return slices.ContainsFunc(a.IDs(), hasRows) || s.pool.admission.hasGap(a)
}
