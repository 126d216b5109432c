package nestpool

import (
	"time"

	"github.com/nestpool/nestpool/internal/conns"
)

// This file tells OnAcquire, OnRelease, OnTransition and the Timers.

// An AcquireEvent is the outcome of one request for a connection. Further
// handles on a unit's connection cause none.
type AcquireEvent struct {
	Class  string
	Level  int
	Waited time.Duration
	Err    error
}

// A ReleaseEvent is the end of one loan, however it came about.
type ReleaseEvent struct {
	Class string
	Level int
	Held  time.Duration
}

// Timers are told how long things took. Each is optional. They run on the goroutine that did the
// work, with no lock held and no time limit, so they must not block.
type Timers struct {
	Dial func(time.Duration) // for each connection that was opened
	Hold func(time.Duration) // for each loan that has ended; setting it makes hold times exact
}

// tellTime must be called without the lock. timer may be nil.
func (p *core) tellTime(timer func(time.Duration), took time.Duration) {
	if timer != nil && took >= 0 {
		p.callbacks.Guard(func() { timer(took) })
	}
}

// untimed stands for the hold time of a loan that is not reported.
const untimed time.Duration = -1

func (p *core) tellMoveLocked(c *conns.Slot, from, to State, why Reason) {
	hook := p.options.OnTransition
	if hook == nil {
		return
	}
	p.counters.transitions++
	event := Transition{Seq: p.counters.transitions, Conn: c.ID(), Class: c.Class().Name, From: from, To: to, Reason: why}
	if from == DoesNotExist {
		event.DialTime = c.DialTime()
	}
	p.afterUnlock.tell(func() { hook(event) })
}

// tellReleaseLocked is for a loan that is about to end.
func (p *core) tellReleaseLocked(c *conn, held time.Duration) {
	event := ReleaseEvent{Class: c.Class().Name, Level: int(c.grant.Level), Held: held}
	p.afterUnlock.tell(func() { p.options.OnRelease(event) })
}

// tellAcquire calls OnAcquire on the requester's goroutine. l is the zero loan after an error.
func (p *core) tellAcquire(r *request, l loan, err error, waited time.Duration) {
	event := AcquireEvent{Class: r.scope.class, Level: r.level, Waited: waited, Err: err}
	l.locked(func() { event.Level = int(l.conn.grant.Level) })
	if l.pin() == nil {
		defer l.endWork()
	}
	stranded := l // by runtime.Goexit
	defer func() { stranded.end(conns.Released) }()
	p.callbacks.Guard(func() { p.options.OnAcquire(event) })
	stranded = loan{}
}
