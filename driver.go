package nestpool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/stock"
)

// A Driver tells a pool how to manage connections of type T. Only Connect is
// required. The pool never calls a hook while it holds its lock.
type Driver[T any] struct {
	// Connect opens a connection, on a goroutine of the pool's. Its context has
	// the requester's values, but not its owner, unit or deadline. The pool cancels
	// it when it gives up on the dial, and never once Connect has succeeded.
	// Acquiring from the same pool with it is an error.
	Connect func(context.Context) (T, error)

	// Close closes a connection, on a goroutine of the pool's, within
	// CloseTimeout. The connection counts toward the cap until Close returns,
	// or is written off for ignoring that limit.
	Close func(context.Context, T) error

	// Ping checks an idle connection, on a goroutine of the pool's, within
	// PingTimeout. An error destroys the connection.
	Ping func(context.Context, T) error

	// BeforeLend runs before every loan, on the requester's goroutine and with
	// its context. An error destroys the connection, and another is tried. The
	// request fails with that error once three new connections have been refused.
	BeforeLend func(context.Context, T) error

	// Retag brings a connection from one tag's state to another's; "" is the
	// state of a new one. It runs, and fails, as BeforeLend does.
	Retag func(ctx context.Context, conn T, from, to string) error

	// Reset undoes all that holders did to a connection, for a request that
	// wants a clean or an untagged one. It runs, and fails, as BeforeLend does.
	// If it is nil, a request for a clean connection gets a new one.
	Reset func(context.Context, T) error

	// AfterRelease runs after every Release, on a goroutine of the pool's,
	// within PingTimeout. An error destroys the connection. A request waits for
	// it rather than open another connection.
	AfterRelease func(context.Context, T) error

	// IsFatal says whether an error given to [Conn.Report] means that the
	// server or the way to it has failed. If it is nil, none does.
	IsFatal func(error) bool

	// Abort cuts off a connection that ThinkTimeout has reclaimed, for example
	// by closing its socket. It must be safe while the holder uses the
	// connection; Close follows when the holder releases it. If Abort is nil the
	// pool calls Close at once, which is safe only if holders use
	// [Conn.StartWork].
	Abort func(T)
}

// hooks is a Driver whose connections are boxed. Each is a *T, made by Connect
// here, so everything behind Pool and Conn is written and compiled once.
type hooks struct {
	Driver[box]
	extras
}

type box = any

func unbox[T any](b box) T { return *b.(*T) }

func hooksOf[T any](d Driver[T]) hooks {
	h := hooks{Driver: Driver[box]{
		Close:        boxedHook(d.Close),
		Ping:         boxedHook(d.Ping),
		AfterRelease: boxedHook(d.AfterRelease),
		Reset:        boxedHook(d.Reset),
		IsFatal:      d.IsFatal,
	}}
	if d.BeforeLend != nil {
		h.beforeLend = func(ctx context.Context, b box, _ bool) error { return d.BeforeLend(ctx, unbox[T](b)) }
	}
	if d.Retag != nil {
		h.Retag = func(ctx context.Context, b box, from, to string) error { return d.Retag(ctx, unbox[T](b), from, to) }
	}
	if d.Abort != nil {
		h.Abort = func(b box) { d.Abort(unbox[T](b)) }
	}
	if d.Connect != nil {
		h.Connect = func(ctx context.Context) (box, error) {
			value, err := d.Connect(ctx)
			return &value, err
		}
	}
	return h
}

func boxedHook[T any](hook func(context.Context, T) error) func(context.Context, box) error {
	if hook == nil {
		return nil
	}
	return func(ctx context.Context, b box) error { return hook(ctx, unbox[T](b)) }
}

func (p *core) stockConfig() stock.Config {
	o, d := &p.options, &p.driver
	c := stock.Config{
		New: func() *stock.Slot {
			c := &conn{pool: p}
			c.Item, c.ofOwner.Item = c, c
			if o.RouteByLevel {
				c.wire = &adapter.Lease{GiveUp: c.giveUpDial}
			}
			return &c.Slot
		},
		Limits: func(class string) (int, time.Duration) {
			limits := o.classOptions(class)
			return limits.Min, effective(limits.UnusedTimeout, 0)
		},
		Min: o.Min, MinIdle: o.MinIdle, KeepOpen: d.KeepOpen, MaxUses: o.MaxUses, MaxDials: o.MaxDials, SpareValues: d.Values,
		AgeTimeout: o.AgeTimeout, AgeJitter: o.AgeJitter, UnusedTimeout: o.UnusedTimeout, StaleTimeout: o.StaleTimeout,
		KeepAlive: o.KeepAlive, DialTimeout: o.DialTimeout, PingTimeout: o.PingTimeout, CloseTimeout: o.CloseTimeout,
		CanReset: d.Reset != nil, CanRetag: d.Retag != nil, HasAfterRelease: d.AfterRelease != nil,
		HasClose: d.Close != nil, HasAbort: d.Abort != nil, PatientDials: d.patientDials, TellsMoves: o.OnTransition != nil,
	}
	if d.Ping == nil {
		c.StaleTimeout = forever
	}
	if o.RouteByLevel {
		c.Rest = func(slot *stock.Slot) { connOf(slot).wire.Park() }
	}
	return c
}

