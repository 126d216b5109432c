package nestpool

import (
	"context"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/locks"
)

// This file has what only nestsql and nestpgx use; see internal/adapter.

// adapterSettings are an adapter's, with connections boxed.
type adapterSettings struct {
	adapter.Settings
	patientDials, patientWaits bool // the adapter is Patient, and the user has set no such timeout
	choseNoPurge               bool // Options.Purge was left at its default
	beforeLend                 func(ctx context.Context, conn box, ownDial bool) error
	isLeaving                  func(box) bool
	sessionOf                  func(box) int64
	probe                      func(ctx context.Context, conn box, isExtra bool, use func(locks.Server)) bool
}

// attachAdapter needs options whose defaults have not been applied yet.
func attachAdapter[T any](p *core, o *Options) {
	given := adapter.Attached[T, Conn[T]](o)
	if given == nil {
		return
	}
	given.Pool = adapted[T]{p}
	s := &p.driver.adapterSettings
	s.Settings = given.Settings
	s.patientDials = s.Patient && o.DialTimeout == 0
	s.patientWaits = s.Patient && o.AcquireTimeout == 0
	s.choseNoPurge = o.Purge == 0
	if given.BeforeLend != nil {
		s.beforeLend = func(ctx context.Context, b box, own bool) error { return given.BeforeLend(ctx, unbox[T](b), own) }
	}
	if given.SessionOf != nil {
		s.sessionOf = func(b box) int64 { return given.SessionOf(unbox[T](b)) }
		s.probe = func(ctx context.Context, b box, isExtra bool, use func(locks.Server)) bool {
			return given.Probe(ctx, unbox[T](b), isExtra, use)
		}
	}
	if given.IsLeaving != nil {
		s.isLeaving = func(b box) bool { return given.IsLeaving(unbox[T](b)) }
	}
}

// adapted is a pool as an adapter sees it.
type adapted[T any] struct{ *core }

func (a adapted[T]) Borrow(ctx context.Context, mode adapter.Mode) (Conn[T], error) {
	l, err := a.acquire(ctx, mode)
	return Conn[T]{l}, err
}

func (adapted[T]) Discard(c Conn[T], isStuck bool) {
	if isStuck {
		c.loan.locked(func() { c.loan.conn.MarkStuck() })
	}
	c.loan.end(conns.Discarded)
}

func (adapted[T]) CutShort(c Conn[T], err error) { c.loan.report(err, false) }

func (adapted[T]) Expose(c Conn[T]) error                { return c.loan.expose() }
func (adapted[T]) SetInTransaction(c Conn[T], isIn bool) { c.loan.setInTransaction(isIn) }
func (adapted[T]) Explain(c Conn[T], err error) error    { return c.loan.explain(err) }

func (adapted[T]) IsCancelled(c Conn[T]) bool { return c.loan.isCancelled() }

func (a adapted[T]) CountConnectError() { a.change(func() { a.counters.ConnectErrors++ }) }

func (a adapted[T]) Visit(chosen func(T) bool, hook func(context.Context, T) error) {
	a.lock()
	defer a.unlock()
	var visited []*conns.Slot
	for slot := range a.conns.Slots() {
		if c := connOf(slot); slot.IsIdle() && chosen(unbox[T](c.value)) {
			c.visit = boxedHook(hook)
			visited = append(visited, slot)
			a.conns.StartVisit(slot)
		}
	}
	a.dispatchLocked()
	for slices.ContainsFunc(visited, (*conns.Slot).IsVisited) {
		a.tasks.awaitChangeLocked(nil)
	}
}

func (a adapted[T]) Queued() (int64, time.Duration) {
	a.lock()
	defer a.unlock()
	return a.counters.queued, a.counters.queuedTime
}

func (a adapted[T]) Served() (int64, time.Duration) {
	return a.counters.servedWaits.Load(), time.Duration(a.counters.servedWaitTime.Load())
}

func (a adapted[T]) Resize(primary int, reserved []int, spares int) error {
	return a.resize(primary, reserved, spares)
}

func (a adapted[T]) OfferRows(c Conn[T], move func() time.Duration) { a.spares.offerRows(c.loan, move) }

func (a adapted[T]) RowsMoved(c Conn[T]) func() { return a.spares.rowsMoved(c.loan) }

func (a adapted[T]) AwaitClose(c Conn[T]) {
	a.lock()
	defer a.unlock()
	for c.loan.conn.IsClosing() {
		a.tasks.awaitChangeLocked(nil)
	}
}

func (adapted[T]) IsOnSpare(c Conn[T]) bool {
	return c.loan.share == nil && c.loan.isLive() && c.loan.conn.grant.use == forStatement
}

func (a adapted[T]) IsCrowded() bool { return a.isCrowded.Load() }

func (a adapted[T]) Warn(message string, args ...any) { a.callbacks.Warn(true, message, args...) }
