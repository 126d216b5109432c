package transact

import (
	"fmt"
	"slices"
)

// A savepoint is an inner transaction that is open.
type savepoint struct {
	number int
	settle func()
}

// Admits checks the options of an inner transaction. Zero options fit any.
func (t *Transaction[T, X, O]) Admits(options O) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	var zero O
	switch {
	case t.ended:
		return errEnded
	case options != zero && options != t.options:
		return errOtherOptions
	}
	return nil
}

// Fail keeps the transaction from committing, unless err is nil.
func (t *Transaction[T, X, O]) Fail(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.failLocked(err)
}

func (t *Transaction[T, X, O]) failLocked(err error) {
	if t.failure == nil {
		t.failure = err
	}
}

// countRun counts an inner Run in or out. One that is still going at the end
// has done only part of its work.
func (t *Transaction[T, X, O]) countRun(change int, outcome error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.runs += change
	t.failLocked(outcome)
}

// OpenSavepoint returns a number for an inner transaction. settle, if not nil,
// is called before each further statement while it is open, so that a rollback
// which is already due cannot undo that statement.
func (t *Transaction[T, X, O]) OpenSavepoint(settle func()) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastNumber++
	t.savepoints = append(t.savepoints, savepoint{t.lastNumber, settle})
	return t.lastNumber
}

// CloseSavepoint ends an inner transaction, and those opened after it. If that
// failed, the server may have left the transaction, so no statement may follow.
func (t *Transaction[T, X, O]) CloseSavepoint(number int, committed bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := slices.IndexFunc(t.savepoints, func(s savepoint) bool { return s.number == number })
	if i < 0 && !committed {
		return // it went with an earlier one
	}
	t.failLocked(err)
	if err != nil {
		t.lost = fmt.Errorf("%w: %w", ErrRollbackOnly, err)
	}
	if i >= 0 {
		if committed && i < len(t.savepoints)-1 {
			t.failLocked(errLeftOpen)
		}
		t.savepoints = t.savepoints[:i]
	}
}

func (t *Transaction[T, X, O]) settleSavepoints() {
	t.mu.Lock()
	open := slices.Clone(t.savepoints)
	t.mu.Unlock()
	for _, s := range slices.Backward(open) {
		if s.settle != nil {
			s.settle()
		}
	}
}
