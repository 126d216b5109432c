package nestpool

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
)

// A State is where a connection is in its life.
type State uint8

// The states of a connection. One that is being opened or closed does not
// exist, though it counts toward the cap.
const (
	DoesNotExist State = iota
	InFreePool
	InUse
)

// String returns the name of the state's constant.
func (s State) String() string {
	switch s {
	case InFreePool:
		return "InFreePool"
	case InUse:
		return "InUse"
	default:
		return "DoesNotExist"
	}
}

// A Reason says why a connection changed state.
type Reason string

// Why a connection was lent, came back or was opened.
const (
	ReasonAcquired Reason = "acquired"
	ReasonShared   Reason = "shared" // a further handle, inside a unit of work
	ReasonReleased Reason = "released"
	ReasonSpare    Reason = "spare" // opened with nobody waiting for it
)

// Why a connection ceased to exist.
const (
	ReasonDiscarded   Reason = "discarded"    // by its holder, or by a panic
	ReasonCheckFailed Reason = "check_failed" // a hook failed or ran out of time
	ReasonAged        Reason = "aged"         // AgeTimeout
	ReasonUnused      Reason = "unused"       // UnusedTimeout
	ReasonEvicted     Reason = "evicted"      // to make room for another class, or by a broker
	ReasonFatal       Reason = "fatal"        // its holder reported a fatal error
	ReasonPurged      Reason = "purged"       // by another's fatal error, or by Purge
	ReasonWornOut     Reason = "worn_out"     // MaxUses
	ReasonReclaimed   Reason = "reclaimed"    // ThinkTimeout
	ReasonHijacked    Reason = "hijacked"
	ReasonSurplus     Reason = "surplus" // SetMaxIdle
	ReasonShrunk      Reason = "shrunk"  // Resize
	ReasonClosed      Reason = "pool_closed"
)

// A Transition is one change of a connection's state.
type Transition struct {
	Seq      int64 // counts the pool's transitions from 1, in the order they happened
	Conn     int64 // identifies the connection within its pool
	Class    string
	From, To State
	Reason   Reason
	DialTime time.Duration // if From is DoesNotExist, how long it took to open
}

// reasons gives internal/conns's reasons their names.
var reasons = [conns.Reasons]Reason{
	conns.Acquired: ReasonAcquired, conns.Released: ReasonReleased, conns.Prefilled: ReasonSpare,
	conns.Discarded: ReasonDiscarded, conns.CheckFailed: ReasonCheckFailed, conns.Aged: ReasonAged,
	conns.Unused: ReasonUnused, conns.Evicted: ReasonEvicted, conns.Fatal: ReasonFatal, conns.Purged: ReasonPurged,
	conns.WornOut: ReasonWornOut, conns.Reclaimed: ReasonReclaimed, conns.Hijacked: ReasonHijacked,
	conns.Surplus: ReasonSurplus, conns.Shrunk: ReasonShrunk, conns.PoolClosed: ReasonClosed,
}

// A PurgePolicy says what one connection's fatal error does to the others of
// its class. Zero is the package's default: PurgeEntirePool, except in nestsql.
type PurgePolicy int

const (
	// PurgeEntirePool closes the idle connections at once, and those in use when
	// they come back.
	PurgeEntirePool PurgePolicy = iota + 1

	// PurgeFailingOnly leaves the others alone.
	PurgeFailingOnly

	// PurgeCheckAll has each of the others pass Driver.Ping before it is lent again.
	PurgeCheckAll
)

// AcquireIdle borrows every idle connection of ctx's class as it is, for a
// health check: it neither blocks nor runs the driver's checks. The loans have no
// owner and may take reserved permits and spares, so release them without acquiring more.
// Under RouteByLevel it borrows only at the first level.
func (p *Pool[T]) AcquireIdle(ctx context.Context) []Conn[T] {
	var lent []Conn[T]
	for _, l := range p.core.lendIdle(ClassOf(ctx)) {
		if l.conn.wire.Claim() != nil { // a broker has recalled it
			l.end(conns.Evicted)
		} else {
			lent = append(lent, Conn[T]{l})
		}
	}
	return lent
}

func (p *core) lendIdle(class string) (loans []loan) {
	r := request{scope: &emptyScope, thread: thread{goroutine: goroutine.ID()}}
	if p.options.TrackCallers {
		r.origin = goroutine.Here()
	}
	key := conns.Key{Name: class}
	p.change(func() {
		for p.conns.HasIdle(key) {
			g, ok := p.admission.tryAny(class)
			if !ok {
				return
			}
			l := p.lendLocked(p.conns.TakeAsItIs(key), g, &r)
			l.conn.isObserved = false
			l.endWork()
			loans = append(loans, l)
		}
	})
	return loans
}

// Warm opens connections of ctx's class until it has n, or the cap is reached.
// It blocks until they are open, a dial fails or ctx ends, and so finds a bad
// address at start-up. They are then subject to UnusedTimeout like any others.
// Under RouteByLevel it first opens one for each further level.
func (p *Pool[T]) Warm(ctx context.Context, n int) error { return p.core.warm(ctx, n) }

