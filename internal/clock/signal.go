package clock

import (
	"sync/atomic"
	"time"
)

// A Signal wakes one goroutine. Only one call of Wake may be on its way at a time.
//
// A caller in a synctest bubble that the clock is not in must share no channel with the outside,
// so it polls instead.
type Signal struct {
	woken    chan struct{}
	isSet    atomic.Bool // in place of that, if isPolled
	isPolled bool
	isEarly  bool
}

// Reset prepares s for the goroutine that has read c last.
func (s *Signal) Reset(c *Clock) {
	s.isPolled = c.IsCallerInBubble()
	s.isEarly = false
	if !s.isPolled && (s.woken == nil || c.bubbleBorn) { // an old channel may be another bubble's
		s.woken = make(chan struct{}, 1)
	}
}

// SetEarly says whether the next Wake comes before the end of the wait.
func (s *Signal) SetEarly(isEarly bool) { s.isEarly = isEarly }

// IsEarly is for the goroutine that has been woken.
func (s *Signal) IsEarly() bool { return s.isEarly }

// IsPolled reports whether s was reset in a bubble that its clock is not in.
func (s *Signal) IsPolled() bool { return s.isPolled }

// Wake does not block.
func (s *Signal) Wake() {
	if s.isPolled {
		s.isSet.Store(true)
	} else {
		s.woken <- struct{}{}
	}
}

// Wait blocks until Wake, or reports false once done is closed. done may be nil. If it has
// to poll, it calls poll, which should take a moment.
func (s *Signal) Wait(done <-chan struct{}, poll func()) (woken bool) {
	switch {
	case s.isPolled:
		for !s.isSet.Swap(false) {
			if IsClosed(done) {
				return false
			}
			poll()
		}
	case done == nil:
		<-s.woken
	default:
		select {
		case <-s.woken:
		case <-done:
			return false
		}
	}
	return true
}

// PollInterval is how long a poll should take.
const PollInterval = time.Millisecond

// IsClosed does not block. It is false for a nil channel.
func IsClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
