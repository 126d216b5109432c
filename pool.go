package nestpool

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/callsite"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/errand"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/heap"
	"github.com/nestpool/nestpool/internal/mutex"
	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/queue"
	"github.com/nestpool/nestpool/internal/stacks"
	"github.com/nestpool/nestpool/internal/stock"
)

// This file has the whole way of a request:
//
//	who is asking?  ->  may they have a permit?  ->  which connection?  ->  a loan
//	internal/owner      partition.go                 internal/stock         conn.go
//
// shortcut.go does the same in fewer steps for the commonest loan.

// A Pool lends connections of type T. Make one with [New]. It is safe for
// concurrent use.
type Pool[T any] struct{ core *core }

// A core is a pool without its type. It holds the one mutex over parts that have
// none, and acts on their answers. Whoever changes them calls settleLocked and unlock.
type core struct {
	options   Options // with defaults applied
	driver    hooks
	shortcuts shortcuts
	errands   errand.Runner
	requests  sync.Pool // of *request

	mu      mutex.Mutex
	closed  bool
	outbox  outbox
	ledger  ledger
	monitor diagnose.Monitor
	clock   clock.Clock
	gate    gate
	stock   stock.Stock
	ordered heap.Heap[*request] // those that have a permit and no connection, the oldest first
	tasks   tasks
	spares  spares
}

// An outbox has what must wait until the lock is dropped.
type outbox struct {
	isFull bool
	woken  *request
	calls  *calls
}

// calls are for the user's hooks and logger.
type calls struct {
	events   []func()
	warnings []diagnose.Warning
}

func (o *outbox) toCall() *calls {
	o.isFull = true
	if o.calls == nil {
		o.calls = new(calls)
	}
	return o.calls
}

func (o *outbox) tell(event func()) { o.toCall().events = append(o.toCall().events, event) }

func (o *outbox) wake(r *request, with signal) {
	r.signal, r.nextWoken, o.woken, o.isFull = with, o.woken, r, true
}

// New returns an empty pool, or an error that names the bad field. It does not
// wait for any connection to open.
func New[T any](d Driver[T], o Options) (*Pool[T], error) {
	p := &core{driver: hooksOf(d)}
	pool := &Pool[T]{p}
	attach(pool, &o)
	dropsSpares := o.RouteByLevel && o.Spare > 0 && o.Spare <= maxSpares
	o.applyDefaults()
	if dropsSpares {
		o.Spare = 0
	}
	o.isTimeless = p.driver.IsTimeless && !o.timesLoans && !o.watchesHolders
	if err := o.validate(&p.driver); err != nil {
		return nil, err
	}
	p.options, p.errands.Logger, p.errands.Pool = o, o.Logger, diagnose.Clip(o.Name)
	p.requests.New = func() any { return new(request) }
	p.gate.init(&p.options)
	p.shortcuts = shortcutsFor(&p.options, &p.driver, &p.gate)
	p.gate.resize(o.Primary, o.Reserved, p.spareSizes(o.Spare))
	p.stock.Init(p.stockConfig())
	p.stock.SetCap(p.gate.capacity)
	p.clock.Start(p.sweep)
	p.setTickLocked()
	if !p.stock.IsSettled() {
		p.change(func() {})
	}
	p.setOpen(true)
	if dropsSpares {
		p.errands.Warn(true, "nestpool: Options.Spare is ignored, since a pool that routes by level has no spares")
	}
	return pool, nil
}

// Acquire borrows a connection, which the caller must release.
//
// It blocks until one is free, ctx ends, AcquireTimeout passes or the pool
// closes. Cancelling ctx wins over a grant that races it, and has no effect once
// Acquire has returned. A timeout, ctx's deadline included, is an [*Error] that
// matches [ErrTimeout]; ctx's own error stays matchable too.
//
// Inside a [Unit] it returns a handle on the unit's connection.
func (p *Pool[T]) Acquire(ctx context.Context) (Conn[T], error) {
	h, err := p.core.acquireByShortcut(ctx)
	return Conn[T]{h}, err
}

// TryAcquire is like Acquire, but returns [ErrNoneFree] rather than wait for a
// permit or a dial. If only a connection was lacking, it starts to open one for
// a later call. It does wait for the driver's checks of an idle connection.
func (p *Pool[T]) TryAcquire(ctx context.Context) (Conn[T], error) {
	h, err := p.core.acquire(ctx, scopeOf(ctx), adapter.Try)
	return Conn[T]{h}, err
}

