package nestpool

import "time"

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
	ReasonEvicted     Reason = "evicted"      // to make room for another class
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
