package nestsql

import (
	"context"
	"sync"
	"time"
)

// A lazyDeadline is [context.WithDeadline], put off until the context is first used. pgx's
// ResetSession runs on every loan and seldom uses it, and the timer costs more than the loan.
type lazyDeadline struct {
	parent context.Context
	by     time.Time

	mu     sync.Mutex
	armed  context.Context
	cancel context.CancelFunc
	isOver bool
}

func (d *lazyDeadline) Deadline() (time.Time, bool) { return d.arm().Deadline() }
func (d *lazyDeadline) Done() <-chan struct{}       { return d.arm().Done() }
func (d *lazyDeadline) Err() error                  { return d.arm().Err() }

// Value sets no timer, since a tracing wrapper looks for its span in every reset.
func (d *lazyDeadline) Value(key any) any {
	d.mu.Lock()
	values := d.parent
	if d.armed != nil {
		values = d.armed
	}
	d.mu.Unlock()
	return values.Value(key)
}

func (d *lazyDeadline) arm() context.Context {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.armed == nil {
		d.armed, d.cancel = context.WithDeadline(d.parent, d.by)
		if d.isOver {
			d.cancel()
		}
	}
	return d.armed
}

func (d *lazyDeadline) end() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.isOver = true
	if d.armed != nil {
		d.cancel()
	}
}
