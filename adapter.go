package nestpool

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/stock"
)

// This file has what only nestsql and nestpgx use; see internal/adapter.

func init() {
	adapter.Attach = func(options, extras any) { options.(*Options).extras = extras }
}

// extras are an adapter's settings, with connections boxed.
type extras struct {
	adapter.Settings
	patientDials, patientWaits bool
	choseNoPurge               bool // Options.Purge was left at its default
	beforeLend                 func(ctx context.Context, conn box, ownDial bool) error
	isLeaving                  func(box) bool
}

// attach needs options whose defaults have not been applied yet.
func attach[T any](p *Pool[T], o *Options) {
	given, ok := o.extras.(*adapter.Extras[T, Conn[T]])
	if !ok {
		return
	}
	x := &p.core.driver.extras
	given.Pool, x.Settings = adapted[T]{p.core}, given.Settings
	x.choseNoPurge = o.Purge == 0
	x.patientDials, x.patientWaits = x.Patient && o.DialTimeout == 0, x.Patient && o.AcquireTimeout == 0
	if given.BeforeLend != nil {
		x.beforeLend = func(ctx context.Context, b box, own bool) error { return given.BeforeLend(ctx, unbox[T](b), own) }
	}
	if given.IsLeaving != nil {
		x.isLeaving = func(b box) bool { return given.IsLeaving(unbox[T](b)) }
	}
}

// adapted is a pool as an adapter sees it.
type adapted[T any] struct{ *core }

func (a adapted[T]) Borrow(ctx context.Context, mode adapter.Mode) (Conn[T], error) {
	l, err := a.acquire(ctx, scopeOf(ctx), mode)
	return Conn[T]{l}, err
}

func (adapted[T]) Discard(c Conn[T], isStuck bool) {
	if isStuck {
		c.loan.locked(func() { c.loan.conn.MarkStuck() })
	}
	c.loan.end(stock.Discarded)
}

func (adapted[T]) CutShort(c Conn[T], err error) { c.loan.report(err, false) }

func (a adapted[T]) Visit(chosen func(T) bool, hook func(context.Context, T) error) {
	a.lock()
	defer a.unlock()
	var visited []*stock.Slot
	for slot := range a.stock.Slots() {
		if c := connOf(slot); slot.IsIdle() && chosen(unbox[T](c.value)) {
			c.visit, visited = boxedHook(hook), append(visited, slot)
			a.stock.StartVisit(slot)
		}
	}
	for a.settleLocked(); slices.ContainsFunc(visited, (*stock.Slot).IsVisited); {
		a.awaitChangeLocked(nil)
	}
}

func (a adapted[T]) Queued() (int64, time.Duration) {
	a.lock()
	defer a.unlock()
	return a.ledger.queued, a.ledger.queuedTime
}

func (a adapted[T]) Served() (int64, time.Duration) {
	return a.ledger.servedWaits.Load(), time.Duration(a.ledger.servedWaitTime.Load())
}

func (a adapted[T]) Resize(primary int, reserved []int, spares int) error {
	return a.resize(primary, reserved, spares)
}

func (a adapted[T]) OfferRows(c Conn[T], move func() time.Duration) { a.offerRows(c.loan, move) }

func (a adapted[T]) RowsMoved(c Conn[T]) func() { return a.rowsMoved(c.loan) }

func (a adapted[T]) AwaitClose(c Conn[T]) {
	a.lock()
	defer a.unlock()
	for c.loan.conn.IsClosing() {
		a.awaitChangeLocked(nil)
	}
}

func (adapted[T]) IsOnSpare(c Conn[T]) bool {
	return c.loan.share == nil && c.loan.isLive() && c.loan.conn.isOnSpare
}

func (a adapted[T]) IsCrowded() bool { return a.mu.IsCrowded() }

func (a adapted[T]) Warn(message string, args ...any) { a.errands.Warn(true, message, args...) }

// seemsDeeperLocked reports whether a request is too deep only by loans that are
// on their way back, such as a cancelled transaction's, or by rows that were moved.
func (p *core) seemsDeeperLocked(c *claim) bool {
	level := int(c.level)
	if p.gate.owners.HasGap(&c.lineage) {
		level--
	}
	if p.driver.isLeaving == nil || level > 4*maxPartitions {
		return !p.gate.isTooDeep(level)
	}
	for held := range p.gate.owners.Loans(&c.lineage) {
		if p.driver.isLeaving(held.(*conn).value) {
			level--
		}
	}
	return !p.gate.isTooDeep(level)
}

var errAskAgain = errors.New("nestpool: ask again")

// askAgain is how a strict pool gives those loans 5 s to arrive.
func (p *core) askAgain(c *claim, polls int) (loan, error) {
	const pause, most = 2 * time.Millisecond, 2500
	time.Sleep(pause)
	switch {
	case c.ctx.Err() != nil:
		return loan{}, p.ledger.cancelled(c.ctx)
	case polls < most:
		return p.ask(c)
	}
	p.lock()
	defer p.unlock()
	return loan{}, p.tooDeepErrorLocked(c, int(c.level))
}
