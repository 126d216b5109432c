package nestpool

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/callsite"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/stacks"
	"github.com/nestpool/nestpool/internal/stock"
)

// This file has what happens to a pool besides its requests: the operations on all of
// its connections, and its deadlines.

// AcquireIdle borrows every idle connection of ctx's class as it is, for a
// health check: it neither blocks nor runs the driver's checks. The loans have no
// owner and may take reserved permits and spares, so release them without acquiring more.
// Under RouteByLevel it borrows only at the first level.
func (p *Pool[T]) AcquireIdle(ctx context.Context) (conns []Conn[T]) {
	core, class := p.core, ClassOf(ctx)
	var asked claim
	asked.goroutine = goroutine.ID()
	if core.options.TrackCallers {
		asked.site = callsite.Find()
	}
	core.change(func() {
		g := &core.gate
		for partition, free := g.anyFree(); free; partition, free = g.anyFree() {
			slot := core.stock.TakeAsItIs(stock.Key{Name: class})
			if slot == nil {
				return
			}
			l := core.lendLocked(slot, g.grant(new(owner.Lineage), g.quotaOf(class), 0, partition), &asked)
			l.conn.isObserved = false
			l.endWork()
			conns = append(conns, Conn[T]{l})
		}
	})
	return slices.DeleteFunc(conns, func(c Conn[T]) bool {
		isRecalled := c.loan.conn.wire.Claim() != nil
		if isRecalled {
			c.loan.end(stock.Evicted)
		}
		return isRecalled
	})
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
	if n < 0 || min(n, p.gate.capacity) > maxAhead {
		err = fmt.Errorf("nestpool: cannot warm %d connections", n)
	}
	for route := p.gate.classOf(class, p.gate.count-1).Route; route > 0 && err == nil; route-- {
		err = p.warmLocked(ctx, done, stock.Key{Name: class, Route: route}, min(n, 1))
	}
	if err == nil {
		err = p.warmLocked(ctx, done, stock.Key{Name: class}, n)
	}
	p.settleLocked()
	p.unlock()
	if err == context.Canceled { //nolint:errorlint // warmLocked's own sign
		return ctx.Err()
	}
	return err
}

func (p *core) warmLocked(ctx context.Context, done <-chan struct{}, class stock.Key, n int) error {
	w := p.stock.BeginWarming(class, n)
	defer p.stock.EndWarming(w)
	for {
		switch isWarm, err := p.stock.IsWarm(w); {
		case p.closed:
			return ErrClosed
		case isWarm:
			return nil
		case isDone(done):
			return context.Canceled
		case err != nil:
			return p.causeErrorLocked(class, "cannot connect", err)
		}
		p.stock.Warm(ctx, w)
		p.settleLocked()
		p.awaitChangeLocked(done)
	}
}

// Purge closes every idle connection, and each one in use when it comes back.
// It does not wait for that, and the pool stays open.
func (p *Pool[T]) Purge() {
	p.core.change(func() { p.core.stock.RetireAll(stock.Purged) })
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
		switch routes := p.gate.count - 1; {
		case p.closed:
			err = ErrClosed
		case p.gate.routed && len(reserved) != routes:
			err = badOption("Reserved", "has %d partitions, but under RouteByLevel it must keep its %d", len(reserved), routes)
		default:
			if spares < 0 {
				spares = p.gate.spareCount()
			}
			p.gate.resize(primary, reserved, p.spareSizes(min(spares, p.options.Spare)))
			p.stock.SetCap(p.gate.capacity)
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
		p.stock.SetTimeouts(age, unused)
		p.setTickLocked()
		p.clock.Tick()
	})
}

func (p *core) setTickLocked() {
	o := &p.options
	shortest := min(p.stock.ShortestTimeout(), o.AcquireTimeout, o.ThinkTimeout, o.StallThreshold, o.LeakThreshold,
		effective(o.ClassDefaults.UnusedTimeout, Never))
	for _, class := range o.Classes {
		shortest = min(shortest, effective(class.UnusedTimeout, Never))
	}
	p.clock.SetShortest(shortest)
}

// SetMaxIdle has the pool close idle connections beyond n, or beyond MinIdle if
// that is more. A negative n keeps none. Zero, the default, is no limit.
func (p *Pool[T]) SetMaxIdle(n int) { p.core.change(func() { p.core.stock.SetMaxIdle(n) }) }

// Close fails waiting and future requests with [ErrClosed], cancels dials and
// closes connections as they come back. It blocks until all are closed, or until
// ctx ends, and then its [*Error] says what is still out. Releasing after that
// is safe, and so is calling Close again.
func (p *Pool[T]) Close(ctx context.Context) error { return p.core.close(ctx) }

