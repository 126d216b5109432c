// Package adapter is what nestsql and nestpgx know of the core beyond its public API, and what
// they have in common: the rule for dividing a total, and the errors of dials. The root package
// reads its settings. It is internal, since whatever is exported stays for good.
package adapter

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nestpool/nestpool/internal/locks"
)

// Extras are an adapter's settings for a pool of T whose loans are C.
type Extras[T, C any] struct {
	Settings

	// BeforeLend replaces Driver.BeforeLend. ownDial says that the connection is
	// new, and was opened with this very request's values.
	BeforeLend func(ctx context.Context, conn T, ownDial bool) error

	// IsLeaving says that a lent connection will come back whatever its owner
	// does. It is called under the pool's lock, beside the holder.
	IsLeaving func(T) bool

	// SessionOf returns the server's id for a connection, or 0 if it is not known. It is called
	// under the pool's lock. Setting it turns on the watch for lock cycles, which needs Probe too.
	SessionOf func(T) int64

	// Probe calls use, unless the server cannot be asked on conn, and reports whether conn is
	// still sound. isExtra says that conn was opened beyond the cap.
	Probe func(ctx context.Context, conn T, isExtra bool, use func(locks.Server)) (isSound bool)

	// Pool is filled in by nestpool.New.
	Pool Pool[T, C]
}

// Settings are the Extras that do not depend on the pool's type.
type Settings struct {
	// Patient keeps the pool's default timeouts from cutting a dial short, since
	// the driver has the user's own. A timeout that is set in Options still holds.
	// The default AcquireTimeout counts only time in which the queue does not move.
	// And since a dial runs the user's hooks with one caller's values, its failure
	// reaches other callers only if IsOutage says so.
	Patient bool

	// KeepOpen is a number of connections that the pool opens, and replaces.
	KeepOpen int

	// Values, if set, are those of the dials for KeepOpen and MinIdle.
	Values context.Context

	// IsFull says that a dial failed because the server has no room.
	IsFull func(error) bool

	// MayBeOneSession says that a fatal error need not mean an outage. Unless the user has
	// chosen a PurgePolicy, the other connections are then checked, and not closed.
	MayBeOneSession func(error) bool

	// IsDialling, if set, says that a holder is waiting for a dial of its own. It is called
	// under the pool's lock.
	IsDialling func() bool

	// HasStatements says that some requests are known to be single statements, by their
	// Mode or by IsStatement.
	HasStatements bool

	// WorkIsRemote says that a holder at work waits only for the server.
	WorkIsRemote bool

	// IsStatement is called on a waiting request's goroutine, in a stall.
	IsStatement func() bool
}

// A Pool has the operations that only adapters need.
type Pool[T, C any] interface {
	// Borrow is Acquire in the given mode.
	Borrow(context.Context, Mode) (C, error)

	// Discard is Conn.Discard, but is no sign that work was cut short. A connection is stuck
	// if a call past its time limit is still using it. Its slot is then written off unless
	// Driver.Close returns at once.
	Discard(c C, isStuck bool)

	// CutShort is Conn.Report for work whose context had ended. It never starts a purge.
	CutShort(C, error)

	// Expose is Conn.StartWork for the rest of a loan, whose holder can now use the connection unseen.
	Expose(C) error

	// SetInTransaction is called from the user's call that begins or ends one.
	SetInTransaction(c C, isIn bool)

	// Explain is given the outcome of each statement, before its loan ends. It returns that, or
	// an ErrLockCycle if the pool had the statement cancelled.
	Explain(C, error) error

	// IsCancelled reports whether the pool had the last statement cancelled, and Explain has yet to say so.
	IsCancelled(C) bool

	// CountConnectError is for a holder whose own dial has failed.
	CountConnectError()

	// Visit runs hook, as Driver.Ping is run, on each idle connection that chosen
	// picks, and waits for that. chosen is called under the pool's lock.
	Visit(chosen func(T) bool, hook func(context.Context, T) error)

	// IsCrowded reports whether requests were lately waiting for a permit. It takes no lock.
	IsCrowded() bool

	// Queued returns how many requests have waited for a permit, and how long.
	Queued() (int64, time.Duration)

	// Served returns how many acquires have succeeded after waiting, and how long they waited.
	// A difference of two Stats would fall when a grant is cancelled or refused.
	Served() (int64, time.Duration)

	// Resize takes valid sizes, and lets a hard total go below the pool's minimums.
	Resize(primary int, reserved []int, spares int) error

	// IsOnSpare tells the holder that it got a spare for a single statement. If it hands
	// rows to its caller, it should offer them.
	IsOnSpare(C) bool

	// OfferRows lets the pool call move, on a goroutine of its own, when it needs the spare
	// in a stall. move tries to read the rows into memory and end the loan. If it cannot, it
	// returns how long to wait before the next try.
	OfferRows(c C, move func() (retryIn time.Duration))

	// RowsMoved comes before such a loan ends. The rows' Close must call what it returns,
	// which does nothing the second time.
	RowsMoved(C) (closed func())

	// AwaitClose is for a loan that has ended. If its connection is being closed, it waits
	// until that is done or has been written off.
	AwaitClose(C)

	// Warn logs as the pool does, so that the logger can harm nothing.
	Warn(message string, args ...any)
}

// A Mode says how a request may be served.
type Mode uint8

const (
	// Usual is as Acquire.
	Usual Mode = iota
	// Statement is Usual for a single statement, which may get the first spare.
	Statement
	// Try is as TryAcquire.
	Try
	// IfIdle is as TryAcquire, but ErrNoneFree leaves no trace: no dial, no event.
	IfIdle
	// Fresh takes only a connection that is opened for this very request.
	Fresh
	// Probe is the pool's own request, to ask the server about locks. It is counted nowhere.
	Probe
)

// IsTry reports whether the request waits for neither a permit nor a dial.
func (m Mode) IsTry() bool { return m == Try || m == IfIdle }

// Errors with which BeforeLend refuses a connection.
var (
	// ErrOverdue says that it did not answer in time. The others are then pinged.
	ErrOverdue = errors.New("the connection did not answer in time")
	// ErrStuck is ErrOverdue for a call that is still going; see Pool.Discard.
	ErrStuck = fmt.Errorf("%w, and the driver has not returned", ErrOverdue)
)

// A Slot is the field of nestpool.Options in which an adapter leaves its Extras.
type Slot struct{ extras any }

func (s *Slot) slot() *Slot { return s }

// Options is a *nestpool.Options, which embeds a Slot.
type Options interface{ slot() *Slot }

// Attach puts extras in o, for nestpool.New to find.
func Attach[T, C any](o Options, extras *Extras[T, C]) { o.slot().extras = extras }

// Attached returns nil if o has no extras for such a pool.
func Attached[T, C any](o Options) *Extras[T, C] {
	extras, _ := o.slot().extras.(*Extras[T, C])
	return extras
}
