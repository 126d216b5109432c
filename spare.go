package nestpool

import (
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/queue"
	"github.com/nestpool/nestpool/internal/spare"
	"github.com/nestpool/nestpool/internal/stacks"
)

// This file lends the spares, which finish nesting that the pool cannot see. A spare is
// one more primary permit, lent on conditions. Its holder keeps its true level and nobody
// new touches the reserve, so the proof in partition.go holds whoever is picked.
//
// A spare should change nothing for a program that would have finished without it. So a pause
// only lends a connection that is ready, and all that costs more waits for a stall.

// The spares' places among a gate's partitions.
const (
	statementSpare = maxPartitions + iota // for single statements, first come first served
	evidenceSpare                         // for a waiter that a holder seems to wait for
	maxSpares      = 2
)

type candidate = spare.Candidate[*request]

// spares is a pool's state for lending them.
type spares struct {
	policy  spare.Policy[*request]
	isAlert bool // it has to hear of changes even if nobody waits

	rows    []*openRows      // that may be moved
	readers map[owner.ID]int // how many moved rows each has open

	holders      []spare.Holder // only to reuse its memory
	nextSurvey   time.Duration
	dumpWantedAt clock.Reading
	isDumping    bool
	cannotDump   bool

	wantsParents atomic.Bool // there is a stall, and a spare goes by evidence
}

func (s seat) isSpare() bool { return s.Partition >= statementSpare }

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

// lendSparesLocked is called when no waiter can have a permit. It reports whether it lent any.
func (p *core) lendSparesLocked() bool {
	if !p.watchForPauseLocked() {
		return false
	}
	statement := p.spares.policy.Statement(p.mayHaveSpareLocked)
	if statement != nil && p.gate.isFree(statementSpare) {
		return p.lendSpareLocked(statement.Request, statementSpare)
	}
	if p.gate.isFree(evidenceSpare) {
		if w := p.byEvidenceLocked(); w != nil {
			return p.lendSpareLocked(w.Request, evidenceSpare)
		}
	}
	p.moveRowsLocked(statement != nil)
	return false
}

// watchForPauseLocked brings the policy up to date, and reports whether a spare may be lent now.
func (p *core) watchForPauseLocked() (mayLend bool) {
	g, s, now := &p.gate, &p.spares, p.clock.Now()
	if g.queue.Len() == 0 {
		s.policy.Rest()
	} else {
		if s.policy.Look(now, g.primaryReturns, p.hasIdleHolderLocked) {
			s.cannotDump = p.options.SkipStackDumps
			for r := range g.queue.All() {
				p.askToRegisterLocked(r)
			}
		}
		p.clock.WakeBy(s.policy.NextLook(now))
	}
	isStalled := !p.clock.IsDue(s.policy.StalledUntil())
	s.isAlert = isStalled || g.queue.Len() > 0
	wantsParents := isStalled && g.partitions[evidenceSpare].size > 0
	if wantsParents != s.wantsParents.Load() {
		s.wantsParents.Store(wantsParents)
	}
	// A primary of one often keeps writers apart, so a pause is not reason enough for a second.
	return s.policy.Len() > 0 && (isStalled || s.policy.IsOpen(now) && g.partitions[0].size > 1)
}

// lendSpareLocked leaves r in the queue until a connection is ready. So r loses nothing if
// the dial fails, or if a primary permit comes back first.
func (p *core) lendSpareLocked(r *request, partition int) (lent bool) {
	want := r.want()
	if r.mode != adapter.Fresh && !p.stock.Prefill(r.ctx, p.gate.classOf(r.scope.class, 0), &want) {
		return false
	}
	if partition == evidenceSpare {
		p.spares.policy.Helped(p.clock.Now())
	}
	p.ledger.Rescues++
	p.unqueueLocked(r)
	r.seat = p.gate.lendSpare(r, partition)
	r.isOnSpare = r.isStatement
	p.supplyLocked(r)
	return true
}

// mayHaveSpareLocked is false for a request that its class's maximum holds back, or whose
// class has just failed to connect.
func (p *core) mayHaveSpareLocked(w *candidate) bool {
	r := w.Request
	isHeldBack := r.ticket.Level() == 0 && !r.isReader && r.seat.quota.inLine().IsFull()
	return !isHeldBack && p.stock.MayPrefill(p.gate.classOf(r.scope.class, 0))
}

// favouriteLocked returns the first request that should get the next primary permit, or nil.
// Fresh requests would otherwise take each one, and then wait for their own children.
func (p *core) favouriteLocked() *queue.Waiter[*request] {
	policy := &p.spares.policy
	if policy.Len() == 0 || !p.gate.isOpen() {
		return nil
	}
	mayHavePrimary := func(w *candidate) bool {
		return w.Request.ticket.Level() == 0 && !w.Request.seat.quota.inLine().IsFull()
	}
	w := policy.Reader(mayHavePrimary)
	if w == nil && policy.IsOpen(p.clock.Now()) && p.clock.Now() >= p.spares.nextSurvey {
		w = policy.Best(p.surveyLocked(), mayHavePrimary)
	}
	if w == nil {
		return nil
	}
	return &w.Request.ticket
}

func (p *core) hasIdleHolderLocked() bool {
	for slot := range p.stock.Slots() {
		if slot.IsLent() && (!p.driver.WorkIsRemote || connOf(slot).lease.Load()&workMask == 0) {
			return true
		}
	}
	return false
}

// askToRegisterLocked wakes a waiter, since only its own goroutine can find out what it is.
func (p *core) askToRegisterLocked(r *request) {
	if r.candidate == nil && !r.isNudged && (r.isReader || p.spares.policy.IsOpen(p.clock.Now())) {
		r.isNudged = true
		p.spares.policy.Expect(1)
		p.outbox.wake(r, nudged)
	}
}

// register makes r a candidate, and reports whether it has been finished meanwhile.
func (p *core) register(r *request, c *claim) (finished bool) {
	w := &candidate{Request: r, Goroutine: c.goroutine, Parent: c.parent}
	timeLeft := p.limitOf(c.ctx)
	isStatement := !c.lineage.HasGuest() && (c.mode == adapter.Statement || p.driver.IsStatement != nil && p.driver.IsStatement())
	if p.options.Spare == maxSpares || !p.driver.HasStatements {
		w.HoldsElsewhere = p.holdsElsewhere(c.scope)
		w.Path = stacks.Path()
		if w.Parent == 0 {
			w.Parent = stacks.Parent()
		}
	}
	p.lock()
	p.spares.policy.Expect(-1)
	r.isNudged = false
	r.parent = w.Parent
	finished = r.finished
	if r.ticket.IsWaiting() {
		w.Limit = min(timeLeft+p.clock.Now()-r.since, p.options.AcquireTimeout)
		r.candidate, r.isStatement = w, isStatement
		p.addCandidateLocked(r)
	} else if finished && r.err == nil {
		r.loan.conn.parent = w.Parent
	}
	p.settleLocked()
	p.unlockAndRun(false)
	return finished
}

// addCandidateLocked lets a reader have the first spare for anything if there is no second,
// or if the gap that its rows have left has made it too deep.
func (p *core) addCandidateLocked(r *request) {
	w := r.candidate
	needsFirstSpare := p.gate.partitions[evidenceSpare].size == 0 || p.gate.isTooDeep(r.ticket.Level())
	w.HasRows = r.isReader
	w.IsStatement = r.isStatement || r.isReader && needsFirstSpare
	p.spares.policy.Add(w)
}