func (p *core) close(ctx context.Context) error {
	done := ctx.Done()
	p.setOpen(false)
	p.change(func() {
		if !p.closed {
			p.closed = true
			for _, r := range p.waitersLocked(func(*request) bool { return true }) {
				p.failLocked(r, ErrClosed)
			}
			p.stock.Close()
		}
	})
	p.lock()
	slots, hopeless := p.stock.Remaining()
	for (slots > 0 || p.tasks.running > hopeless) && !isDone(done) {
		p.awaitChangeLocked(done)
		slots, hopeless = p.stock.Remaining()
	}
	if slots == 0 {
		p.clock.Stop()
		p.unlock()
		p.errands.Wait(done)
		return nil
	}
	inUse := p.stock.InUse()
	err := p.errorLocked(fmt.Sprintf("closed with %d connections still in use and %d still opening or closing", inUse, slots-inUse))
	err.Holders = exported(p.surveyHoldersLocked().longest)
	p.unlock()
	err.causes = causesOf(ctx)
	return err
}

// tasks are the pool's own goroutines, and those who wait for them.
type tasks struct {
	running   int
	listeners int
	changed   chan struct{} // nil if nobody listens
}

func (t *tasks) announce() {
	if t.changed != nil {
		close(t.changed)
		t.changed = nil
	}
}

// exit comes after a goroutine has started its callbacks, so that Close sees those.
func (p *core) exit() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tasks.running--
	p.tasks.announce()
}

// awaitChangeLocked drops the lock until a connection or a task changes, or done is closed.
func (p *core) awaitChangeLocked(done <-chan struct{}) {
	t := &p.tasks
	if p.clock.IsVisitor(clock.Read()) {
		p.unlock()
		p.poll()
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
		t.changed = nil // it may belong to a bubble
	}
}

// sweep enforces every deadline that has passed, and sets the alarm for the next.
func (p *core) sweep() {
	now := clock.Read()
	p.mu.Lock()
	p.tasks.running++
	defer p.exit()
	defer p.unlock()
	p.clock.Rang(now)
	p.stock.SetTime(p.clock.Now())

	queued, ordered := p.gate.queue.Len(), p.ordered.Len()
	p.watchOverloadLocked()
	p.watchForStallLocked(false)
	p.expireRequestsLocked()
	p.stock.Sweep()
	p.clock.WakeBy(p.gate.pacer.Expire(p.clock.Now()))
	p.settleLocked()
	p.warnOfLeaksLocked()
	p.clock.WakeBy(p.stock.Deadline())
	if p.gate.queue.Len() != queued || p.ordered.Len() != ordered {
		p.clock.Tick() // those who moved have new deadlines
	}
}

// checkHolderLocked follows a reminder. It takes c from a holder that has done no work
// for ThinkTimeout, and notes a loan that has passed LeakThreshold.
func (p *core) checkHolderLocked(c *conn) {
	now, next := p.clock.Now(), forever
	if !c.isLeakKnown {
		next = p.monitor.LeakAt(c.lentAt + p.options.LeakThreshold)
		if now >= next {
			c.isLeakKnown, next = true, forever
			p.ledger.leaks = append(p.ledger.leaks, c.holder(now))
		}
	}
	// The lease is read first: work that ends after that has changed workedAt.
	lease, quietSince := c.lease.Load(), c.lentAt
	if at := clock.Reading(c.workedAt.Load()); at != 0 {
		quietSince = max(quietSince, p.clock.TimeOf(at))
	}
	if lease&workMask == 0 && now < quietSince+p.options.ThinkTimeout {
		p.stock.Remind(&c.Slot, min(next, quietSince+p.options.ThinkTimeout))
		return
	}
	// Either this wins or StartWork does, so work in progress is never cut off.
	if lease&workMask > 0 || !c.lease.CompareAndSwap(lease, lease|reclaimed) {
		p.stock.Remind(&c.Slot, min(next, now+p.options.ThinkTimeout))
		return
	}
	c.closeAfter = 2
	p.countReleaseLocked(c)
	p.giveBackLocked(c.unseat())
	p.stock.Reclaim(&c.Slot)
}

// closeReclaimedLocked runs when the holder lets go.
func (p *core) closeReclaimedLocked(c *conn) {
	c.endLease()
	if p.driver.Abort != nil {
		p.abortedLocked(c)
	}
}

// abortedLocked closes what Abort has cut off, once both it and the holder are done.
func (p *core) abortedLocked(c *conn) {
	c.closeAfter--
	if c.closeAfter == 0 && p.driver.Close != nil {
		p.spawnLocked("Close", c.close, func(error) {})
	}
}