func (p *core) warm(ctx context.Context, n int) error {
	class, done := ClassOf(ctx), ctx.Done()
	if len(class) > maxName {
		return errLongName
	}
	p.lock()
	var err error
	if n < 0 || min(n, p.admission.capacity) > maxAhead {
		err = fmt.Errorf("nestpool: cannot warm %d connections", n)
	}
	for route := p.keyOf(class, p.admission.reserved()).Route; route > 0 && err == nil; route-- {
		err = p.warmLocked(ctx, done, conns.Key{Name: class, Route: route}, min(n, 1))
	}
	if err == nil {
		err = p.warmLocked(ctx, done, conns.Key{Name: class}, n)
	}
	p.dispatchLocked()
	p.unlock()
	if err == context.Canceled { //nolint:errorlint // warmLocked's own sign
		return ctx.Err()
	}
	return err
}

func (p *core) warmLocked(ctx context.Context, done <-chan struct{}, class conns.Key, n int) error {
	w := p.conns.Dialer.BeginWarming(class, n)
	defer p.conns.Dialer.EndWarming(w)
	for {
		switch isWarm, err := p.conns.Dialer.IsWarm(w); {
		case p.isClosed:
			return ErrClosed
		case isWarm:
			return nil
		case clock.IsClosed(done):
			return context.Canceled
		case err != nil:
			return p.reports.causeErrorLocked(class, "cannot connect", err)
		}
		p.conns.Dialer.Warm(ctx, w)
		p.dispatchLocked()
		p.tasks.awaitChangeLocked(done)
	}
}

// Purge closes every idle connection, and each one in use when it comes back.
// It does not wait for that, and the pool stays open.
func (p *Pool[T]) Purge() {
	p.core.change(func() { p.core.conns.RetireAll(conns.Purged) })
}

// Resize sets new values of Options.Primary and Options.Reserved, with the same
// defaults and checks. It does not block: a pool that has more in use than its
// new size drains as connections come back, and the guarantee holds throughout
// for the depth that the new partitions cover. Meanwhile it keeps within the larger
// of the two caps, but for one connection for each partition that was added.
func (p *Pool[T]) Resize(primary int, reserved []int) error {
	primary, reserved = defaultSizes(primary, reserved)
	if err := p.core.options.checkSizes(primary, reserved); err != nil {
		return err
	}
	return p.core.resize(primary, reserved, -1)
}

// resize keeps the spares as they are if their number is negative.
func (p *core) resize(primary int, reserved []int, spares int) (err error) {
	p.change(func() {
		switch routes := p.admission.reserved(); {
		case p.isClosed:
			err = ErrClosed
		case p.options.RouteByLevel && len(reserved) != routes:
			err = badOption("Reserved", "has %d partitions, but under RouteByLevel it must keep its %d", len(reserved), routes)
		default:
			if spares < 0 {
				spares = p.spares.countLocked()
			}
			p.admission.resize(primary, reserved, p.spares.sizes(min(spares, p.options.Spare)))
			p.conns.SetCap(p.admission.capacity)
		}
	})
	return err
}

// SetAgeTimeout changes Options.AgeTimeout, also for connections that are open.
func (p *Pool[T]) SetAgeTimeout(d time.Duration) {
	p.core.setTimeouts(effective(d, defaultAgeTimeout), 0)
}

// SetUnusedTimeout changes Options.UnusedTimeout, also for connections that are idle.
func (p *Pool[T]) SetUnusedTimeout(d time.Duration) {
	p.core.setTimeouts(0, effective(d, defaultUnusedTimeout))
}

func (p *core) setTimeouts(age, unused time.Duration) {
	p.change(func() {
		p.conns.Deadlines.SetTimeouts(age, unused)
		p.monitor.setTickLocked()
		p.clock.Tick()
	})
}

// SetMaxIdle has the pool close idle connections beyond n, or beyond MinIdle if
// that is more. A negative n keeps none. Zero, the default, is no limit.
func (p *Pool[T]) SetMaxIdle(n int) { p.core.change(func() { p.core.conns.SetMaxIdle(n) }) }

// Close fails waiting and future requests with [ErrClosed], cancels dials and
// closes connections as they come back. It blocks until all are closed, or until
// ctx ends, and then its [*Error] says what is still out. Releasing after that
// is safe, and so is calling Close again.
func (p *Pool[T]) Close(ctx context.Context) error { return p.core.close(ctx) }

func (p *core) close(ctx context.Context) error {
	done := ctx.Done()
	openPools.remove(p)
	p.change(func() {
		if !p.isClosed {
			p.isClosed = true
			for _, w := range p.oldWaitersLocked(func(*waiter) bool { return true }) {
				w.failLocked(ErrClosed)
			}
			p.conns.Close()
			if p.locks.stopProbe != nil {
				p.locks.stopProbe()
			}
		}
	})
	p.lock()
	slots, hopeless := p.conns.Remaining()
	for (slots > 0 || p.tasks.running > hopeless) && !clock.IsClosed(done) {
		p.tasks.awaitChangeLocked(done)
		slots, hopeless = p.conns.Remaining()
	}
	if slots == 0 {
		p.clock.Stop()
		p.unlock()
		p.callbacks.Wait(done)
		return nil
	}
	inUse := p.conns.InUse()
	err := p.reports.errorLocked(fmt.Sprintf("closed with %d connections still in use and %d still opening or closing", inUse, slots-inUse))
	err.Holders = exported(diagnose.Longest(p.reports.locatedLocked(slices.Collect(p.lentLocked()))))
	p.unlock()
	err.causes = causesOf(ctx)
	return err
}
