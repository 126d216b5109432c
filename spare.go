package nestpool

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/rescue"
	"github.com/nestpool/nestpool/internal/stacks"
)

// This file lends the spares, which finish nesting that the pool cannot see. A spare is
// one more primary permit, lent on conditions. Its holder keeps its true level and nobody
// new touches the reserve, so the proof in partition.go holds whoever is picked.

// The spares' places among a gate's partitions.
const (
	statementSpare = maxPartitions + iota // for single statements, first come first served
	evidenceSpare                         // for a waiter that a holder seems to wait for
	maxSpares      = 2
)

type candidate = rescue.Waiter[*request]

// A rescuer is a pool's state for lending spares.
type rescuer struct {
	isAlert      bool // it has to hear of changes even if nobody waits
	window       rescue.Window
	desk         rescue.Desk[*request]
	holders      []rescue.Holder  // only to reuse its memory
	readers      map[owner.ID]int // see readAhead
	nextSurvey   time.Duration
	dumpWantedAt clock.Reading
	isDumping    bool
	cannotDump   bool

	wantsParents atomic.Bool // the window is open, and a spare goes by evidence
}

// spareSizes returns the sizes of the two places. A pool that knows of no single
// statements lends all its spares by evidence.
func (p *core) spareSizes(spares int) [maxSpares]int {
	if !p.driver.HasStatements || spares == 0 {
		return [maxSpares]int{0, spares}
	}
	return [maxSpares]int{1, spares - 1}
}

// lendSpare admits any waiting request.
func (g *gate) lendSpare(r *request, spare int) seat {
	level := r.ticket.Level()
	g.queue.Leave(&r.ticket)
	return g.grant(&r.lineage, r.seat.quota, level, spare)
}

// spareCount is the number that the pool has now, which a hard total may have lowered.
func (g *gate) spareCount() int {
	return g.partitions[statementSpare].size + g.partitions[evidenceSpare].size
}

func (p *core) sparesLocked() diagnose.Spares {
	return diagnose.Spares{Wanted: p.options.Spare, Had: p.gate.spareCount()}
}

// readAhead notes that a loan is about to end before its caller has finished with its rows.
// Until then the owner's requests would have been nested. They cannot use the reserve, but
// no limit on first requests holds them back, and a spare may go to them.
func (p *core) readAhead(l loan) (finished func()) {
	readers := &p.rescuer.readers
	var id owner.ID
	l.locked(func() {
		if id = l.conn.seat.owner.ID(); *readers == nil {
			*readers = map[owner.ID]int{}
		}
		(*readers)[id]++
	})
	return sync.OnceFunc(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if (*readers)[id] > 1 {
			(*readers)[id]--
		} else {
			delete(*readers, id)
		}
	})
}

func (s *rescuer) isReader(l *owner.Lineage) bool {
	return len(s.readers) > 0 && slices.ContainsFunc(l.IDs(), func(id owner.ID) bool { return s.readers[id] > 0 })
}

// lendSparesLocked is called when no waiter can have a permit. It reports whether it lent any.
func (p *core) lendSparesLocked() bool {
	g, s, now := &p.gate, &p.rescuer, p.clock.Now()
	if g.queue.Len() == 0 {
		s.window.Rest()
	} else {
		opened, next := s.window.Look(now, g.primaryReturns, p.hasIdleHolderLocked)
		if p.clock.WakeBy(next); opened {
			s.cannotDump = p.options.SkipStackDumps
			for r := range g.queue.All() {
				p.nudgeLocked(r)
			}
		}
	}
	isOpen := !p.clock.IsDue(s.window.Until())
	s.isAlert = isOpen || g.queue.Len() > 0
	if wants := isOpen && g.partitions[evidenceSpare].size > 0; wants != s.wantsParents.Load() {
		s.wantsParents.Store(wants)
	}
	if !isOpen || s.desk.Len() == 0 {
		return false
	}
	spare, w := statementSpare, s.desk.Statement(isFit)
	if w == nil || !g.isFree(statementSpare) {
		spare, w = evidenceSpare, p.byEvidenceLocked()
	}
	if w == nil {
		return false
	}
	r := w.Request
	p.ledger.Rescues++
	p.unqueueLocked(r)
	r.seat, r.isOnSpare = g.lendSpare(r, spare), r.isStatement
	p.supplyLocked(r)
	return true
}

// isFit is false for a request that its class's maximum holds back.
func isFit(w *candidate) bool {
	r := w.Request
	return r.ticket.Level() > 0 || !r.seat.quota.inLine().IsFull()
}

func (p *core) hasIdleHolderLocked() bool {
	for slot := range p.stock.Slots() {
		if slot.IsLent() && (!p.driver.WorkIsRemote || connOf(slot).lease.Load()&workMask == 0) {
			return true
		}
	}
	return false
}

// byEvidenceLocked returns who gets the second spare, or nil.
func (p *core) byEvidenceLocked() *candidate {
	s := &p.rescuer
	if !p.gate.isFree(evidenceSpare) || !p.clock.IsDue(s.nextSurvey) {
		return nil
	}
	holders := p.surveyLocked()
	w, at := s.desk.ByEvidence(p.clock.Now(), holders, s.cannotDump, isFit)
	if w != nil && p.clock.IsDue(at) {
		return w
	} else if w != nil {
		return nil
	}
	if len(holders) > 64 {
		s.nextSurvey = p.clock.Now() + time.Duration(len(holders))*time.Microsecond
		p.clock.WakeBy(s.nextSurvey)
	}
	if at, ok := s.desk.DumpAt(holders, s.window.QuietSince(), isFit); ok && !s.cannotDump && !s.isDumping && p.clock.IsDue(at) {
		p.dumpForEvidenceLocked()
	}
	return nil
}