// Do borrows a connection for the duration of fn, and returns fn's error or
// that of [Pool.Acquire]. The context that fn gets has a child owner, so
// requests made with it are known to be nested. All of fn counts as work, and
// its error is reported as by [Conn.Report]. If fn panics, the connection is
// destroyed and the panic goes on.
func (p *Pool[T]) Do(ctx context.Context, fn func(context.Context, T) error) error {
	inner := withToken(ctx, false)
	if inner.token.Holder() == inner.token {
		ctx = inner
	}
	c, err := p.Acquire(ctx)
	if err != nil {
		return err
	}
	return c.loan.use(func() error {
		err := fn(inner, c.Value())
		c.loan.reportFrom(inner, err)
		return err
	})
}

// A claim is what a caller asks for, and what has come of it so far.
type claim struct {
	ctx     context.Context
	scope   *scope
	lineage owner.Lineage
	site    string // only with TrackCallers
	mode    adapter.Mode
	progress
}

type progress struct {
	thread
	seemsDeep bool // see seemsDeeperLocked
	hasWaited bool // for more than a ping
	isOnSpare bool // as a single statement
	isReader  bool // see rowsMoved
	level     int32
	tooDeepAt int32 // the level at which it was found too deep, or 0
	number    int64 // rises with each wait; 0 until the first
	since     time.Duration
	waited    time.Duration // what the ledger has of it
	inQueue   time.Duration // how long it waited for its permit
	wait      queueWait
}

// A thread is the goroutine that asked, and the one that started it, if that is known.
type thread struct{ goroutine, parent int64 }

// A request is a claim that could not be served at once. It waits for a permit, and
// then for a connection. The lock guards it until it is finished.
type request struct {
	claim
	ticket    queue.Waiter[*request]
	seat      seat
	order     *order     // set while it waits for a connection
	candidate *candidate // set while it waits for a spare too

	isQueued, isNudged, isStatement, finished bool
	loan                                      loan
	err                                       error
	waker
}

type order struct {
	stock.Order
	node heap.Node[*request]
}

func (p *core) acquire(ctx context.Context, s *scope, mode adapter.Mode) (loan, error) {
	var c claim // filled in place, as copying a literal shows in a profile
	c.ctx, c.scope, c.mode = ctx, s, mode
	if c.scope.unit != nil {
		if u := p.unitFor(c.scope); u != nil {
			return u.acquire(&c)
		}
	}
	if p.options.TrackCallers || p.options.OnAcquire != nil {
		return p.acquireOwn(&c)
	}
	return p.borrow(&c)
}

// acquireOwn gets a connection that is not a unit's yet.
func (p *core) acquireOwn(c *claim) (loan, error) {
	if p.options.TrackCallers {
		c.site = callsite.Find()
	}
	if p.options.OnAcquire != nil {
		return p.borrowObserved(c)
	}
	return p.borrow(c)
}

// borrow gets a permit and a connection that passes the driver's hooks.
func (p *core) borrow(c *claim) (loan, error) {
	s := c.scope
	switch {
	case c.ctx.Err() != nil:
		return loan{}, p.ledger.cancelled(c.ctx)
	case slices.Contains(s.hookOf, p):
		return loan{}, errAcquireInHook
	case len(s.class) > maxName || len(s.tag) > maxName:
		return loan{}, errLongName
	}
	asker := p.askerOf(s)
	c.lineage.Add(s.token, asker, p.options.Tracking == ByGoroutine)
	c.goroutine = asker.Goroutine
	if c.goroutine == 0 {
		c.goroutine = goroutine.ID()
	}
	if p.options.Spare > 0 && p.spares.wantsParents.Load() {
		c.parent = stacks.Parent()
	}

	l, err := p.ask(c)
	for polls := 1; err == errAskAgain; polls++ { //nolint:errorlint // it is never wrapped
		l, err = p.askAgain(c, polls)
	}
	for rejections := 0; err == nil; {
		var rejection error
		l.conn.hadTag = l.conn.Tag() == s.tag
		if !l.conn.hadTag || s.clean || p.driver.beforeLend != nil || l.conn.wire != nil {
			rejection = l.prepare(c)
		}
		if rejection == nil {
			l.accept(c)
			return l, nil
		}
		l, err = p.retry(c, l, rejection, &rejections)
	}
	return loan{}, err
}

