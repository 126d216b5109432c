// Package rescue decides when a pool's spares are lent, and to whom. A wrong choice
// cannot break the guarantee, but it can waste a spare on a request that then hangs too.
package rescue

import "time"

const (
	// Quiet is how long no primary permit must have come back, for a stall.
	Quiet = 20 * time.Millisecond

	// busyQuiet replaces it while every holder is at work.
	busyQuiet = time.Second

	// openFor is how long spares are lent at once. With a stall for each loan, a pool
	// would serve 50 requests a second.
	openFor = time.Second
)

// A Window is the time after a stall in which spares are lent. It is shut when it is zero.
type Window struct {
	until      time.Duration
	quietSince time.Duration
	returns    int64
	hasWaiters bool
}

// Rest says that nobody waits.
func (w *Window) Rest() { w.hasWaiters = false }

// Look is told that requests wait, and how many primary permits have ever come back. It
// returns whether it has opened the window just now, and when to look again.
//
// One idle holder is enough, since those queued on a stuck holder's row lock look busy.
func (w *Window) Look(now time.Duration, returns int64, hasIdleHolder func() bool) (opened bool, next time.Duration) {
	if !w.hasWaiters || returns != w.returns {
		w.hasWaiters, w.returns, w.quietSince = true, returns, now
	}
	switch quiet := now - w.quietSince; {
	case now < w.until:
		return false, w.until
	case quiet < Quiet:
		return false, w.quietSince + Quiet
	case quiet < busyQuiet && !hasIdleHolder():
		return false, now + Quiet
	}
	w.until = now + openFor
	return true, w.until
}

// Until returns when the window shuts, or shut.
func (w *Window) Until() time.Duration { return w.until }

// QuietSince returns when a primary permit last came back, or requests began to wait.
func (w *Window) QuietSince() time.Duration { return w.quietSince }
