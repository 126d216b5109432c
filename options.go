package nestpool

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"runtime"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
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

	// Spare is a number of further connections, 0, 1 or 2, that finish nesting which the
	// pool cannot see, such as a holder that waits for an errgroup. They are lent only
	// after a stall: in the adapters, the first to any single statement, and the second
	// to a request that a holder seems to wait for. Elsewhere both go by such evidence.
	// The cap includes them. A pool that routes by level has none.
	Spare int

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

	// FirstComeFirstServed keeps first requests in order of arrival even under overload.
	// By default, once callers give up before their turn, the pool serves first those who
	// can still finish. Otherwise nearly all of its work may be for callers who then leave.
	FirstComeFirstServed bool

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

	// LockCycleTimeout is for a call that waits for a database lock which its own caller's
	// transaction holds. By default the pool warns of that after about a second, and cancels
	// nothing. If this is positive, it also fails the call with [ErrLockCycle] once it has lasted
	// so long, and may open one connection beyond the cap to ask the server. Never turns the watch
	// off. It applies to nestsql, nestpgx and a guard.
	LockCycleTimeout time.Duration

	// SkipStackDumps keeps the pool from reading all goroutines' stacks in a stall,
	// which stops the world for about 10 ms for each 1,000 of them. Warnings then do not
	// say where holders are blocked, and spares go by less evidence.
	SkipStackDumps bool

	// LeakThreshold is how long a connection may be held before the pool warns.
	// It is off by default.
	LeakThreshold time.Duration

	// Logger receives warnings, and a healthy program causes none. The default
	// is slog.Default().
	Logger *slog.Logger

	// OnTransition is told of every change of a connection's state. Like Logger, it
	// runs on a goroutine of its own, for which whoever made the change waits at
	// most 50 ms. Calls may overlap and arrive out of order.
	OnTransition func(Transition)

	// OnAcquire is told of each acquire's outcome, on the requester's goroutine.
	OnAcquire func(AcquireEvent)

	// OnRelease is told of the end of each loan, in the same way as OnTransition.
	// Setting it makes hold times exact.
	OnRelease func(ReleaseEvent)

	// Timers are for metrics, and cost less than OnTransition and OnRelease.
	Timers Timers

	adapterSlot //nolint:unused // adapter.Attach reaches it by a promoted method

	// These follow from the others.
	watchesHolders bool // loans have deadlines
	timesLoans     bool // a release reads the clock
}

type adapterSlot = adapter.Slot //nolint:unused // see Options

// ClassOptions limit one class. All classes share the pool's cap. Under
// RouteByLevel, Max limits only the first level, and the rest apply to each.
type ClassOptions struct {
	// Min is the size below which UnusedTimeout does not shrink the class. Other
	// classes evict these connections last.
	Min int

	// Max is how many of its connections may be in use before its first
	// requests wait. Nested requests may go beyond. The default is no limit.
	Max int

	// UnusedTimeout replaces the pool's, which is the default.
	UnusedTimeout time.Duration
}

func (o *Options) classOptions(name string) ClassOptions {
	c, d := o.Classes[name], o.ClassDefaults
	if name == "" {
		return c
	}
	return ClassOptions{cmp.Or(c.Min, d.Min), cmp.Or(c.Max, d.Max), cmp.Or(c.UnusedTimeout, d.UnusedTimeout)}
}

// forever stands for a timeout that is off.
const forever = clock.Forever

