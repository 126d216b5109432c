package nestpool

import (
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
)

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

// observe passes event to one of Options' hooks. A panic there is logged, since
// it would otherwise strand a connection that is on its way to a caller.
func observe[E any](p *engine, hook func(E), event E) {
	defer func() {
		if v := recover(); v != nil {
			p.logger().Error(fmt.Sprintf("nestpool: panic in a hook of Options: %v", v), "stack", string(debug.Stack()))
		}
	}()
	hook(event)
}

func observeLocked[E any](p *engine, hook func(E), event E) {
	p.later = append(p.later, func() { observe(p, hook, event) })
}

func (p *engine) acquireObserved(c *claim) (loan, error) {
	start := time.Now()
	l, err := p.acquireOwn(c)
	if c.mode == adapter.IfIdle && errors.Is(err, ErrNoneFree) {
		return l, err
	}
	event := AcquireEvent{Class: c.scope.class, Level: c.level, Waited: time.Since(start), Err: err}
	l.locked(func() { event.Level = int(l.conn.seat.level) })
	observe(p, p.options.OnAcquire, event)
	return l, err
}
