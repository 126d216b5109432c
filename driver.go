package nestpool

import (
	"context"
	"errors"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/conns"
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
	adapterSettings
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

func (p *core) connsConfig() conns.Config {
	o, d := &p.options, &p.driver
	c := conns.Config{
		New: func() *conns.Slot {
			c := &conn{pool: p}
			c.Item, c.ofOwner.Item = c, c
			if o.RouteByLevel {
				c.wire = &adapter.BrokerSession{GiveUp: c.giveUpDial}
			}
			return &c.Slot
		},
		Limits: func(class string) (int, time.Duration) {
			limits := o.classOptions(class)
			return limits.Min, effective(limits.UnusedTimeout, 0)
		},
		Min: o.Min, MinIdle: o.MinIdle, KeepOpen: d.KeepOpen, MaxUses: o.MaxUses, MaxDials: o.MaxDials, PrefillValues: d.Values,
		AgeTimeout: o.AgeTimeout, AgeJitter: o.AgeJitter, UnusedTimeout: o.UnusedTimeout, StaleTimeout: o.StaleTimeout,
		KeepAlive: o.KeepAlive, DialTimeout: o.DialTimeout, PingTimeout: o.PingTimeout, CloseTimeout: o.CloseTimeout,
		CanReset: d.Reset != nil, CanRetag: d.Retag != nil, HasAfterRelease: d.AfterRelease != nil,
		HasClose: d.Close != nil, HasAbort: d.Abort != nil, PatientDials: d.patientDials, TellsMoves: o.OnTransition != nil,
	}
	if d.Ping == nil {
		c.StaleTimeout = forever
	}
	if o.RouteByLevel {
		c.Rest = func(slot *conns.Slot) { connOf(slot).wire.Park() }
	}
	return c
}

// needsHooks reports whether prepare has anything to do.
func (c *conn) needsHooks(r *request) bool {
	return !c.hadTag || r.scope.clean || c.pool.driver.beforeLend != nil || c.wire != nil
}

// prepare has a connection pass the hooks that run on its requester's goroutine.
func (l loan) prepare(r *request) (refusal error) {
	c := l.conn
	returned := false
	defer func() {
		if !returned { // a hook has panicked
			l.locked(func() { c.isObserved = false })
			l.end(conns.Discarded)
		}
	}()
	refusal = l.runLendHooks(r)
	if refusal != nil && errors.Is(refusal, adapter.ErrOverdue) {
		l.noteOverdue(errors.Is(refusal, adapter.ErrStuck))
	}
	returned = true
	return refusal
}

func (l loan) runLendHooks(r *request) error {
	c, d, want := l.conn, &l.conn.pool.driver, &r.scope.want
	if err := c.wire.Claim(); err != nil {
		return err
	}
	mustLoseTag := c.Tag() != "" && c.Tag() != want.tag && (want.tag == "" || d.Retag == nil)
	if d.Reset != nil && (mustLoseTag || want.clean && c.Uses() > 0) {
		if err := d.Reset(r.ctx, c.value); err != nil {
			return err
		}
		l.locked(func() {
			c.SetTag("")
			c.resumed = false
		})
	}
	if d.Retag != nil && c.Tag() != want.tag {
		if err := d.Retag(r.ctx, c.value, c.Tag(), want.tag); err != nil {
			return err
		}
		tag := want.tag
		l.locked(func() { c.SetTag(tag) })
	}
	if d.beforeLend == nil {
		return nil
	}
	isOwnDial := c.Uses() == 0 && r.number != 0 && c.DialledFor() == r.number
	return d.beforeLend(r.ctx, c.value, isOwnDial)
}

// noteOverdue has the other connections pinged, since the network may have swallowed them too.
func (l loan) noteOverdue(isStuck bool) {
	c, p := l.conn, l.conn.pool
	l.locked(func() {
		if isStuck {
			c.MarkStuck()
		}
		if p.driver.Ping != nil {
			p.conns.Suspect(c.Class().Name)
		}
	})
}
