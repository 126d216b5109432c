package nestpool

import (
	"cmp"
	"log/slog"
	"maps"
	"runtime"
	"time"
)

// Never turns a timeout off. Any negative duration does the same.
const Never time.Duration = -1

// Options configure a pool. Zero always means the default, and a negative
// duration ([Never]) always means off.
type Options struct {
	// Name tells this pool from others in errors, logs and statistics.
	Name string

	// Primary is the number of permits that any request may use, and so the
	// most connections that callers who never nest can have. The default is
	// max(4, GOMAXPROCS).
	Primary int

	// Reserved has the size of each reserved partition, at most 15 of them.
	// With N, callers that hold up to N+1 connections cannot deadlock. The
	// default is {1, 1}; an empty, non-nil slice means none.
	Reserved []int

	// Min is the size below which UnusedTimeout does not shrink the pool. These
	// connections are not opened ahead.
	Min int

	// MinIdle is a number of idle connections of the default class that the pool
	// opens and keeps, as far as the cap allows. The default is none.
	MinIdle int

	// MaxWaiting limits the first requests that wait for a permit; further ones
	// get [ErrQueueFull]. Nested requests are never refused by it. The default
	// is no limit.
	MaxWaiting int

	// MaxUses retires a connection after this many loans. The default is no limit.
	MaxUses int

	// Purge is what a fatal error does to the other connections of its class.
	Purge PurgePolicy

	// Classes has the limits of particular classes. ClassDefaults fills in their
	// zero fields, and applies to every other class but the default one.
	Classes       map[string]ClassOptions
	ClassDefaults ClassOptions

	// Sharing is for requests in a [Unit] that make no choice with
	// [WithSharing]. The default is Shareable.
	Sharing Sharing

	// ForceSharing, if set, beats every other choice. If it is Unshareable, a request in a unit
	// gets [ErrCannotShare] unless it asked to be unshareable.
	ForceSharing Sharing

	// Tracking is how the pool finds a request's owner.
	Tracking Tracking

	// Strict refuses a request that is deeper than the last partition, with
	// [ErrTooDeep]. Otherwise such a request may take any free permit, and
	// waits its turn with the first requests.
	Strict bool

	// RouteByLevel makes a request's level part of its connection's identity, for
	// Connect to read with [RouteOf]. A proxy that has a pool for each level can
	// then keep the guarantee for many processes. Each level uses only its own
	// partition, a release gives back that connection's own permit, and a request
	// past the last partition always gets [ErrTooDeep].
	RouteByLevel bool

	// TrackCallers records the file and line of each request, for errors,
	// warnings and [Snapshot], and makes hold times exact. Each acquire then
	// walks the stack. Strict turns it on.
	TrackCallers bool

	// AcquireTimeout limits the wait for a connection. The default is 30 s.
	AcquireTimeout time.Duration

	// AgeTimeout retires a connection this long after it was opened, less a
	// jitter. It never cuts off a holder. The default is 1 h.
	AgeTimeout time.Duration

	// AgeJitter is the most that is taken off AgeTimeout, drawn once for each
	// connection. The default is a tenth of AgeTimeout.
	AgeJitter time.Duration

	// UnusedTimeout closes a connection that has been idle this long, unless
	// the pool is at Min. The default is 30 min.
	UnusedTimeout time.Duration

	// StaleTimeout is how long a connection may be idle and still be lent
	// without passing Driver.Ping. The default is 1 s.
	StaleTimeout time.Duration

	// ThinkTimeout takes a connection from a holder that does no work for this
	// long; see [Conn.StartWork]. It is off by default.
	ThinkTimeout time.Duration

	// KeepAlive pings a connection each time it has been idle this long. That
	// does not count as use. It is off by default.
	KeepAlive time.Duration

	// DialTimeout limits Driver.Connect. A dial that overruns is cancelled and
	// tried again while anyone waits. The default is 15 s.
	DialTimeout time.Duration

	// PingTimeout limits Driver.Ping and Driver.AfterRelease. The default is 3 s.
	PingTimeout time.Duration

	// CloseTimeout limits Driver.Close. The default is 15 s.
	CloseTimeout time.Duration

	// MaxDials limits the dials in progress for each class. The default is 4.
	MaxDials int

	// StallThreshold is how long requests may wait, with no connection changing
	// hands, before the pool warns. The default is 5 s.
	StallThreshold time.Duration

	// LeakThreshold is how long a connection may be held before the pool warns.
	// It is off by default.
	LeakThreshold time.Duration

	// Logger receives warnings, and a healthy program causes none. The default
	// is slog.Default().
	Logger *slog.Logger

	// OnTransition is told of every change of a connection's state. It runs
	// outside the pool's lock on whichever goroutine made the change, so calls
	// may overlap and arrive out of order. It must not block.
	OnTransition func(Transition)

	// OnAcquire is told of each acquire's outcome, on the requester's goroutine.
	OnAcquire func(AcquireEvent)

	// OnRelease is told of the end of each loan, in the same way as OnTransition.
	// Setting it makes hold times exact.
	OnRelease func(ReleaseEvent)

	extras any // see internal/adapter
}

// forever stands for a timeout that is off. It is far enough from overflow to
// be added to a time.
const forever time.Duration = 1 << 61

// effective returns d with its default applied, and forever if it is off.
func effective(d, byDefault time.Duration) time.Duration {
	if d = cmp.Or(d, byDefault); d < 0 {
		return forever
	}
	return min(d, forever)
}

const (
	defaultAgeTimeout    = time.Hour
	defaultUnusedTimeout = 30 * time.Minute
)

func (o *Options) applyDefaults() {
	o.Primary, o.Reserved = defaultSizes(o.Primary, o.Reserved)
	o.Tracking = cmp.Or(o.Tracking, ByContext)
	o.Classes = maps.Clone(o.Classes)
	o.Purge = cmp.Or(o.Purge, PurgeEntirePool)
	o.MaxDials = cmp.Or(o.MaxDials, 4)
	o.AcquireTimeout = effective(o.AcquireTimeout, 30*time.Second)
	o.AgeTimeout = effective(o.AgeTimeout, defaultAgeTimeout)
	o.UnusedTimeout = effective(o.UnusedTimeout, defaultUnusedTimeout)
	o.StaleTimeout = effective(o.StaleTimeout, time.Second)
	o.ThinkTimeout = effective(o.ThinkTimeout, Never)
	o.TrackCallers = o.TrackCallers || o.Strict
	o.StallThreshold = effective(o.StallThreshold, 5*time.Second)
	o.LeakThreshold = effective(o.LeakThreshold, Never)
	o.KeepAlive = effective(o.KeepAlive, Never)
	o.DialTimeout = effective(o.DialTimeout, 15*time.Second)
	o.PingTimeout = effective(o.PingTimeout, 3*time.Second)
	o.CloseTimeout = effective(o.CloseTimeout, 15*time.Second)
}

func defaultSizes(primary int, reserved []int) (int, []int) {
	if reserved == nil {
		reserved = []int{1, 1}
	}
	return cmp.Or(primary, max(4, runtime.GOMAXPROCS(0))), reserved
}
