package conns

// This file begins and ends loans.

// Take lends an idle connection that needs no check, or returns nil.
func (s *Set) Take(key Key, w *Want) *Slot {
	k := s.find(key)
	if k == nil {
		return nil
	}
	c := s.idle.pick(k, w)
	if c == nil || !s.isReady(c) {
		return nil
	}
	s.idle.remove(c)
	s.lend(c)
	return c
}

func (s *Set) isReady(c *Slot) bool { return !s.isStale(c) && s.now < c.expiresAt }

// TakeAsItIs lends the most recently used idle connection, or returns nil.
func (s *Set) TakeAsItIs(key Key) (c *Slot) {
	if k := s.find(key); k != nil && k.idle > 0 {
		c = newer(newer(k.top, k.tagged.top()), newer(k.plain.top(), k.fresh.top()))
		s.idle.remove(c)
		s.lend(c)
	}
	return c
}

func (s *Set) lend(c *Slot) {
	c.phase, c.remindAt, c.class.lentAt = lent, 0, s.now
	s.move(c, InUse, Acquired)
}

// putIdle is for a connection that nobody has a use for.
func (s *Set) putIdle(c *Slot) {
	s.config.rest(c)
	s.idle.add(c)
	if !c.isScheduled {
		s.Deadlines.schedule(c)
		c.isScheduled = true
	}
	if c.class.kept.Len() > 0 {
		s.Deadlines.reviewKept(c.class)
	}
}

// Return ends owner's loan of c. Any reason but Released destroys it.
func (s *Set) Return(c *Slot, owner int64, why Reason) {
	c.uses++
	c.lastOwner, c.checkedAt, c.phase = owner, s.now, loose
	if !c.isNeedless {
		c.idleSince = s.now
	}
	switch {
	case why != Released:
		s.destroy(c, why)
	case c.doom != 0:
		s.destroy(c, c.doom)
	case s.now >= c.expiresAt:
		s.destroy(c, Aged)
	case c.uses == s.config.MaxUses:
		s.destroy(c, WornOut)
	case s.isOverCap():
		s.destroy(c, Shrunk)
	case s.config.HasAfterRelease:
		s.check(c, nil, AfterRelease)
	default:
		s.idle.rerank(c)
		s.offer(c)
	}
}

// PutBack ends a loan of c that nobody has used, and so leaves no trace.
func (s *Set) PutBack(c *Slot) {
	c.phase = loose
	s.offer(c)
}

// Hijack frees the slot of a lent connection, which its holder keeps.
func (s *Set) Hijack(c *Slot) {
	c.phase = loose
	s.move(c, Absent, Hijacked)
	s.vacate(c)
}

// Reclaim takes c from its holder. It is aborted if that can be done, and else closed.
func (s *Set) Reclaim(c *Slot) {
	if !s.config.HasAbort {
		s.destroy(c, Reclaimed)
		return
	}
	s.move(c, Absent, Reclaimed)
	s.leave(c, Abort)
}

// HasIdle reports whether TakeAsItIs has something to lend.
func (s *Set) HasIdle(key Key) bool {
	k := s.find(key)
	return k != nil && k.idle > 0
}
