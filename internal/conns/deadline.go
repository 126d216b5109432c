package conns

import (
	"cmp"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/list"
)

// Deadlines enforces the time limits of idle connections and of tasks.
type Deadlines struct {
	set *Set

	// byTime is lazy: a node stays while its slot is lent, with a key that is too low, and is
	// put right when it comes up. So a loan pays for none.
	byTime heap.Heap[*Slot]
	kept   list.List[*Slot] // unused for too long, but within the pool's minimum
}

// Next returns when Sweep must next be called, or clock.Forever. Of the calls
// that cause no event, none brings it closer than the shortest timeout for idle
// connections, or the time given to Remind.
func (d *Deadlines) Next() time.Duration {
	s := d.set
	at := clock.Forever
	if c := d.firstDue(); c != nil {
		at = time.Duration(c.deadline.Key())
	}
	if k := s.Dialer.retries.First(); k != nil {
		at = min(at, time.Duration(k.retry.Key()))
	}
	if s.Dialer.prefillAt > s.now && s.config.MinIdle+s.config.KeepOpen > 0 {
		at = min(at, s.Dialer.prefillAt)
	}
	return at
}

// Remind asks for a Held event, if c's loan lasts until then.
func (d *Deadlines) Remind(c *Slot, at time.Duration) {
	c.remindAt = max(at, 1)
	d.schedule(c)
}

// SetTimeouts also applies to the connections that are open. Zero changes nothing.
func (d *Deadlines) SetTimeouts(age, unused time.Duration) {
	s := d.set
	s.config.AgeTimeout, s.config.UnusedTimeout = cmp.Or(age, s.config.AgeTimeout), cmp.Or(unused, s.config.UnusedTimeout)
	for c := range s.slots.All() {
		c.isScheduled = false
		d.setExpiry(c)
		if c.phase == resting {
			c.aside.Remove()
			d.schedule(c)
		}
	}
}

// ShortestTimeout returns the least of those for idle connections.
func (d *Deadlines) ShortestTimeout() time.Duration {
	s := d.set
	return min(s.config.AgeTimeout, s.config.UnusedTimeout, s.config.StaleTimeout, s.config.KeepAlive)
}

func (d *Deadlines) setExpiry(c *Slot) {
	age, jitter := d.set.config.AgeTimeout, d.set.config.AgeJitter
	if jitter == 0 || jitter >= age {
		jitter = age / 10
	}
	c.expiresAt = clock.Forever
	if age != clock.Forever {
		c.expiresAt = c.born + age - time.Duration(c.jitter*float64(max(jitter, 0)))
	}
}

// Sweep enforces the deadlines that have passed. It visits nothing else.
func (d *Deadlines) Sweep() {
	s := d.set
	for k := s.Dialer.retries.First(); k != nil && time.Duration(k.retry.Key()) <= s.now; k = s.Dialer.retries.First() {
		s.Dialer.retries.Remove(&k.retry)
		s.touch(k)
	}
	var due []*Slot
	for c := d.firstDue(); c != nil && time.Duration(c.deadline.Key()) <= s.now; c = d.firstDue() {
		d.byTime.Remove(&c.deadline)
		c.isScheduled = false
		if c.phase == resting && s.now >= c.expiresAt {
			s.destroy(c, Aged) // before the unused, so that Min counts those that stay
		} else {
			due = append(due, c)
		}
	}
	for _, c := range due {
		if s.now >= d.dueAt(c) { // an earlier one may have changed it
			d.expire(c)
		}
		d.schedule(c)
	}
}

func (d *Deadlines) expire(c *Slot) {
	s := d.set
	switch c.phase {
	case resting:
		d.expireIdle(c)
	case lent:
		c.remindAt = 0
		s.tell(Event{Kind: Held, Slot: c})
	case dialing:
		s.Dialer.dialOverran(c)
	case checking:
		s.checkOverran(c)
	default:
		s.endGrace(c)
		if s.now >= c.limitAt {
			s.writeOff(c)
		}
	}
}

func (d *Deadlines) expireIdle(c *Slot) {
	s := d.set
	if s.now >= d.unusedAt(c) {
		keeper := d.keeperOf(c.class)
		if keeper == nil {
			s.destroy(c, Unused)
			return
		}
		keeper.PushBack(&c.aside, c)
	}
	if s.now >= c.checkedAt+s.config.KeepAlive {
		s.idle.remove(c)
		s.check(c, nil, Ping)
	}
}

// keeperOf returns the list for an unused connection of k's that a minimum keeps, or nil.
func (d *Deadlines) keeperOf(k *class) *list.List[*Slot] {
	s := d.set
	switch {
	case k.open <= k.min || k == &s.base && k.idle <= s.config.MinIdle:
		return &k.kept
	case s.open() <= max(s.config.Min, s.config.KeepOpen):
		return &d.kept
	}
	return nil
}

// reviewKept follows each connection that k gains. One that was kept may then go.
func (d *Deadlines) reviewKept(k *class) {
	for _, kept := range [...]*list.List[*Slot]{&k.kept, &d.kept} {
		for c := kept.First(); c != nil; c = kept.First() {
			keeper := d.keeperOf(c.class)
			if keeper == kept {
				break
			}
			c.aside.Remove()
			if keeper == nil {
				d.schedule(c)
				break
			}
			keeper.PushBack(&c.aside, c)
		}
	}
}

func (d *Deadlines) unusedAt(c *Slot) time.Duration {
	switch {
	case c.aside.IsListed():
		return clock.Forever
	case c.class.unused != 0:
		return c.idleSince + c.class.unused
	}
	return c.idleSince + d.set.config.UnusedTimeout
}

func (d *Deadlines) dueAt(c *Slot) time.Duration {
	switch {
	case c.phase == resting:
		return min(c.expiresAt, d.unusedAt(c), c.checkedAt+d.set.config.KeepAlive)
	case c.phase == lent:
		return cmp.Or(c.remindAt, clock.Forever)
	case c.phase == loose || c.writtenOff || c.phase == dialing && c.overran || c.phase != dialing && c.aside.IsListed():
		return clock.Forever
	}
	return min(c.limitAt, cmp.Or(c.graceAt, clock.Forever))
}

// schedule must follow each change that may bring c's deadline closer.
func (d *Deadlines) schedule(c *Slot) {
	if at := d.dueAt(c); at < clock.Forever && (int64(at) < c.deadline.Key() || !c.deadline.IsListed()) {
		d.byTime.Set(&c.deadline, c, int64(at))
	}
}

// firstDue returns the slot with the next deadline, which is then its key.
func (d *Deadlines) firstDue() *Slot {
	for c := d.byTime.First(); c != nil; c = d.byTime.First() {
		at := d.dueAt(c)
		if int64(at) == c.deadline.Key() {
			return c
		}
		c.isScheduled = false
		if at < clock.Forever {
			d.byTime.Set(&c.deadline, c, int64(at))
		} else {
			d.byTime.Remove(&c.deadline)
		}
	}
	return nil
}
