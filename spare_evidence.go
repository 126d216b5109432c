package nestpool

import (
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/spare"
	"github.com/nestpool/nestpool/internal/stacks"
)

// This file gathers the evidence that a holder waits for a waiter: which goroutine started
// which, and who holds in another pool.

// byEvidenceLocked returns who gets the second spare, or nil.
func (p *core) byEvidenceLocked() *candidate {
	s, now := &p.spares, p.clock.Now()
	if !p.clock.IsDue(s.nextSurvey) {
		return nil
	}
	holders := p.surveyLocked()
	w, trustedAt := s.policy.ForSpare(now, holders, s.cannotDump, p.mayHaveSpareLocked)
	if w != nil {
		if !p.clock.IsDue(trustedAt) {
			return nil
		}
		return w
	}
	if s.policy.IsStalled(now) && !s.cannotDump && !s.isDumping {
		dumpAt, mayHelp := s.policy.DumpAt(holders, s.policy.QuietSince(), p.mayHaveSpareLocked)
		if mayHelp && p.clock.IsDue(dumpAt) {
			p.dumpForEvidenceLocked()
		}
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

func (p *core) surveyLocked() []spare.Holder {
	s := &p.spares
	s.holders = s.holders[:0]
	p.eachHolderLocked(func(t *thread, since time.Duration) {
		s.holders = append(s.holders, spare.Holder{Goroutine: t.goroutine, Parent: t.parent, Since: since})
	})
	if len(s.holders) > 64 { // a large pool is surveyed only now and then
		s.nextSurvey = p.clock.Now() + time.Duration(len(s.holders))*time.Microsecond
	}
	return s.holders
}

// dumpForEvidenceLocked finds the parents of holders that came before the stall, and
// those of waiters' parents.
func (p *core) dumpForEvidenceLocked() {
	s := &p.spares
	s.isDumping = true
	if s.dumpWantedAt == 0 {
		s.dumpWantedAt = clock.Read()
	}
	var all map[int64]stacks.Goroutine
	var wait time.Duration
	after := s.dumpWantedAt
	p.spawnLocked("", func() error { all, wait = stacks.Share(after); return nil }, func(error) {
		s.isDumping = false
		if wait > 0 {
			s.policy.Postpone(p.clock.Now() + wait)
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
		s.policy.Learn(holders, func(id int64) int64 { return all[id].Parent })
		w, _ := s.policy.ForSpare(p.clock.Now(), holders, true, p.mayHaveSpareLocked)
		s.policy.Dumped(p.clock.Now(), w != nil)
	})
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