// eachHolderLocked visits all who have a permit, with or without a connection.
func (p *core) eachHolderLocked(visit func(t *thread, since time.Duration)) {
	for slot := range p.stock.Slots() {
		if c := connOf(slot); slot.IsLent() {
			visit(&c.thread, c.lentAt)
		}
	}
	for r := range p.ordered.All() {
		visit(&r.thread, r.since)
	}
}

func (p *core) surveyLocked() []rescue.Holder {
	s := &p.rescuer
	s.holders = s.holders[:0]
	p.eachHolderLocked(func(t *thread, since time.Duration) {
		s.holders = append(s.holders, rescue.Holder{Goroutine: t.goroutine, Parent: t.parent, Since: since})
	})
	return s.holders
}

// dumpForEvidenceLocked finds the parents of holders that came before the window, and
// those of waiters' parents.
func (p *core) dumpForEvidenceLocked() {
	s := &p.rescuer
	if s.isDumping = true; s.dumpWantedAt == 0 {
		s.dumpWantedAt = clock.Read()
	}
	var all map[int64]stacks.Goroutine
	var wait time.Duration
	after := s.dumpWantedAt
	p.spawnLocked("", func() error { all, wait = stacks.Share(after); return nil }, func(error) {
		if s.isDumping = false; wait > 0 {
			s.desk.Postpone(p.clock.Now() + wait)
			return
		}
		s.dumpWantedAt, s.cannotDump = 0, all == nil
		p.eachHolderLocked(func(t *thread, since time.Duration) {
			if g, runs := all[t.goroutine]; runs {
				t.parent = g.Parent
			} else if t.parent == 0 && since <= p.clock.TimeOf(after) {
				t.parent = stacks.NoParent
			}
		})
		holders := p.surveyLocked()
		s.desk.Learn(holders, func(id int64) int64 { return all[id].Parent })
		w, _ := s.desk.ByEvidence(p.clock.Now(), holders, true, isFit)
		s.desk.Dumped(p.clock.Now(), w != nil)
	})
}

// nudgeLocked has a waiter enrol, since only its own goroutine can find out what it is.
func (p *core) nudgeLocked(r *request) {
	if r.candidate == nil && !r.isNudged && p.clock.Now() < p.rescuer.window.Until() {
		r.isNudged = true
		p.rescuer.desk.Expect(1)
		p.outbox.wake(r, nudged)
	}
}

// enrol answers a nudge, and reports whether the request has been finished meanwhile.
func (p *core) enrol(r *request, c *claim) (finished bool) {
	w := &candidate{Request: r, Goroutine: c.goroutine, Parent: c.parent}
	isStatement := !c.lineage.HasGuest() && (c.mode == adapter.Statement || p.driver.IsStatement != nil && p.driver.IsStatement())
	if p.options.Spare == maxSpares || !p.driver.HasStatements {
		if w.HoldsElsewhere, w.Path = p.holdsElsewhere(c.scope), stacks.Path(); w.Parent == 0 {
			w.Parent = stacks.Parent()
		}
	}
	p.lock()
	p.rescuer.desk.Expect(-1)
	if r.isNudged, r.parent, finished = false, w.Parent, r.finished; r.ticket.IsWaiting() {
		r.candidate, r.isStatement, w.HasRows = w, isStatement, r.isReader
		w.IsStatement = isStatement || w.HasRows && p.gate.partitions[evidenceSpare].size == 0
		p.rescuer.desk.Add(w)
	} else if finished && r.err == nil {
		r.loan.conn.parent = w.Parent
	}
	p.settleLocked()
	p.unlockAndRun(false)
	return finished
}

// openPools has the latest pools that have not been closed.
var openPools struct {
	sync.Mutex
	all []weak.Pointer[core] // never changed in place
}

// setOpen must be called when a pool is made, and when it is closed.
func (p *core) setOpen(isOpen bool) {
	const most = 256
	openPools.Lock()
	defer openPools.Unlock()
	all := slices.DeleteFunc(slices.Clone(openPools.all), func(w weak.Pointer[core]) bool { return w.Value() == nil || w.Value() == p })
	if isOpen {
		all = append(all[max(0, len(all)+1-most):], weak.Make(p))
	}
	openPools.all = all
}

// holdsElsewhere reports whether the calling goroutine, asking with s, would nest in another pool.
func (p *core) holdsElsewhere(s *scope) bool {
	openPools.Lock()
	all := openPools.all
	openPools.Unlock()
	return slices.ContainsFunc(all, func(w weak.Pointer[core]) bool {
		other := w.Value()
		if other == nil || other == p {
			return false
		}
		var l owner.Lineage
		l.Add(s.token, other.askerOf(s), other.options.Tracking == ByGoroutine)
		other.mu.Lock()
		defer other.mu.Unlock()
		return other.gate.owners.Level(&l) > 0
	})
}
