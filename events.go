package nestpool

import (
	"time"

	"github.com/nestpool/nestpool/internal/conns"
)

// This file tells OnAcquire, OnRelease and OnTransition.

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