// ask gets a permit and a connection, at once or after a wait.
func (p *core) ask(c *claim) (loan, error) {
	g, s := &p.gate, c.scope
	var r *request
	if p.mu.IsCrowded() { // it is likely to wait, and this is work that needs no lock
		c.wait = queueWaitOf(c.ctx)
		r = p.newRequest(c)
	}
	isTimed := r != nil || !p.options.isTimeless
	if isTimed {
		p.lock()
	} else if p.mu.Lock(); !p.clock.IsFresh() {
		p.advanceLocked(clock.Read())
	}
	level, q := g.owners.Level(&c.lineage), g.quotaOf(s.class)
	c.level, c.since = int32(level), p.clock.Now()
	c.isReader = p.options.Spare > 0 && p.isReaderLocked(&c.lineage)
	if c.isReader {
		g.tidy(q)
		q = nil
	}
	if c.lineage.Holder() == 0 {
		p.ledger.Ownerless++
	} else if level > 0 && p.options.TrackCallers {
		p.countNestingLocked(c)
	}

	// Had a waiter any use for a free permit or an idle connection, it would
	// have it already, so taking them here passes nobody.
	partition, free := g.offer(level, q)
	if free && c.mode != adapter.Fresh && !g.isTooDeep(level) {
		want := c.want()
		if slot := p.stock.Take(g.classOf(s.class, level), &want); slot != nil {
			c.wait = queueWait{}
			l := p.lendLocked(slot, g.grant(&c.lineage, q, level, partition), c)
			p.settleLocked()
			p.unlock()
			p.recycle(r)
			return l, nil
		}
	}

	if !isTimed {
		p.advanceLocked(clock.Read())
		c.since = p.clock.Now()
	}
	if err := p.refusalLocked(c, q, free); err != nil {
		g.tidy(q)
		p.unlock()
		p.recycle(r)
		return loan{}, err
	}
	if r == nil {
		r = p.newRequest(c)
	}
	p.beginLocked(r, c)
	g.enqueue(r, q)
	p.noteDepthLocked(r, level)
	if level > 0 && !free {
		g.pacer.Waited()
	}
	return p.waitAndUnlock(r, c)
}

// refusalLocked returns why a request may not even wait, or nil.
func (p *core) refusalLocked(c *claim, q *quota, free bool) error {
	g, level := &p.gate, int(c.level)
	c.seemsDeep = g.isTooDeep(level) && p.seemsDeeperLocked(c)
	switch {
	case p.closed:
		return ErrClosed
	case c.mode == adapter.IfIdle && g.isTooDeep(level) && (c.seemsDeep || g.strict):
		return ErrNoneFree
	case g.refuses(level) && c.seemsDeep:
		return errAskAgain
	case g.refuses(level):
		return p.tooDeepErrorLocked(c, level)
	case c.mode.IsTry() && !free:
		return ErrNoneFree
	case level == 0 && !free && !c.isReader && p.options.MaxWaiting > 0 && g.firstWaiting(q) >= p.options.MaxWaiting:
		p.ledger.QueueFull++
		return ErrQueueFull
	}
	return nil
}

func (p *core) newRequest(c *claim) *request {
	r := p.requests.Get().(*request)
	r.claim = *c
	return r
}

func (p *core) beginLocked(r *request, c *claim) {
	p.ledger.lastRequest++
	c.number = p.ledger.lastRequest
	r.progress = c.progress
	r.reset(&p.clock)
}

// recycle leaves nothing in r, which may be nil, that it would keep alive.
func (p *core) recycle(r *request) {
	if r != nil {
		r.ctx, r.scope, r.seat, r.candidate, r.loan, r.err = nil, nil, seat{}, nil, loan{}, nil
		r.isQueued, r.isStatement, r.finished = false, false, false
		p.requests.Put(r)
	}
}

// settleLocked hands out whatever the last change made available.
func (p *core) settleLocked() {
	if p.gate.queue.Len() > 0 || !p.stock.IsSettled() || p.spares.isAlert {
		p.serveLocked()
	}
}

func (p *core) serveLocked() {
	for {
		for p.gate.queue.Len() > 0 {
			r := p.gate.next(p.favouriteLocked(), p.clock.Now())
			if r == nil {
				break
			}
			p.admitLocked(r)
		}
		if p.options.Spare > 0 && p.lendSparesLocked() {
			continue
		}
		if p.stock.IsSettled() {
			return
		}
		// A request that fails for want of a connection frees a permit for the next.
		p.stock.Settle()
		if !p.obeyLocked() {
			p.clock.WakeBy(p.stock.Deadline())
			return
		}
	}
}

