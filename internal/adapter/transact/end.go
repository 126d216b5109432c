package transact

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nestpool/nestpool"
)

const rollbackTimeout = 15 * time.Second

// end commits if outcome is nil and nothing inside failed, and otherwise rolls back.
func (t *Transaction[T, X, O]) end(ctx context.Context, outcome error) error {
	defer t.unit.End()
	t.settleSavepoints()
	busy := t.shutOut()
	t.mu.Lock()
	begun, failure := t.begun, t.failure
	t.mu.Unlock()
	if outcome == nil && failure != nil {
		outcome = fmt.Errorf("%w: %w", ErrRollbackOnly, failure)
	}
	if begun {
		defer t.cancel()
	}
	if busy {
		// Closing the connection is the only rollback that cannot race with its user.
		t.unit.Discard()
		if begun && t.manager.Abort != nil {
			t.manager.Abort(t.conn)
		}
		return cmp.Or(outcome, fmt.Errorf("cannot commit: %w", nestpool.ErrBusy))
	}
	if !begun {
		return outcome
	}
	if outcome == nil {
		defer context.AfterFunc(ctx, t.cancel)()
	} else {
		defer time.AfterFunc(rollbackTimeout, t.cancel).Stop()
	}
	return cmp.Or(outcome, t.finish(ctx, outcome == nil))
}

// shutOut refuses further statements and takes back every handle, unless a
// statement is running.
func (t *Transaction[T, X, O]) shutOut() (busy bool) {
	t.mu.Lock()
	t.ended = true
	if t.runs+len(t.savepoints) > 0 {
		t.failLocked(errLeftOpen)
	}
	closeOpen := t.closeOpen
	t.mu.Unlock()
	if closeOpen != nil {
		closeOpen()
	}
	return t.reclaimHandles()
}

func (t *Transaction[T, X, O]) finish(ctx context.Context, commit bool) (err error) {
	sound := false
	defer func() {
		if !sound {
			t.unit.Discard()
			t.awaitClose(t.firstHandle, t.conn)
		}
	}()
	handle, err := t.manager.Pool.Acquire(context.WithoutCancel(t.life))
	if err != nil {
		return err
	}
	defer handle.Release()
	if err := handle.StartWork(); err != nil {
		return err
	}
	defer handle.EndWork()
	handle.Report(ctx.Err()) // so that the pool learns of callers who give up
	sound, err = t.manager.End(t.life, handle, t.tx, commit)
	return err
}

func (t *Transaction[T, X, O]) awaitClose(handle nestpool.Conn[T], conn T) {
	if t.manager.AwaitClose != nil {
		t.manager.AwaitClose(handle, conn)
	}
}
