package nestpool

import (
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/spare"
)

// This file gathers the evidence that a holder waits for a waiter: which goroutine started
// which, and who holds in another pool.

// byEvidenceLocked returns who gets the second spare, or nil.
func (s *spares) byEvidenceLocked() *candidate {
	p := s.pool
	if !p.clock.IsDue(s.nextSurvey) {
		return nil
	}
	holders := s.surveyLocked()
	c, trustedAt := s.policy.ForSpare(p.clock.Now(), holders, s.cannotDump, s.mayHaveLocked)
	if c != nil {
		if !p.clock.IsDue(trustedAt) {
			return nil
		}
		return c
	}
	if s.policy.IsStalled(p.clock.Now()) && !s.cannotDump && !s.isDumping {
		dumpAt, mayHelp := s.policy.DumpAt(holders, s.policy.QuietSince(), s.mayHaveLocked)
		if mayHelp && p.clock.IsDue(dumpAt) {
			s.dumpLocked()
		}
	}
	return nil
}

// eachHolderLocked visits all who have a permit, with or without a connection.
func (s *spares) eachHolderLocked(visit func(t *thread, since time.Duration)) {
	for c := range s.pool.lentLocked() {
		visit(&c.thread, c.lentAt)
	}
	for w := range s.pool.admitted.All() {
		visit(&w.thread, w.since)
	}
}

func (s *spares) surveyLocked() []spare.Holder {
	s.holders = s.holders[:0]
	s.eachHolderLocked(func(t *thread, since time.Duration) {
		s.holders = append(s.holders, spare.Holder{Goroutine: t.goroutine, Parent: t.parent, Since: since})
	})
	if len(s.holders) > 64 { // a large pool is surveyed only now and then
		s.nextSurvey = s.pool.clock.Now() + time.Duration(len(s.holders))*time.Microsecond
	}
	return s.holders
}

// dumpLocked finds the parents of holders that came before the stall, and those of waiters' parents.
func (s *spares) dumpLocked() {
	s.isDumping = true
	if s.dumpWantedAt == 0 {
		s.dumpWantedAt = clock.Read()
	}
	after := s.dumpWantedAt
	var all map[int64]goroutine.Entry
	var wait time.Duration
	dump := func() error {
		all, wait = goroutine.Dump(after)
		return nil
	}
	s.pool.tasks.spawnLocked("", dump, func(error) {
		s.isDumping = false
		if wait > 0 {
			s.policy.Postpone(s.pool.clock.Now() + wait)
			return
		}
		s.dumpWantedAt = 0
		s.learnLocked(all, s.pool.clock.TimeOf(after))
	})
}

// learnLocked takes in a dump that began after the given time. It is nil if it was too large.
func (s *spares) learnLocked(all map[int64]goroutine.Entry, after time.Duration) {
	s.cannotDump = all == nil
	s.eachHolderLocked(func(t *thread, since time.Duration) {
		if g, runs := all[t.goroutine]; runs {
			t.parent = g.Parent
		} else if t.parent == 0 && since <= after {
			t.parent = goroutine.NoParent
		}
	})
	now, holders := s.pool.clock.Now(), s.surveyLocked()
	s.policy.Learn(holders, func(id int64) int64 { return all[id].Parent })
	found, _ := s.policy.ForSpare(now, holders, true, s.mayHaveLocked)
	s.policy.Dumped(now, found != nil)
}

// openPools has the latest pools that have not been closed.
var openPools poolList

type poolList struct {
	mu  sync.Mutex
	all []weak.Pointer[core] // never changed in place
}

func (l *poolList) add(p *core) {
	const most = 256
	l.mu.Lock()
	defer l.mu.Unlock()
	others := l.withoutLocked(p)
	l.all = others[max(0, len(others)+1-most):]
	l.all = append(l.all, weak.Make(p))
}

func (l *poolList) remove(p *core) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.all = l.withoutLocked(p)
}

func (l *poolList) withoutLocked(p *core) []weak.Pointer[core] {
	return slices.DeleteFunc(slices.Clone(l.all), func(w weak.Pointer[core]) bool { return w.Value() == nil || w.Value() == p })
}

// holdsElsewhere reports whether the calling goroutine, asking with s, would nest in a pool other than p.
func (l *poolList) holdsElsewhere(p *core, s *scope) bool {
	l.mu.Lock()
	all := l.all
	l.mu.Unlock()
	return slices.ContainsFunc(all, func(w weak.Pointer[core]) bool {
		other := w.Value()
		if other == nil || other == p {
			return false
		}
		var ancestors owner.Ancestors
		ancestors.Add(s.token, other.askerOf(s), other.options.Tracking == ByGoroutine)
		other.mu.Lock()
		defer other.mu.Unlock()
		return other.admission.level(&ancestors) > 0
	})
}