// prepare has a connection pass the hooks that run on its requester's goroutine.
func (l loan) prepare(asked *claim) (err error) {
	returned := false
	defer func() {
		if !returned {
			l.locked(func() { l.conn.isObserved = false })
			l.end(stock.Discarded)
		}
	}()
	c, d, w := l.conn, &l.conn.pool.driver, &asked.scope.want
	untag := c.Tag() != "" && c.Tag() != w.tag && (w.tag == "" || d.Retag == nil)
	if err = c.wire.Claim(); err == nil && d.Reset != nil && (untag || w.clean && c.Uses() > 0) {
		if err = d.Reset(asked.ctx, c.value); err == nil {
			l.locked(func() { c.SetTag(""); c.resumed = false })
		}
	}
	if err == nil && d.Retag != nil && c.Tag() != w.tag {
		if err = d.Retag(asked.ctx, c.value, c.Tag(), w.tag); err == nil {
			l.locked(func() { c.SetTag(w.tag) })
		}
	}
	if err == nil && d.beforeLend != nil {
		err = d.beforeLend(asked.ctx, c.value, c.Uses() == 0 && asked.number != 0 && c.DialledFor() == asked.number)
	}
	if err != nil && errors.Is(err, adapter.ErrOverdue) {
		isStuck := errors.Is(err, adapter.ErrStuck)
		l.locked(func() {
			if isStuck {
				c.MarkStuck()
			}
			if d.Ping != nil {
				c.pool.stock.Suspect(w.class)
			}
		})
	}
	returned = true
	return err
}

// A task is the handle on a connection's dial or check.
type task struct {
	stop    context.CancelFunc
	visitor int64 // the goroutine that started it, if nobody else may stop it
}

func (t task) cancel() {
	if t.visitor == 0 || t.visitor == goroutine.ID() {
		t.stop()
	}
}

// startTaskLocked runs one of the other hooks, on a goroutine of the pool's. The stock
// gives up on one that overruns, so it holds up only its own slot.
func (p *core) startTaskLocked(values context.Context, c *conn, t stock.Task) {
	d := &p.driver
	left := func(error) {
		p.stock.Left(&c.Slot)
		if t == stock.Abort {
			p.abortedLocked(c)
		}
	}
	switch t {
	case stock.Dial:
		p.dialLocked(values, c)
	case stock.Ping:
		p.checkLocked(values, c, "Ping", d.Ping)
	case stock.AfterRelease:
		p.checkLocked(values, c, "AfterRelease", d.AfterRelease)
	case stock.Visit:
		p.checkLocked(values, c, "Ping", c.visit)
	case stock.Close:
		p.spawnLocked("Close", c.close, left)
	case stock.Abort:
		p.spawnLocked("Abort", func() error { d.Abort(c.value); return nil }, left)
	}
}

func (p *core) dialLocked(values context.Context, c *conn) {
	d, ctx := &p.driver, c.beginTask(values)
	var value box
	result := stock.DialResult{Text: "Driver.Connect did not return"}
	p.spawnLocked("Connect", func() (err error) {
		if value, err = d.Connect(c.withWire(ctx())); err != nil {
			result.Text, result.IsFull = err.Error(), d.IsFull != nil && d.IsFull(err)
			result.IsOwn = d.Patient && !result.IsFull && !adapter.IsOutage(err)
		}
		return err
	}, func(err error) {
		c.value, result.Err, result.Latest = value, err, p.ledger.lastRequest
		result.IsSlow = p.clock.Now()-c.Born() > p.options.AcquireTimeout/2
		p.stock.Dialled(&c.Slot, result)
		p.clock.Tick() // it may have kept waits from running out
	})
}

func (p *core) checkLocked(values context.Context, c *conn, name string, hook func(context.Context, box) error) {
	ctx := c.beginTask(values)
	p.spawnLocked(name, func() error {
		if err := c.wire.Claim(); err != nil {
			return err
		}
		return hook(ctx(), c.value)
	}, func(err error) {
		if isRecall(err) {
			c.Doom(stock.Evicted)
		}
		p.stock.Checked(&c.Slot, err == nil)
	})
}

// withWire lets a broker's client tell the pool which of its loans a dial has led to. A nil
// wire hides that of another pool, whose connect hook uses this one.
func (c *conn) withWire(ctx context.Context) context.Context {
	return context.WithValue(ctx, adapter.LeaseKey{}, c.wire)
}

func (c *conn) giveUpDial() (did bool) {
	c.pool.change(func() { did = c.pool.stock.GiveUp(&c.Slot) })
	return did
}

func isRecall(err error) bool {
	return err == adapter.ErrRecalled //nolint:errorlint // wrapped, it is a hook's own failure
}

// beginTask returns the maker of the task's context. That must be called outside the
// lock, as reading values runs the caller's code.
func (c *conn) beginTask(values context.Context) func() context.Context {
	life, stop := context.WithCancel(context.Background())
	if c.task = (task{stop: stop}); c.pool.clock.IsVisitor(clock.Read()) {
		c.task.visitor = goroutine.ID()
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

var errGoexit = errors.New("the hook called runtime.Goexit")

// spawnLocked calls a hook on a new goroutine, and then doneLocked with its error.
// Nobody could recover a panic there, so it becomes the error, and is logged.
func (p *core) spawnLocked(name string, hook func() error, doneLocked func(error)) {
	p.tasks.running++
	go func() {
		defer p.exit()
		err := errGoexit
		defer func() {
			if v := recover(); v != nil {
				err = fmt.Errorf("panic in Driver.%s: %v", name, v)
				p.errands.LogPanic(err.Error())
			}
			p.change(func() { doneLocked(err) })
		}()
		err = hook()
	}()
}
