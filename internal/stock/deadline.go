package stock

import (
	"cmp"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/list"
)

// Deadline returns when Sweep must next be called, or clock.Forever. Of the calls
// that cause no event, none brings it closer than the shortest timeout for idle
// connections, or the time given to Remind.
func (s *Stock) Deadline() time.Duration {
	at := clock.Forever
	if c := s.firstDue(); c != nil {
		at = time.Duration(c.deadline.Key())
	}
	if k := s.retries.First(); k != nil {
		at = min(at, time.Duration(k.retry.Key()))
	}
	if s.sparesAt > s.now && s.config.MinIdle+s.config.KeepOpen > 0 {
		at = min(at, s.sparesAt)
	}
	return at
}

// Remind asks for a Held event, if c's loan lasts until then.
func (s *Stock) Remind(c *Slot, at time.Duration) {
	c.remindAt = max(at, 1)
	s.schedule(c)
}

// SetTimeouts also applies to the connections that are open. Zero changes nothing.
func (s *Stock) SetTimeouts(age, unused time.Duration) {
	s.config.AgeTimeout, s.config.UnusedTimeout = cmp.Or(age, s.config.AgeTimeout), cmp.Or(unused, s.config.UnusedTimeout)
	for c := range s.slots.All() {
		c.isScheduled = false
		s.setExpiry(c)
		if c.phase == shelved {
			c.aside.Remove()
			s.schedule(c)
		}
	}
}

// ShortestTimeout returns the least of those for idle connections.
func (s *Stock) ShortestTimeout() time.Duration {
	return min(s.config.AgeTimeout, s.config.UnusedTimeout, s.config.StaleTimeout, s.config.KeepAlive)
}

func (s *Stock) setExpiry(c *Slot) {
	age, jitter := s.config.AgeTimeout, s.config.AgeJitter
	if jitter == 0 || jitter >= age {
		jitter = age / 10
	}
	c.expiresAt = clock.Forever
	if age != clock.Forever {
		c.expiresAt = c.born + age - time.Duration(c.jitter*float64(max(jitter, 0)))
	}
}

// Sweep enforces the deadlines that have passed. It visits nothing else.
func (s *Stock) Sweep() {
	for k := s.retries.First(); k != nil && time.Duration(k.retry.Key()) <= s.now; k = s.retries.First() {
		s.retries.Remove(&k.retry)
		s.touch(k)
	}
	var due []*Slot
	for c := s.firstDue(); c != nil && time.Duration(c.deadline.Key()) <= s.now; c = s.firstDue() {
		s.deadlines.Remove(&c.deadline)
		c.isScheduled = false
		if c.phase == shelved && s.now >= c.expiresAt {
			s.destroy(c, Aged) // before the unused, so that Min counts those that stay
		} else {
			due = append(due, c)
		}
	}
	for _, c := range due {
		if s.now >= s.dueAt(c) { // an earlier one may have changed it
			s.expire(c)
		}
		s.schedule(c)
	}
}

func (s *Stock) expire(c *Slot) {
	switch c.phase {
	case shelved:
		s.expireIdle(c)
	case lent:
		c.remindAt = 0
		s.tell(Event{Kind: Held, Slot: c})
	case dialing:
		s.dialOverran(c)
	case checking:
		s.checkOverran(c)
	default:
		s.endGrace(c)
		if s.now >= c.limitAt {
			s.writeOff(c)
		}
	}
}

func (s *Stock) expireIdle(c *Slot) {
	if s.now >= s.unusedAt(c) {
		keeper := s.keeperOf(c.class)
		if keeper == nil {
			s.destroy(c, Unused)
			return
		}
		keeper.PushBack(&c.aside, c)
	}
	if s.now >= c.checkedAt+s.config.KeepAlive {
		s.unshelve(c)
		s.check(c, nil, Ping)
	}
}

// keeperOf returns the list for an unused connection of k's that a minimum keeps, or nil.
func (s *Stock) keeperOf(k *class) *list.List[*Slot] {
	switch {
	case k.open <= k.min || k == &s.base && k.idle <= s.config.MinIdle:
		return &k.kept
	case s.open() <= max(s.config.Min, s.config.KeepOpen):
		return &s.kept
	}
	return nil
}

// reviewKept follows each connection that k gains. One that was kept may then go.
func (s *Stock) reviewKept(k *class) {
	for _, kept := range [...]*list.List[*Slot]{&k.kept, &s.kept} {
		for c := kept.First(); c != nil; c = kept.First() {
			keeper := s.keeperOf(c.class)
			if keeper == kept {
				break
			}
			c.aside.Remove()
			if keeper == nil {
				s.schedule(c)
				break
			}
			keeper.PushBack(&c.aside, c)
		}
	}
}

func (s *Stock) unusedAt(c *Slot) time.Duration {
	switch {
	case c.aside.IsListed():
		return clock.Forever
	case c.class.unused != 0:
		return c.idleSince + c.class.unused
	}
	return c.idleSince + s.config.UnusedTimeout
}

func (s *Stock) dueAt(c *Slot) time.Duration {
	switch {
	case c.phase == shelved:
		return min(c.expiresAt, s.unusedAt(c), c.checkedAt+s.config.KeepAlive)
	case c.phase == lent:
		return cmp.Or(c.remindAt, clock.Forever)
	case c.phase == loose || c.writtenOff || c.phase == dialing && c.overran || c.phase != dialing && c.aside.IsListed():
		return clock.Forever
	}
	return min(c.limitAt, cmp.Or(c.graceAt, clock.Forever))
}

// schedule must follow each change that may bring c's deadline closer.
func (s *Stock) schedule(c *Slot) {
	if at := s.dueAt(c); at < clock.Forever && (int64(at) < c.deadline.Key() || !c.deadline.IsListed()) {
		s.deadlines.Set(&c.deadline, c, int64(at))
	}
}

// firstDue returns the slot with the next deadline, which is then its key.
func (s *Stock) firstDue() *Slot {
	for c := s.deadlines.First(); c != nil; c = s.deadlines.First() {
		at := s.dueAt(c)
		if int64(at) == c.deadline.Key() {
			return c
		}
		c.isScheduled = false
		if at < clock.Forever {
			s.deadlines.Set(&c.deadline, c, int64(at))
		} else {
			s.deadlines.Remove(&c.deadline)
		}
	}
	return nil
}
