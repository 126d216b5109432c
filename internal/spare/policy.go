// Package spare decides when a pool's spares are lent, and to whom. A wrong choice cannot
// break the guarantee, but it can waste a spare on a request that then hangs too. The root
// package's spare.go tells it what happens, and acts on its answers.
package spare

import "time"

const (
	// Pause is how long no primary permit must have come back before spares are lent.
	Pause = 20 * time.Millisecond

	// stallAfter is how long that must last for a stall, unless a waiter has less time.
	// A merely slow program pauses all the time, so whatever costs more than lending an
	// idle connection waits for a stall: dumps, reading stacks, and moving rows.
	stallAfter = time.Second

	// openFor is how long a pause or a stall has its effect. With a pause before each
	// loan, a pool would serve 50 requests a second.
	openFor = time.Second
)

// A Policy knows the candidates for a spare, and whether the pool has paused or stalled.
// It is calm when it is zero.
type Policy[R any] struct {
	Candidates[R]

	openUntil    time.Duration // spares are lent, and waiters register
	stalledUntil time.Duration
	quietSince   time.Duration
	returns      int64
	hasWaiters   bool
}

// Rest says that nobody waits.
func (p *Policy[R]) Rest() { p.hasWaiters = false }

// Look is told that requests wait, and how many primary permits have ever come back. It
// reports whether the policy has opened just now, so that the waiters must register.
//
// One idle holder is enough for a pause, since those that wait for its row lock look busy.
func (p *Policy[R]) Look(now time.Duration, returns int64, hasIdleHolder func() bool) (opened bool) {
	if !p.hasWaiters || returns != p.returns {
		p.hasWaiters = true
		p.returns = returns
		p.quietSince = now
	}
	wasOpen := p.IsOpen(now)
	switch {
	case !p.IsStalled(now) && now >= p.stallAt():
		p.stall(now)
	case !wasOpen && now >= p.quietSince+Pause && hasIdleHolder():
		p.openUntil = now + openFor
	}
	return !wasOpen && p.IsOpen(now)
}

// NextLook returns when to call Look again, if requests still wait.
func (p *Policy[R]) NextLook(now time.Duration) time.Duration {
	switch {
	case p.IsStalled(now):
		return p.stalledUntil
	case p.IsOpen(now):
		return min(p.openUntil, p.stallAt())
	case now < p.quietSince+Pause:
		return p.quietSince + Pause
	}
	return now + Pause // a holder may have become idle by then
}

func (p *Policy[R]) stallAt() time.Duration {
	after := stallAfter
	if hasty := p.byLimit.First(); hasty != nil {
		after = min(after, max(hasty.Limit/2, Pause))
	}
	return p.quietSince + after
}

func (p *Policy[R]) stall(now time.Duration) {
	p.stalledUntil = now + openFor
	p.openUntil = p.stalledUntil
}

// GaveUp is told of a waiter that has left without a permit. That is a stall if no primary
// permit came back during most of its wait. In a pool that is only overloaded, they do.
func (p *Policy[R]) GaveUp(now, waited time.Duration) {
	if p.IsOpen(now) && now-p.quietSince >= max(waited/2, Pause) {
		p.stall(now)
	}
}

// Helped says that rows were moved, or a spare was lent by evidence. That renews a stall.
func (p *Policy[R]) Helped(now time.Duration) {
	if p.IsStalled(now) {
		p.stall(now)
	}
}

// IsOpen reports whether there has lately been a pause or a stall.
func (p *Policy[R]) IsOpen(now time.Duration) bool { return now < p.openUntil }

// IsStalled reports whether there has lately been a stall.
func (p *Policy[R]) IsStalled(now time.Duration) bool { return now < p.stalledUntil }

// StalledUntil returns when the stall ends, or ended.
func (p *Policy[R]) StalledUntil() time.Duration { return p.stalledUntil }

// QuietSince returns when a primary permit last came back, or requests began to wait.
func (p *Policy[R]) QuietSince() time.Duration { return p.quietSince }