func (p *core) admitLocked(r *request) {
	level := r.ticket.Level()
	if p.gate.refuses(level) {
		p.failLocked(r, p.tooDeepErrorLocked(&r.claim, level))
		return
	}
	p.unqueueLocked(r)
	r.seat = p.gate.admit(r)
	p.noteQueueMovedLocked(r.seat)
	p.supplyLocked(r)
}

// unqueueLocked comes before r leaves the line.
func (p *core) unqueueLocked(r *request) {
	r.inQueue = p.clock.Now() - r.since
	r.wait.Wait = r.ticket.Wait
	r.wait.wasQueued = r.isQueued && r.ticket.Level() == 0
	p.ledger.leftQueue(r)
	if r.candidate != nil {
		p.spares.policy.Remove(r.candidate)
	}
}

// supplyLocked gives r a connection for its permit if one is ready, and else orders one.
func (p *core) supplyLocked(r *request) {
	level := int(r.seat.Level)
	p.noteDepthLocked(r, level)
	if r.mode != adapter.Fresh {
		want := r.want()
		if slot := p.stock.Take(p.gate.classOf(r.scope.class, level), &want); slot != nil {
			p.finishLocked(r, p.lendLocked(slot, r.seat, &r.claim), nil)
			return
		}
	}
	p.orderLocked(r, false)
}

func (p *core) orderLocked(r *request, again bool) {
	level := int(r.seat.Level)
	r.order = &order{Order: stock.Order{
		For: r, Want: r.want(), Class: p.gate.classOf(r.scope.class, level), Values: r.ctx, Level: level, Number: r.number,
		Again: again, Fresh: r.mode == adapter.Fresh, Try: r.mode.IsTry(), OpenLater: r.mode == adapter.Try,
	}}
	p.ordered.Set(&r.order.node, r, int64(r.since))
	p.stock.Place(&r.order.Order)
}

// obeyLocked acts on the stock's events, and reports whether there were any.
func (p *core) obeyLocked() (acted bool) {
	for e, ok := p.stock.Next(); ok; e, ok = p.stock.Next() {
		acted = true
		switch e.Kind {
		case stock.Filled:
			r := e.Order.For.(*request)
			p.closeOrderLocked(r)
			l := p.lendLocked(e.Slot, r.seat, &r.claim)
			l.conn.isNew = e.From == stock.Absent
			p.noteQueueMovedLocked(r.seat)
			p.finishLocked(r, l, nil)
		case stock.Failed:
			r := e.Order.For.(*request)
			p.closeOrderLocked(r)
			p.failLocked(r, p.noConnectionError(r, e.Err))
		case stock.Start:
			p.startTaskLocked(e.Values, connOf(e.Slot), e.Task)
		case stock.Cancel:
			connOf(e.Slot).task.cancel()
		case stock.Moved:
			p.tellMoveLocked(e.Slot, State(e.From), State(e.To), reasons[e.Reason])
		case stock.WrittenOff:
			p.warnLocked(diagnose.WrittenOff(e.Slot.ID(), p.stock.WrittenOff()))
		case stock.Held:
			p.checkHolderLocked(connOf(e.Slot))
		}
	}
	return acted
}

func (p *core) closeOrderLocked(r *request) {
	if r.order.HasWaited() {
		p.ledger.countWait(&r.claim)
	}
	p.ordered.Remove(&r.order.node)
	r.order = nil
}

// lendLocked starts a loan, which counts for nothing until its requester accepts it.
func (p *core) lendLocked(slot *stock.Slot, s seat, to *claim) loan {
	c := connOf(slot)
	c.seat, c.lentAt, c.isNew, c.isObserved = s, p.clock.Now(), false, true
	if p.options.TrackCallers {
		c.site = to.site
	}
	c.thread, c.isOnSpare = to.thread, to.isOnSpare
	c.wait = to.wait
	c.resumed = s.owner != nil && slot.LastOwner() == s.owner.ID()
	s.owner.Attach(&c.ofOwner)
	if !s.isSpare() {
		p.monitor.Moved()
	}
	p.ledger.DeepestLevel = max(p.ledger.DeepestLevel, int(s.Level))
	l := loan{conn: c, number: c.lease.Load()}
	if p.options.watchesHolders {
		c.lease.Add(1) // as work, so that it is not reclaimed on its way to the requester
		c.isLeakKnown = false
		p.stock.Remind(slot, c.lentAt+min(p.options.ThinkTimeout, p.options.LeakThreshold))
	}
	return l
}

