package nestpool

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// A task is what a goroutine of the pool's is doing with a connection. While it
// lasts, nobody else touches the connection's value.
type task uint8

const (
	noTask task = iota
	dialing
	checking
	abandoned // cancelled, but its hook has not returned yet
	closing
)

// startTaskLocked runs a dial or a check. The sweep abandons it if it overruns, so
// that a hook which ignores its context holds up only its own slot.
func (p *engine) startTaskLocked(
	values context.Context, c *conn, t task, name string,
	hook func(context.Context) error,
	doneLocked func(requester *request, abandoned bool, err error),
) {
	// The values are added on the new goroutine, as reading them runs the caller's code.
	life, cancel := context.WithCancel(context.Background())
	if p.clock.isVisitor(readClock()) {
		// Nobody else may cancel it, as they may be outside the bubble.
		c.starter, c.cancelInBubble, cancel = goroutine.ID(), cancel, func() {}
	}
	limit := p.options.PingTimeout
	if t == dialing {
		limit = p.options.DialTimeout
	}
	c.task, c.cancelTask, c.taskDeadline = t, cancel, p.clock.now+limit
	p.wakeByLocked(c.taskDeadline)
	p.spawn(name, func() error {
		return hook(taskContext{life, p.hookContext(values, c.class)})
	}, func(err error) {
		wasAbandoned := c.task == abandoned
		doneLocked(p.endTaskLocked(c), wasAbandoned, err)
	})
}

// A taskContext takes its lifetime from one context and its values from another.
type taskContext struct {
	context.Context
	values context.Context
}

func (c taskContext) Value(key any) any {
	if v := c.Context.Value(key); v != nil {
		return v // the context package's own link to its canceller
	}
	return c.values.Value(key)
}

// endTaskLocked stops counting c as on its way, and returns the request that
// was still waiting on it, if any.
func (p *engine) endTaskLocked(c *conn) *request {
	r := c.requester
	if r != nil {
		c.requester, r.pending = nil, nil
	}
	switch {
	case c.task == dialing && c.slow:
		c.class.slowDials--
	case c.task == dialing:
		c.class.dialing--
	case c.task == checking && r == nil:
		c.class.coming--
	case c.task == abandoned:
		p.leaving -= one(!c.writtenOff)
	}
	c.task, c.cancelTask = noTask, nil
	return r
}

// abandonLocked cancels c's dial or check, and dooms c.
func (p *engine) abandonLocked(c *conn, why Reason) {
	wasChecking := c.task == checking
	p.later = append(p.later, c.cancelTask)
	r := p.endTaskLocked(c)
	c.writeOffAt = max(p.clock.now, c.taskDeadline) + writeOffGrace
	p.wakeByLocked(c.writeOffAt)
	c.task, c.doom, c.taskDeadline = abandoned, why, p.clock.now+leavingGrace
	p.leaving++
	p.announceLocked()
	if r != nil && wasChecking {
		p.seekLocked(r)
	}
}

// pingLocked checks an idle connection, for r if that is not nil.
func (p *engine) pingLocked(c *conn, r *request) {
	c.class.unshelve(c)
	p.checkLocked(c, r, "Ping", p.driver.Ping)
}

// checkLocked runs a hook that c must pass before it is lent again.
func (p *engine) checkLocked(c *conn, r *request, name string, hook func(context.Context, box) error) {
	wasIdle := c.state == InFreePool
	values := context.Background()
	if r != nil {
		values, r.pending, c.requester = r.ctx, c, r
	} else {
		c.class.coming++
	}
	p.startTaskLocked(values, c, checking, name, func(ctx context.Context) error {
		return hook(ctx, c.value)
	}, func(r *request, _ bool, err error) {
		if !c.visited {
			c.checkedAt, c.suspect = p.clock.now, c.suspect && !wasIdle
		}
		c.visited = false
		if err != nil && c.doom == "" {
			c.doom = ReasonCheckFailed
		}
		if r != nil && c.doom == "" && !isDone(r.done) {
			p.serveRequestLocked(r, c)
			return
		}
		p.shelveLocked(c)
		if r != nil {
			p.seekLocked(r)
		}
	})
}

// checkOverranLocked checks all of the class's stale connections side by side.
// If the network swallowed one it may have swallowed all, and trying them in
// turn would cost a caller one PingTimeout each.
func (p *engine) checkOverranLocked(c *conn) {
	for i := len(c.class.idle) - 1; i >= 0; i-- {
		if other := c.class.idle[i]; p.isStaleLocked(other) {
			p.pingLocked(other, nil)
		}
	}
	p.abandonLocked(c, ReasonCheckFailed)
}

var errGoexit = errors.New("the hook called runtime.Goexit")

// spawn calls a driver hook on a new goroutine, and then doneLocked with its
// error. Nobody could recover a panic there, so it becomes the error, and is logged.
func (p *engine) spawn(name string, hook func() error, doneLocked func(error)) {
	p.running++
	go func() {
		defer p.exit()
		err := errGoexit
		defer func() {
			if v := recover(); v != nil {
				err = fmt.Errorf("panic in Driver.%s: %v", name, v)
				p.logger().Error("nestpool: "+err.Error(), "stack", string(debug.Stack()))
			}
			p.change(func() { doneLocked(err) })
		}()
		err = hook()
	}()
}

// exit comes after a goroutine's callbacks, so that none runs after Close.
func (p *engine) exit() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.running--
	p.announceLocked()
}
