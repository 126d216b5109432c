package nestpool

import (
	"errors"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/stock"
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

// reasons gives the stock's reasons their names.
var reasons = [stock.Reasons]Reason{
	stock.Acquired: ReasonAcquired, stock.Released: ReasonReleased, stock.Spare: ReasonSpare,
	stock.Discarded: ReasonDiscarded, stock.CheckFailed: ReasonCheckFailed, stock.Aged: ReasonAged,
	stock.Unused: ReasonUnused, stock.Evicted: ReasonEvicted, stock.Fatal: ReasonFatal, stock.Purged: ReasonPurged,
	stock.WornOut: ReasonWornOut, stock.Reclaimed: ReasonReclaimed, stock.Hijacked: ReasonHijacked,
	stock.Surplus: ReasonSurplus, stock.Shrunk: ReasonShrunk, stock.PoolClosed: ReasonClosed,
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

// An AcquireEvent is the outcome of one request for a connection. Further
// handles on a unit's connection cause none.
type AcquireEvent struct {
	Class  string
	Level  int
	Waited time.Duration
	Err    error
}

// A ReleaseEvent is the end of one loan, however it came about.
type ReleaseEvent struct {
	Class string
	Level int
	Held  time.Duration
}

func (p *core) tellMoveLocked(c *stock.Slot, from, to State, why Reason) {
	hook := p.options.OnTransition
	if hook == nil {
		return
	}
	p.ledger.transitions++
	event := Transition{Seq: p.ledger.transitions, Conn: c.ID(), Class: c.Class().Name, From: from, To: to, Reason: why}
	if from == DoesNotExist {
		event.DialTime = c.DialTime()
	}
	p.outbox.tell(func() { hook(event) })
}

// countReleaseLocked is for a loan that is about to end, and that somebody has had.
func (p *core) countReleaseLocked(c *conn) {
	held := p.clock.Now() - c.lentAt
	p.ledger.HoldTime += held
	if !c.seat.isSpare() { // a spare that serves statements must not hide a leak
		p.ledger.lastRelease = p.clock.Now()
		p.monitor.Moved()
	}
	if p.options.OnRelease != nil && c.isObserved {
		p.tellReleaseLocked(ReleaseEvent{c.Class().Name, int(c.seat.Level), held})
	}
}

func (p *core) tellReleaseLocked(event ReleaseEvent) {
	p.outbox.tell(func() { p.options.OnRelease(event) })
}

func (p *core) borrowObserved(c *claim) (loan, error) {
	start := time.Now()
	l, err := p.borrow(c)
	if c.mode == adapter.IfIdle && errors.Is(err, ErrNoneFree) {
		return l, err
	}
	event := AcquireEvent{Class: c.scope.class, Level: int(c.level), Waited: time.Since(start), Err: err}
	l.locked(func() { event.Level = int(l.conn.seat.Level) })
	if l.pin() == nil {
		defer l.endWork()
	}
	stranded := l // by runtime.Goexit
	defer func() { stranded.end(stock.Released) }()
	p.errands.Guard(func() { p.options.OnAcquire(event) })
	stranded = loan{}
	return l, err
}