// failLocked finishes r with err, whatever it is waiting for.
func (p *core) failLocked(r *request, err error) {
	if r.ticket.IsWaiting() {
		p.spares.policy.GaveUp(p.clock.Now(), p.clock.Now()-r.since)
		p.unqueueLocked(r)
		p.gate.dequeue(r)
	} else {
		if r.order != nil {
			p.stock.Withdraw(&r.order.Order)
			p.closeOrderLocked(r)
		}
		p.giveBackLocked(r.seat)
	}
	p.ledger.failed(&r.claim, p.clock.Now())
	p.finishLocked(r, loan{}, err)
}

func (p *core) finishLocked(r *request, l loan, err error) {
	if waited := p.clock.Now() - r.since; r.hasWaited {
		p.ledger.WaitTime += waited - r.waited
		r.waited = waited
	}
	p.monitor.WaitEnded(p.clock.Now())
	r.loan, r.err, r.finished = l, err, true
	if !r.isNudged { // or it is about to look
		p.outbox.wake(r, finished)
	}
}

func (p *core) giveBackLocked(s seat) {
	if p.gate.giveBack(s) {
		p.stock.SetCap(p.gate.capacity)
	}
}

// waitAndUnlock blocks until r is finished, tells c what came of it, and recycles it.
func (p *core) waitAndUnlock(r *request, c *claim) (loan, error) {
	p.settleLocked()
	warnedAt, isWaiting := r.tooDeepAt, !r.finished
	if isWaiting {
		p.ledger.beganToWait(r)
		p.watchForStallLocked(p.waitingLocked() == 1)
		if p.options.Spare > 0 && r.isQueued {
			p.askToRegisterLocked(r)
		}
	}
	if warnedAt > 0 {
		p.warnTooDeepLocked(r)
	}
	isBackingOff := r.order != nil && p.stock.IsBackingOff(&r.order.Order)
	p.unlockAndRun(!isWaiting)
	if isBackingOff {
		p.hurryDial(r)
	}

	for isOver := false; !isOver; {
		isOver = p.await(r) == finished || p.register(r, c)
	}
	if r.isVisitor {
		p.cancelOwnDials()
	}
	if r.tooDeepAt > warnedAt {
		p.change(func() { p.warnTooDeepLocked(r) })
	}
	l, err := r.loan, r.err
	if err == nil && r.ctx.Err() != nil { // a cancellation wins over a grant that races it
		l, err = loan{}, p.passOn(r)
	}
	c.progress = r.progress
	p.recycle(r)
	return l, err
}

// await returns r's next signal. If r's context ends first, it has r leave.
func (p *core) await(r *request) signal {
	switch done := r.ctx.Done(); {
	case r.isVisitor:
		return p.awaitAsVisitor(r)
	case done != nil:
		select {
		case s := <-r.ready:
			return s
		case <-done:
			p.leave(r)
		}
	}
	return <-r.ready
}

// leave finishes a request whose context has ended, unless it is finished already.
func (p *core) leave(r *request) {
	causes := causesOf(r.ctx)
	p.lock()
	if !r.finished {
		p.failLocked(r, p.leftErrorLocked(r, causes))
		p.gaveUpLocked(&r.wait)
		p.settleLocked()
	}
	p.unlock()
}

// passOn returns a connection that was granted as its requester left.
func (p *core) passOn(r *request) (err error) {
	causes, c := causesOf(r.ctx), r.loan.conn
	p.change(func() {
		p.giveBackLocked(c.endLoan())
		p.stock.PutBack(&c.Slot)
		p.ledger.failed(&r.claim, r.since+r.waited)
		err = p.leftErrorLocked(r, causes)
		p.gaveUpLocked(&r.wait)
	})
	return err
}

// maxRejections bounds the dials that a hook which refuses everything can cause.
const maxRejections = 3

