// Package readahead lets the pool move open rows into memory while their reader is idle, which
// frees their spare. It owns the turns between reader and mover, and the limits on memory.
// nestsql and nestpgx call it, and each stores its own kind of rows.
package readahead

import (
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
)

const (
	// MinIdle is how long a reader must have left its rows alone before they are moved.
	MinIdle = 2 * time.Millisecond

	// Never is the time until the next try, for rows that cannot move.
	Never = clock.Forever

	maxPerResult = 1 << 20  // bytes of values
	maxPerPool   = 64 << 20 // bytes of memory

	// retryWhenFull gives the readers time to use up what has been stored.
	retryWhenFull = 100 * time.Millisecond
)

// A Budget is the memory that one pool's moved rows take. It is unused when it is zero.
type Budget struct{ used atomic.Int64 }

// A Cost is what a stored row counts for.
type Cost struct {
	Values   int // bytes of data
	Overhead int // bytes of headers and pointers
}

// Turns lets a result's reader and the pool's mover use it one at a time. The reader goes first.
type Turns struct {
	budget  *Budget
	turn    chan struct{} // not a mutex, as waiting for that would stop a synctest bubble's clock
	readers atomic.Int32  // in a call, or waiting for their turn

	// Whoever has the turn owns these.
	idleSince time.Time
	stored    Cost
}

// NewTurns is for rows that have just been opened.
func NewTurns(budget *Budget) *Turns {
	return &Turns{budget: budget, turn: make(chan struct{}, 1), idleSince: time.Now()}
}

// Enter begins a call of the reader's. It waits while the mover reads one row.
func (t *Turns) Enter() {
	t.readers.Add(1)
	t.turn <- struct{}{}
}

// Leave ends that call.
func (t *Turns) Leave() {
	t.idleSince = time.Now()
	<-t.turn
	t.readers.Add(-1)
}

// A Result is rows that may be moved. Its methods are called with the turn.
type Result interface {
	// IdleBeforeMove returns how long the reader must have been idle, or Never.
	IdleBeforeMove() time.Duration

	// StoreNext reads one more row or result set into memory. It reports false once it
	// has ended the loan, or has found that the rest cannot be moved.
	StoreNext() (more bool)
}

// Move stores as much of r as it may, and returns how long to wait before another try.
func (t *Turns) Move(r Result) (retryIn time.Duration) {
	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	default:
		return MinIdle
	}
	needed := r.IdleBeforeMove()
	if needed == Never {
		return Never
	}
	if idle := time.Since(t.idleSince); idle < needed {
		return MinIdle // and not all that is lacking, since the reader's next call may need less
	}
	for t.readers.Load() == 0 {
		if t.stored.Values >= maxPerResult || t.budget.used.Load() >= maxPerPool {
			return retryWhenFull
		}
		if !r.StoreNext() {
			return Never
		}
	}
	return MinIdle
}

// Spend counts a row that has been stored.
func (t *Turns) Spend(c Cost) {
	t.stored.Values += c.Values
	t.stored.Overhead += c.Overhead
	t.budget.used.Add(int64(c.Values + c.Overhead))
}

// Refund undoes Spend, for a row that the reader has had or has skipped.
func (t *Turns) Refund(c Cost) { t.Spend(Cost{-c.Values, -c.Overhead}) }

// RefundAll is for rows that are closed.
func (t *Turns) RefundAll() { t.Refund(t.stored) }
