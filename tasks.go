package nestpool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/goroutine"
)

// tasks are the pool's own goroutines, and those who wait for them. The pool's lock guards them.
type tasks struct {
	pool      *core
	running   int
	listeners int
	changed   chan struct{} // nil if nobody listens
}

// A task is the handle on a connection's dial or check.
type task struct {
	stop         context.CancelFunc
	bubbleCaller int64 // the goroutine that started it in a synctest bubble, from outside which nobody may stop it
}

func (t task) cancel() {
	if t.bubbleCaller == 0 || t.bubbleCaller == goroutine.ID() {
		t.stop()
	}
}

// startLocked runs one of the driver's hooks. The pool gives up
// on one that overruns, so it holds up only its own slot.
func (t *tasks) startLocked(values context.Context, c *conn, kind conns.Task) {
	p, d := t.pool, &t.pool.driver
	left := func(error) {
		p.conns.Left(&c.Slot)
		if kind == conns.Abort {
			t.closeAbortedLocked(c)
		}
	}
	switch kind {
	case conns.Dial:
		t.dialLocked(values, c)
	case conns.Ping:
		t.checkLocked(values, c, "Ping", d.Ping)
	case conns.AfterRelease:
		t.checkLocked(values, c, "AfterRelease", d.AfterRelease)
	case conns.Visit:
		t.checkLocked(values, c, "Ping", c.visit)
	case conns.Close:
		t.spawnLocked("Close", c.close, left)
	case conns.Abort:
		t.spawnLocked("Abort", c.abort, left)
	}
}

func (t *tasks) dialLocked(values context.Context, c *conn) {
	p := t.pool
	d, ctx := &p.driver, c.beginTask(values)
	var value box
	result := conns.DialResult{Text: "Driver.Connect did not return"}
	t.spawnLocked("Connect", func() (err error) {
		began := clock.Read()
		value, err = d.Connect(c.withWire(ctx()))
		if err != nil {
			result.Text, result.IsFull = err.Error(), d.IsFull != nil && d.IsFull(err)
			result.IsOwn = d.Patient && !result.IsFull && !adapter.IsOutage(err)
			return err
		}
		p.tellTime(p.options.Timers.Dial, time.Duration(clock.Read()-began))
		return nil
	}, func(err error) {
		c.value = value
		result.Err = err
		result.Latest = p.counters.lastWaiter
		result.IsSlow = p.clock.Now()-c.Born() > p.options.AcquireTimeout/2
		p.conns.Dialled(&c.Slot, result)
		p.clock.Tick() // it may have kept waits from running out
	})
}

func (t *tasks) checkLocked(values context.Context, c *conn, name string, hook func(context.Context, box) error) {
	ctx := c.beginTask(values)
	t.spawnLocked(name, func() error {
		if err := c.wire.Claim(); err != nil {
			return err
		}
		return hook(ctx(), c.value)
	}, func(err error) {
		if isRecall(err) {
			c.Doom(conns.Evicted)
		}
		t.pool.conns.Checked(&c.Slot, err == nil)
	})
}

// withWire lets a broker's client tell the pool which of its loans a dial has led to. A nil
// wire hides that of another pool, whose connect hook uses this one.
func (c *conn) withWire(ctx context.Context) context.Context {
	return context.WithValue(ctx, adapter.SessionKey{}, c.wire)
}

func (c *conn) giveUpDial() (did bool) {
	c.pool.change(func() { did = c.pool.conns.Dialer.GiveUp(&c.Slot) })
	return did
}

func isRecall(err error) bool {
	return err == adapter.ErrRecalled //nolint:errorlint // wrapped, it is a hook's own failure
}

// beginTask returns the maker of the task's context. That must be called outside the
// lock, as reading values runs the caller's code.
func (c *conn) beginTask(values context.Context) func() context.Context {
	life, stop := context.WithCancel(context.Background())
	c.task = task{stop: stop}
	if c.pool.clock.IsOtherBubble(clock.Read()) {
		c.task.bubbleCaller = goroutine.ID()
	}
	return func() context.Context { return taskContext{life, c.hookContext(values)} }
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

// hookContext is for work on a connection that outlives the request behind it, if any.
// It keeps that request's values, and drops its deadline, owner and unit of work.
func (c *conn) hookContext(values context.Context) context.Context {
	if values == nil {
		values = context.Background()
	}
	return &scopedContext{context.WithoutCancel(values), scope{
		ownerless: true,
		want:      want{class: c.Class().Name},
		route:     c.Class().Route,
		hookOf:    append(slices.Clip(scopeOf(values).hookOf), c.pool),
	}}
}

func (c *conn) close() error {
	ctx, cancel := context.WithTimeout(c.hookContext(context.Background()), c.pool.options.CloseTimeout)
	defer cancel()
	return c.pool.driver.Close(ctx, c.value)
}

func (c *conn) abort() error {
	c.pool.driver.Abort(c.value)
	return nil
}

// closeAbortedLocked closes what Abort has cut off, once both it and the holder are done.
func (t *tasks) closeAbortedLocked(c *conn) {
	c.closeAfter--
	if c.closeAfter == 0 && t.pool.driver.Close != nil {
		t.spawnLocked("Close", c.close, func(error) {})
	}
}

var errGoexit = errors.New("the hook called runtime.Goexit")

// spawnLocked calls a hook on a new goroutine, and then doneLocked with its error.
// Nobody could recover a panic there, so it becomes the error, and is logged.
func (t *tasks) spawnLocked(name string, hook func() error, doneLocked func(error)) {
	p := t.pool
	t.running++
	go func() {
		defer t.exit()
		err := errGoexit
		defer func() {
			if v := recover(); v != nil {
				err = fmt.Errorf("panic in Driver.%s: %v", name, v)
				p.callbacks.LogPanic(err.Error())
			}
			p.change(func() { doneLocked(err) })
		}()
		err = hook()
	}()
}

// exit comes after a goroutine has started its callbacks, so that Close sees those.
func (t *tasks) exit() {
	t.pool.mu.Lock()
	defer t.pool.mu.Unlock()
	t.running--
	t.announceLocked()
}

// announceLocked wakes those in awaitChangeLocked.
func (t *tasks) announceLocked() {
	if t.changed != nil {
		close(t.changed)
		t.changed = nil
	}
}

// awaitChangeLocked drops the lock until a connection or a task changes, or done is closed.
func (t *tasks) awaitChangeLocked(done <-chan struct{}) {
	p := t.pool
	if p.clock.IsOtherBubble(clock.Read()) {
		p.unlock()
		p.monitor.poll()
		p.lock()
		return
	}
	if t.changed == nil {
		t.changed = make(chan struct{})
	}
	changed := t.changed
	t.listeners++
	p.unlock()
	select {
	case <-changed:
	case <-done:
	}
	p.lock()
	t.listeners--
	if t.listeners == 0 {
		t.changed = nil // it may belong to a synctest bubble
	}
}

// cancelOwnDials keeps a caller in a synctest bubble from leaving goroutines behind there.
func (t *tasks) cancelOwnDials() {
	p := t.pool
	p.change(func() {
		for slot := range p.conns.Slots() {
			if slot.IsUnclaimedDial() && connOf(slot).task.bubbleCaller == goroutine.ID() {
				p.conns.Abandon(slot, conns.CheckFailed)
			}
		}
	})
}
