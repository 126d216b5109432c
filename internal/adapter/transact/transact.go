// Package transact runs a database transaction over a nestpool unit of work. It
// is the part of Transact that nestsql and nestpgx have in common, and owns the transaction's state.
package transact

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nestpool/nestpool"
)

// ErrRollbackOnly is re-exported by each adapter.
var ErrRollbackOnly = errors.New("nestpool: the transaction was rolled back because an inner one failed")

var (
	errEnded        = fmt.Errorf("%w: the transaction has ended", nestpool.ErrCannotShare)
	errOtherOptions = fmt.Errorf("%w: the transaction has another isolation level or access mode", nestpool.ErrCannotShare)
	errDidNotReturn = errors.New("it panicked")
	errLeftOpen     = errors.New("it was neither committed nor rolled back")
)

// A Manager runs the transactions of one pool of T. X is the driver's
// transaction, and O its options.
type Manager[T, X any, O comparable] struct {
	Pool *nestpool.Pool[T]

	// Begin sends BEGIN. Its context lasts as long as the transaction.
	Begin func(context.Context, nestpool.Conn[T], O) (X, error)
	// IsSound says whether a connection may be kept although no transaction began on it.
	// beginErr is nil if BEGIN was never sent.
	IsSound func(conn nestpool.Conn[T], beginErr error) bool
	// End commits or rolls back, and says whether the connection is still sound.
	End func(ctx context.Context, conn nestpool.Conn[T], tx X, commit bool) (sound bool, err error)
	// Abort, if set, cuts off a connection that another goroutine is using.
	Abort func(T)
	// AwaitClose, if set, follows the end of a transaction whose connection was not sound.
	AwaitClose func(nestpool.Conn[T], T)
}

// A Transaction is the state of the outermost Run.
type Transaction[T, X any, O comparable] struct {
	manager *Manager[T, X, O]
	unit    *nestpool.Unit
	options O

	mu         sync.Mutex
	ended      bool
	busy       bool
	closeOpen  func() // ends the statement that has left it busy, if that can be done
	failure    error
	lost       error // why no statement may run, though it has not ended
	runs       int   // inner ones in progress
	savepoints []savepoint
	lastNumber int
	handles    []nestpool.Conn[T]

	begun       bool
	conn        T
	firstHandle nestpool.Conn[T] // the one that sent BEGIN
	tx          X
	life        context.Context // that of Begin
	cancel      context.CancelFunc
}

// Of returns the transaction that a request with ctx belongs to, or nil.
func (m *Manager[T, X, O]) Of(ctx context.Context) *Transaction[T, X, O] {
	if m.Pool.UnitOf(ctx) == nil {
		return nil
	}
	return ctx.Value(m).(*Transaction[T, X, O]) // only Run makes this pool's units
}

// Run calls fn in a new transaction, or in the one that ctx belongs to.
func (m *Manager[T, X, O]) Run(ctx context.Context, options O, fn func(context.Context) error) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	outcome := errDidNotReturn
	t := m.Of(ctx)
	if t != nil {
		if err := t.Admits(options); err != nil {
			return err
		}
		t.countRun(1, nil)
		defer func() { t.countRun(-1, outcome) }()
	} else {
		t = &Transaction[T, X, O]{manager: m, options: options}
		ctx, t.unit = m.Pool.BeginUnit(context.WithValue(ctx, m, t), nestpool.Shareable)
		defer func() { err = t.end(ctx, outcome) }()
	}
	outcome = fn(ctx)
	if outcome == nil {
		outcome = ctx.Err()
	}
	return outcome
}

// Join takes a handle on the unit's connection, and sends BEGIN if it is the
// first. Before that, vet may refuse the connection. With an error, or if it is
// refused, the handle is released. A transaction that has not begun then gives up a
// connection that is not sound, and is free to take another.
func (t *Transaction[T, X, O]) Join(ctx context.Context, handle nestpool.Conn[T], vet func() (bool, error)) (ok bool, err error) {
	t.settleSavepoints()
	t.mu.Lock()
	begun := t.begun
	if err = t.refusalLocked(); err == nil {
		t.handles, t.busy = append(t.handles, handle), !begun
	}
	t.mu.Unlock()
	if err != nil {
		handle.Release()
		return false, err
	}
	if begun {
		return true, nil
	}
	sound, conn := false, handle.Value()
	defer func() {
		if !sound {
			t.unit.Discard()
		}
		if !ok {
			t.Release(handle)
		}
		t.Leave()
		if !sound {
			t.awaitClose(handle, conn)
		}
	}()
	keep, err := vet()
	if !keep || err != nil {
		sound = keep && t.manager.IsSound(handle, nil)
		return false, err
	}
	sound, err = t.begin(ctx, handle)
	return err == nil, err
}

