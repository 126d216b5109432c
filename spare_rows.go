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

func (p *core) offerRows(l loan, move func() time.Duration) {
	p.change(func() {
		s := &p.spares
		s.rows = slices.DeleteFunc(s.rows, (*openRows).hasEnded)
		s.rows = append(s.rows, &openRows{loan: l, move: move})
	})
}

// moveRowsLocked is called when no spare can be lent.
func (p *core) moveRowsLocked(statementWaits bool) {
	s := &p.spares
	if !s.policy.IsStalled(p.clock.Now()) {
		return
	}
	for _, rows := range s.rows {
		if rows.hasEnded() || rows.isMoving {
			continue
		}
		isWanted := statementWaits
		if rows.loan.conn.seat.Partition == evidenceSpare {
			isWanted = s.policy.Best(p.surveyLocked(), p.mayHaveSpareLocked) != nil
		}
		if isWanted && p.clock.IsDue(rows.nextTry) {
			p.startMoveLocked(rows)
		}
	}
}

func (p *core) startMoveLocked(rows *openRows) {
	rows.isMoving = true
	retryIn := forever // after a panic
	move := func() error {
		retryIn = rows.move()
		return nil
	}
	p.spawnLocked("Rows", move, func(error) {
		rows.isMoving = false
		rows.nextTry = p.clock.Now() + min(retryIn, forever)
	})
}

// rowsMoved notes that a loan is about to end before its caller has finished with its rows.
// Until then the owner is a reader: its requests would have been nested. They cannot use the
// reserve, but they go first for a primary permit, and MaxWaiting and class limits do not apply.
func (p *core) rowsMoved(l loan) (closed func()) {
	s := &p.spares
	var id owner.ID
	p.change(func() {
		if l.isLive() {
			l.conn.seat.isMoved = true
			id = l.conn.seat.owner.ID()
		}
		if s.readers == nil {
			s.readers = map[owner.ID]int{}
		}
		s.readers[id]++
		s.policy.Helped(p.clock.Now())
		for r := range p.gate.queue.Of(id) {
			p.makeReaderLocked(r)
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
func (p *core) makeReaderLocked(r *request) {
	r.isReader = true
	if r.candidate == nil {
		p.askToRegisterLocked(r)
		return
	}
	p.spares.policy.Remove(r.candidate)
	p.addCandidateLocked(r)
}

func (p *core) isReaderLocked(l *owner.Lineage) bool {
	hasRows := func(id owner.ID) bool { return p.spares.readers[id] > 0 }
	if len(p.spares.readers) > 0 && slices.ContainsFunc(l.IDs(), hasRows) {
		return true
	}
	return p.ledger.Rescues > 0 && p.gate.owners.HasGap(l)
}
