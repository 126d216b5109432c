package broker

import (
	"sync/atomic"
	"time"
)

// A pace decides whether a released session is kept, by how a level's requests have
// followed each other. It outlasts the loans.
type pace struct {
	pausedAt atomic.Int64
	isHot    atomic.Bool  // a hand-over after each request would cost more than its work
	inVain   atomic.Int64 // releases in a row after which the session was not used again
}

const (
	hotPause = 200 * time.Microsecond

	// After so many recalls in a row, a client gives sessions back unasked, which saves
	// waking it. Now and then it keeps one, to learn whether the crowd has gone.
	giveUpAfter, keepEvery = 3, 16
)

func (p *pace) paused(at time.Duration) { p.pausedAt.Store(int64(at)) }

func (p *pace) resumed(at time.Duration) {
	p.isHot.Store(at-time.Duration(p.pausedAt.Load()) < hotPause)
}

func (p *pace) usedAgain()  { p.inVain.Store(0) }
func (p *pace) keptInVain() { p.inVain.Add(1) }

func (p *pace) keeps(isWanted, isInSlice bool) bool {
	switch {
	case p.isHot.Load():
		return isInSlice || !isWanted
	case isWanted:
		return false
	}
	return p.inVain.Load() < giveUpAfter || p.inVain.Add(1)%keepEvery == 0
}
