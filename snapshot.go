package nestpool

import (
	"cmp"
	"slices"
	"time"
)

// A Snapshot is a pool's state at one moment.
type Snapshot struct {
	Stats         Stats
	Holders       []Holder  // the longest first
	Waiters       []Waiter  // the longest first, and at most 100
	Nestings      []Nesting // the commonest first; only with TrackCallers
	LastDialError string    // of a class whose last dial failed, or ""
}

// A Holder is one loan.
type Holder struct {
	Conn       int64 // as in Transition
	Class, Tag string
	Level      int
	Held       time.Duration
	Working    bool   // between StartWork and EndWork
	Site       string // "file:line" of the acquire; only with TrackCallers
}

// A Waiter is a request that has no connection yet.
type Waiter struct {
	Class    string
	Level    int
	Waited   time.Duration
	Admitted bool   // it has a permit, and waits for a dial or a check
	Site     string // only with TrackCallers
}

// A Nesting counts the requests made at Inner while their owner, or an ancestor,
// held a connection taken at Outer. A pool keeps the first 1,000 such pairs.
type Nesting struct {
	Outer, Inner string
	Count        int64
}

const (
	maxListedWaiters = 100
	maxSites         = 1000
)

func (p *engine) snapshot() Snapshot {
	p.lock()
	defer p.unlock()
	s := Snapshot{Stats: p.statsLocked(), Holders: p.holdersLocked(everyConn)}
	// Neither list is scanned beyond what may be shown.
	for _, waiting := range []*list[*request]{&p.admitted, &p.queued} {
		for n, shown := waiting.head, 0; n != nil && shown < maxListedWaiters; n, shown = n.next, shown+1 {
			r := n.item
			s.Waiters = append(s.Waiters, Waiter{r.class.name, r.level(), p.clock.now - r.since, r.party == nil, r.site})
		}
	}
	slices.SortStableFunc(s.Waiters, func(a, b Waiter) int { return cmp.Compare(b.Waited, a.Waited) })
	s.Waiters = s.Waiters[:min(len(s.Waiters), maxListedWaiters)]
	for sites, count := range p.nestings {
		s.Nestings = append(s.Nestings, Nesting{sites[0], sites[1], count})
	}
	slices.SortFunc(s.Nestings, func(a, b Nesting) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Outer, b.Outer), cmp.Compare(a.Inner, b.Inner))
	})
	if tail := p.failing.tail; tail != nil {
		s.LastDialError = tail.item.failure.text
	}
	return s
}

func (p *engine) holdersLocked(chosen func(*conn) bool) []Holder {
	var holders []Holder
	for _, c := range p.conns {
		if c.isLent() && chosen(c) {
			working := c.lease.Load()&workMask > 0
			holders = append(holders, Holder{c.id, c.class.name, c.tag, int(c.seat.level), p.clock.now - c.lentAt, working, c.site})
		}
	}
	slices.SortFunc(holders, func(a, b Holder) int {
		return cmp.Or(cmp.Compare(b.Held, a.Held), cmp.Compare(a.Level, b.Level), cmp.Compare(a.Conn, b.Conn))
	})
	return holders
}

// heldByLocked lists what the owners in lineage hold.
func (p *engine) heldByLocked(lineage []*owner) []Holder {
	return p.holdersLocked(func(c *conn) bool { return slices.Contains(lineage, c.seat.owner) })
}

// maxReported bounds the holders in an error or a warning.
const maxReported = 5

// longest picks the first holder at each call site, so that one busy line cannot
// crowd out the guilty one. Without sites it picks the first few.
func longest(holders []Holder) []Holder {
	var picked []Holder
	for _, h := range holders {
		isNew := h.Site == "" || !slices.ContainsFunc(picked, func(seen Holder) bool { return seen.Site == h.Site })
		if isNew && len(picked) < maxReported {
			picked = append(picked, h)
		}
	}
	return picked
}

// A holderCache lets a crowd of requests that time out together share one survey.
type holderCache struct {
	holders  []Holder
	acquires int64
	inUse    int
	at       time.Duration
}

func (p *engine) longestHoldersLocked() []Holder {
	c := &p.surveyed
	if c.acquires != p.tally.acquires || c.inUse != p.inState[InUse] || p.clock.now-c.at >= p.clock.tick || c.holders == nil {
		*c = holderCache{longest(p.holdersLocked(everyConn)), p.tally.acquires, p.inState[InUse], p.clock.now}
	}
	return slices.Clone(c.holders)
}

func (p *engine) countNestingLocked(lineage []*owner, inner string) {
	var outer *conn
	for _, c := range p.conns {
		if c.isLent() && slices.Contains(lineage, c.seat.owner) && (outer == nil || c.seat.level > outer.seat.level) {
			outer = c
		}
	}
	if outer == nil {
		return // the owner has a permit, but no connection yet
	}
	if sites := [2]string{outer.site, inner}; len(p.nestings) < maxSites || p.nestings[sites] > 0 {
		p.nestings[sites]++
	}
}