// retry destroys a connection that a hook has refused. The request keeps its permit.
func (p *core) retry(c *claim, l loan, rejection error, newOnes *int) (loan, error) {
	slot := &l.conn.Slot
	var causes []error
	if c.ctx.Err() != nil {
		causes = causesOf(c.ctx)
	}
	r := p.newRequest(c)
	p.lock()
	p.beginLocked(r, c)
	r.seat = l.conn.endLoan()
	why := stock.CheckFailed
	if isRecall(rejection) {
		why = stock.Evicted
	} else if slot.Uses() == 0 && slot.Born() >= c.since {
		*newOnes++
	}
	p.stock.Return(slot, 0, why)
	switch {
	case p.closed:
		p.failLocked(r, ErrClosed)
	case causes != nil:
		p.failLocked(r, p.leftErrorLocked(r, causes))
		p.gaveUpLocked(&r.wait)
	case *newOnes == maxRejections || why == stock.CheckFailed && p.isOutOfTimeLocked(c):
		p.failLocked(r, p.causeErrorLocked(slot.Class(), "the driver refused every connection that was tried", rejection))
	default:
		p.orderLocked(r, true)
	}
	return p.waitAndUnlock(r, c)
}

// release ends a loan. Any reason but stock.Released destroys the connection.
func (p *core) release(l loan, why stock.Reason) {
	var now clock.Reading
	if p.mu.IsCrowded() {
		now = clock.Read()
	}
	p.mu.Lock()
	p.releaseAndUnlock(l, why, now)
}

// releaseAndUnlock takes a reading of the clock, or 0.
func (p *core) releaseAndUnlock(l loan, why stock.Reason, now clock.Reading) {
	if c := l.conn; l.isLive() {
		// The last reading will do, unless somebody needs the time.
		if now != 0 {
			p.advanceLocked(now)
		} else if !p.clock.IsFresh() || p.options.timesLoans || p.driver.AfterRelease != nil || p.waitingLocked() > 0 {
			p.advanceLocked(clock.Read())
		}
		if c.wait.endedAtDeadline(p.clock.Now()) {
			p.cutShortLocked(c)
		}
		holder := c.seat.owner.ID()
		p.countReleaseLocked(c)
		if c.seat.Level > 0 {
			p.paceLocked(c)
		}
		p.giveBackLocked(c.endLoan())
		p.stock.Return(&c.Slot, holder, why)
		p.settleLocked()
		p.tasks.announce()
	} else if l.wasReclaimed() {
		p.closeReclaimedLocked(c)
	}
	p.unlock()
}

// paceLocked may keep the primary permit of a nested loan that is ending for the next one.
// A visitor keeps none, as it cannot set the alarm that would free it.
func (p *core) paceLocked(c *conn) {
	g, now := &p.gate, p.clock.Now()
	if c.seat.Partition == 0 && g.pacer.Wants(now-c.lentAt) && !p.clock.IsVisited() && g.queue.IsPlain() && g.queue.HoldBack() {
		p.clock.WakeBy(g.pacer.Keep(now))
	}
}

// waitingLocked counts the requests that wait for a permit or a connection.
func (p *core) waitingLocked() int { return p.gate.queue.Len() + p.ordered.Len() }

// change runs f under the lock, and deals with what follows from it.
func (p *core) change(f func()) {
	p.lock()
	defer p.unlock()
	f()
	p.settleLocked()
	p.tasks.announce()
}

// lock takes the mutex and brings the clock up to date.
func (p *core) lock() {
	now := clock.Read()
	p.mu.Lock()
	p.advanceLocked(now)
}

func (p *core) advanceLocked(now clock.Reading) {
	p.clock.Advance(now)
	p.stock.SetTime(p.clock.Now())
}

func (p *core) unlock() {
	if p.outbox.isFull {
		p.unlockAndRun(true)
	} else {
		p.mu.Unlock()
	}
}

// unlockAndRun drops the mutex, wakes requests, and only then starts the user's
// callbacks. A caller that is about to wait in line does not wait for those.
func (p *core) unlockAndRun(mayWait bool) {
	out := &p.outbox
	woken, calls := out.woken, out.calls
	*out = outbox{}
	p.mu.SetCrowded(p.gate.queue.Len() > 0)
	p.mu.Unlock()
	for woken != nil {
		r := woken
		woken, r.nextWoken = r.nextWoken, nil
		r.wake()
	}
	if calls != nil {
		p.run(calls, mayWait)
	}
}

func (p *core) run(calls *calls, mayWait bool) {
	if calls.events != nil {
		p.errands.Run(mayWait, calls.events...)
	}
	for _, w := range calls.warnings {
		p.errands.Warn(mayWait, "nestpool: "+w.Message, w.Args...)
	}
}

func isDone(done <-chan struct{}) bool {
	if done == nil {
		return false
	}
	select {
	case <-done:
		return true
	default:
		return false
	}
}