func (p *core) warnLocked(w diagnose.Warning) {
	if w.Message != "" {
		calls := p.outbox.toCall()
		calls.warnings = append(calls.warnings, w)
	}
}

func (p *core) warnOfLeaksLocked() {
	if leaks := p.ledger.leaks; leaks != nil {
		p.ledger.leaks = nil
		p.warnLocked(p.monitor.Leaked(p.clock.Now(), leaks))
	}
}

// warnTooDeepLocked must run on the requester's goroutine, to find its call site.
func (p *core) warnTooDeepLocked(r *request) {
	p.warnLocked(p.monitor.TooDeep(callsite.Find(), diagnose.DepthAdvice(int(r.tooDeepAt), p.gate.count-1)))
}

func (p *core) watchForStallLocked(isAlone bool) {
	if p.waitingLocked() > 0 && p.clock.IsDue(p.monitor.StallAt(p.clock.Now(), p.options.StallThreshold, isAlone)) {
		p.warnOfStallLocked()
	}
}

func (p *core) warnOfStallLocked() {
	p.endOverloadLocked()
	now, threshold := p.clock.Now(), p.options.StallThreshold
	g := &p.gate
	s := diagnose.Stall{
		Waiting: p.waitingLocked(), Partitions: g.describe(), SeesWork: p.ledger.seesWork.Load(), Spares: p.sparesLocked(),
		WorkIsRemote: p.driver.WorkIsRemote,
	}
	if r := p.ordered.First(); r != nil {
		last := p.stock.LastDialError(r.order.Class)
		// A dial that began a moment ago did not cause the stall.
		s.AwaitsServer, s.DialError = last.Err != nil || g.queue.Len() == 0 || now-r.since >= threshold/2, last.Text
	}
	if r := g.queue.Oldest(g.count); r != nil {
		s.TooDeep = diagnose.DepthAdvice(r.ticket.Level(), g.count-1) + diagnose.AtSite("; asked", r.site)
	}
	s.For = p.monitor.Stalled(now)
	p.clock.WakeBy(p.monitor.StallAt(now, threshold, false))
	s.Holders = p.holdersLocked()
	if p.options.SkipStackDumps || !p.monitor.WantsDump(now, s.Holders) {
		p.warnLocked(s.Warning())
		return
	}
	var all map[int64]stacks.Goroutine
	dump := func() error {
		all = stacks.ForWarning(threshold / 2)
		return nil
	}
	p.spawnLocked("", dump, func(error) {
		for slot := range p.stock.Slots() {
			if c := connOf(slot); slot.IsLent() && c.lentAt <= now && all != nil {
				c.sighting = &sighting{all[c.goroutine], c.lease.Load() &^ workMask}
			}
		}
		if holders := p.holdersLocked(); len(holders) > 0 {
			s.Holders = holders
		}
		p.ledger.survey = survey{}
		p.warnLocked(s.Warning())
	})
}

// A sighting is where a dump found the goroutine that took a loan.
type sighting struct {
	stacks.Goroutine // zero if it had ended
	loan             uint64
}

// A signal wakes a request. Only one is on its way to it at a time.
type signal int32

const (
	finished signal = iota + 1
	nudged          // see askToRegisterLocked
)

// A waker ends a request's wait. A visitor from a synctest bubble polls instead of
// sharing a channel; see clock.Clock.IsVisitor.
type waker struct {
	ready     chan signal
	nextWoken *request
	signal    signal
	told      atomic.Int32
	isVisitor bool
}

func (w *waker) reset(c *clock.Clock) {
	w.isVisitor = c.IsVisited()
	if !w.isVisitor && (w.ready == nil || c.IsBubbleBorn()) {
		w.ready = make(chan signal, 1)
	}
}

func (w *waker) wake() {
	if w.isVisitor {
		w.told.Store(int32(w.signal))
	} else {
		w.ready <- w.signal
	}
}

func (p *core) awaitAsVisitor(r *request) signal {
	for ; r.told.Load() == 0; p.poll() {
		if r.ctx.Err() != nil {
			p.leave(r)
		}
	}
	return signal(r.told.Swap(0))
}

// cancelOwnDials keeps a visitor from leaving goroutines behind in its bubble.
func (p *core) cancelOwnDials() {
	p.change(func() {
		for slot := range p.stock.Slots() {
			if slot.IsUnclaimedDial() && connOf(slot).task.visitor == goroutine.ID() {
				p.stock.Abandon(slot, stock.CheckFailed)
			}
		}
	})
}

// poll is a visitor's way to wait. It stands in for the alarm too.
func (p *core) poll() {
	time.Sleep(time.Millisecond)
	p.lock()
	isDue := p.clock.Now() >= p.clock.WakeAt()
	p.unlock()
	if isDue {
		p.sweep()
	}
}