// effective returns d with its default applied, and forever if it is off.
func effective(d, byDefault time.Duration) time.Duration {
	d = cmp.Or(d, byDefault)
	if d < 0 {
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
	o.watchesHolders = min(o.ThinkTimeout, o.LeakThreshold) != forever
	o.timesLoans = o.ThinkTimeout != forever || o.TrackCallers || o.OnRelease != nil || o.Timers.Hold != nil
}

func defaultSizes(primary int, reserved []int) (int, []int) {
	if reserved == nil {
		reserved = []int{1, 1}
	}
	return cmp.Or(primary, max(4, runtime.GOMAXPROCS(0))), reserved
}

const (
	// maxName bounds the name of a pool, a class or a tag.
	maxName = 1 << 20

	// maxAhead bounds the connections that are opened with nobody waiting for them.
	maxAhead = 1 << 17
)

// validate checks options whose defaults have been applied.
func (o *Options) validate(d *hooks) error {
	if d.Connect == nil {
		return errors.New("nestpool: Driver.Connect is required")
	}
	if o.Spare < 0 || o.Spare > maxSpares {
		return badOption("Spare", "is %d, but must be 0, 1 or 2", o.Spare)
	}
	if err := cmp.Or(o.checkSizes(o.Primary, o.Reserved), checkCount("MaxWaiting", o.MaxWaiting, math.MaxInt),
		checkCount("MaxUses", o.MaxUses, math.MaxInt), checkCount("MaxDials", o.MaxDials, math.MaxInt)); err != nil {
		return err
	}
	switch {
	case len(o.Name) > maxName:
		return badOption("Name", "has %d bytes, but the limit is %d", len(o.Name), maxName)
	case max(o.MinIdle, d.KeepOpen) > maxAhead:
		return badOption("MinIdle", "asks for %d connections ahead, but the limit is %d", max(o.MinIdle, d.KeepOpen), maxAhead)
	case o.Sharing < 0 || o.Sharing > Unshareable:
		return badOption("Sharing", "is %d, which is neither Shareable nor Unshareable", o.Sharing)
	case o.ForceSharing < 0 || o.ForceSharing > Unshareable:
		return badOption("ForceSharing", "is %d, which is neither Shareable nor Unshareable", o.ForceSharing)
	case o.Tracking != ByContext && o.Tracking != ByGoroutine:
		return badOption("Tracking", "is %d, which is neither ByContext nor ByGoroutine", o.Tracking)
	case o.Purge < 0 || o.Purge > PurgeCheckAll:
		return badOption("Purge", "is %d, which is no PurgePolicy", o.Purge)
	case o.Purge == PurgeCheckAll && d.Ping == nil:
		return badOption("Purge", "is PurgeCheckAll, which needs Driver.Ping")
	case o.KeepAlive != forever && d.Ping == nil:
		return badOption("KeepAlive", "needs Driver.Ping")
	case o.AgeJitter >= o.AgeTimeout:
		return badOption("AgeJitter", "is %v, but must be less than AgeTimeout", o.AgeJitter)
	}
	return nil
}

// checkSizes checks partitions, and that o's minimums fit in them.
func (o *Options) checkSizes(primary int, reserved []int) error {
	capacity, err := capacityOf(primary, reserved, o.Spare)
	checkClass := func(field string, c ClassOptions) error {
		if c.Max > 0 && c.Min > c.Max {
			return badOption(field+".Min", "is %d, which is above its Max of %d", c.Min, c.Max)
		}
		return cmp.Or(checkCount(field+".Min", c.Min, capacity), checkCount(field+".Max", c.Max, math.MaxInt))
	}
	err = cmp.Or(err, checkCount("Min", o.Min, capacity), checkCount("MinIdle", o.MinIdle, capacity), checkClass("ClassDefaults", o.ClassDefaults))
	for name := range o.Classes {
		if err == nil {
			err = checkClass(fmt.Sprintf("Classes[%q]", diagnose.Clip(name)), o.classOptions(name))
		}
	}
	return err
}

func capacityOf(primary int, reserved []int, spares int) (capacity int, err error) {
	maxCapacity := math.MaxInt32 - spares
	if primary < 1 || primary > maxCapacity {
		return 0, badOption("Primary", "is %d, but must be between 1 and %d", primary, maxCapacity)
	}
	if len(reserved) > maxReserved {
		return 0, badOption("Reserved", "has %d partitions, but the limit is %d", len(reserved), maxReserved)
	}
	capacity = primary
	for i, size := range reserved {
		field := fmt.Sprintf("Reserved[%d]", i)
		if size < 1 {
			return 0, badOption(field, "is %d, but a partition needs at least 1 permit", size)
		}
		if size > maxCapacity-capacity {
			return 0, badOption(field, "is %d, which takes the cap past %d", size, maxCapacity)
		}
		capacity += size
	}
	return capacity + spares, nil
}

func checkCount(field string, value, capacity int) error {
	switch {
	case value < 0:
		return badOption(field, "is %d, but must not be negative", value)
	case value > capacity:
		return badOption(field, "is %d, which is above the cap of %d", value, capacity)
	}
	return nil
}

func badOption(field, format string, args ...any) error {
	return fmt.Errorf("nestpool: Options.%s %s", field, fmt.Sprintf(format, args...))
}
