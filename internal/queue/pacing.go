package queue

import (
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
)

const (
	// keepFor is the longest that a permit is kept, and the shortest loan that is worth it.
	keepFor = time.Millisecond

	// minWaits is how many nested requests must have waited since a permit was kept in vain.
	minWaits = 32
)

// A Pacer keeps a free permit from first requests for a moment, when a holder is about to need
// it. Otherwise two first requests take the two permits that one slow transaction frees, and then
// both sit on theirs and wait for a second. It keeps nothing when it is zero.
type Pacer struct {
	waits int
	kept  []time.Duration // until when, the earliest first
}

// Kept returns how many free permits first requests must leave alone.
func (p *Pacer) Kept() int { return len(p.kept) }

// Waited notes a nested request that found no permit.
func (p *Pacer) Waited() { p.waits = min(p.waits+1, minWaits) }

// Granted notes a nested request that has got a permit.
func (p *Pacer) Granted() {
	if len(p.kept) > 0 {
		p.kept = slices.Delete(p.kept, 0, 1)
	}
}

// Wants reports whether the permit of a nested loan that has lasted so long is worth keeping.
func (p *Pacer) Wants(held time.Duration) bool { return p.waits == minWaits && held >= keepFor }

// Keep keeps one more permit. It returns when to call Expire.
func (p *Pacer) Keep(now time.Duration) time.Duration {
	p.kept = append(p.kept, now+keepFor)
	return p.deadline()
}

// Expire gives up once a permit has been kept in vain. It returns when to call it again.
func (p *Pacer) Expire(now time.Duration) time.Duration {
	if now >= p.deadline() {
		p.waits, p.kept = 0, p.kept[:0]
	}
	return p.deadline()
}

func (p *Pacer) deadline() time.Duration {
	if len(p.kept) == 0 {
		return clock.Forever
	}
	return p.kept[0]
}