// begin reports whether the connection is sound. Closing one that is may lose an in-memory database.
func (t *Transaction[T, X, O]) begin(ctx context.Context, handle nestpool.Conn[T]) (sound bool, err error) {
	if err := handle.StartWork(); err != nil {
		return false, err
	}
	defer handle.EndWork()
	if err := ctx.Err(); err != nil {
		return t.manager.IsSound(handle, nil), err
	}
	// Some drivers tie the transaction to this context, so the first statement's
	// deadline may apply to BEGIN and no further.
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, cancel)
	tx, err := t.manager.Begin(life, handle, t.options)
	wasCancelled := !stop()
	if err != nil {
		cancel()
		return t.manager.IsSound(handle, err), cmp.Or(ctx.Err(), err)
	}
	if !wasCancelled && t.adopt(life, cancel, handle, tx) {
		return true, nil
	}
	defer cancel()
	rollback, endRollback := context.WithTimeout(context.WithoutCancel(ctx), rollbackTimeout)
	defer endRollback()
	sound, _ = t.manager.End(rollback, handle, tx, false) // nothing has run in it
	return sound, cmp.Or(ctx.Err(), errEnded)
}

// adopt makes tx the transaction, unless Run has ended meanwhile.
func (t *Transaction[T, X, O]) adopt(life context.Context, cancel context.CancelFunc, handle nestpool.Conn[T], tx X) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.ended {
		t.begun, t.tx = true, tx
		t.firstHandle, t.conn = handle, handle.Value()
		t.life, t.cancel = life, cancel
	}
	return !t.ended
}

// Tx returns the driver's transaction, to a caller that has joined.
func (t *Transaction[T, X, O]) Tx() X { return t.tx }

// Release gives back a handle that has joined.
func (t *Transaction[T, X, O]) Release(handle nestpool.Conn[T]) {
	t.mu.Lock()
	t.handles = slices.DeleteFunc(t.handles, func(h nestpool.Conn[T]) bool { return h == handle })
	t.mu.Unlock()
	handle.Release()
}

// Enter claims handle's connection for one statement, until Leave, and starts
// work on it. It never waits. On a nil Transaction it only starts the work.
func (t *Transaction[T, X, O]) Enter(handle nestpool.Conn[T]) error {
	if t != nil {
		if err := t.claim(); err != nil {
			return err
		}
	}
	err := handle.StartWork()
	if err != nil {
		t.Leave()
	}
	return err
}

// IfIdle calls f, which must not block, unless a statement is running or the transaction has ended.
// Unlike Enter, it cannot make a statement or the end find the connection busy.
func (t *Transaction[T, X, O]) IfIdle(handle nestpool.Conn[T], f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.refusalLocked() == nil && handle.StartWork() == nil {
		defer handle.EndWork()
		f()
	}
}

func (t *Transaction[T, X, O]) claim() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	err := t.refusalLocked()
	t.busy = t.busy || err == nil
	return err
}

func (t *Transaction[T, X, O]) refusalLocked() error {
	switch {
	case t.ended:
		return errEnded
	case t.busy:
		return nestpool.ErrBusy
	}
	return t.lost
}

// LeaveOpen says that the statement's results have gone to the caller. If they
// are still open at the end, closeOpen is called, and may close them and Leave.
func (t *Transaction[T, X, O]) LeaveOpen(closeOpen func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closeOpen = closeOpen
}

// Leave ends Enter's claim, but not its work. On a nil Transaction it does nothing.
func (t *Transaction[T, X, O]) Leave() {
	if t == nil {
		return
	}
	t.mu.Lock()
	t.busy, t.closeOpen = false, nil
	t.mu.Unlock()
	t.reclaimHandles()
}

// reclaimHandles releases every handle once no statement can use one again.
func (t *Transaction[T, X, O]) reclaimHandles() (busy bool) {
	t.mu.Lock()
	var handles []nestpool.Conn[T]
	busy = t.busy
	if t.ended && !busy {
		handles = slices.Clone(t.handles)
	}
	t.mu.Unlock()
	for _, h := range handles {
		h.Release()
	}
	return busy
}
