package nestpool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
)

// Errors to match with [errors.Is].
var (
	// ErrTooDeep means that the owner already holds as many connections as there
	// are partitions. Under Strict or RouteByLevel the request fails at once, unless one of those
	// connections is on its way back. Otherwise it matches this only if it times out.
	ErrTooDeep = errors.New("nestpool: nested too deep")

	// ErrTimeout means that AcquireTimeout or the context's deadline passed
	// while the request waited.
	ErrTimeout = errors.New("nestpool: timed out waiting for a connection")

	// ErrLockCycle means that a call waited for Options.LockCycleTimeout on a database lock that
	// could not be freed until the call returned. The server has cancelled the statement, and the
	// transaction that holds the lock goes on.
	ErrLockCycle = errors.New("nestpool: lock cycle")

	// ErrClosed means that the pool has been closed.
	ErrClosed = errors.New("nestpool: pool is closed")

	// ErrNoneFree means that TryAcquire would have had to wait.
	ErrNoneFree = errors.New("nestpool: no connection is free")

	// ErrQueueFull means that MaxWaiting first requests were waiting already.
	ErrQueueFull = errors.New("nestpool: too many requests are waiting")

	// ErrReclaimed means that the holder lost its connection to ThinkTimeout.
	ErrReclaimed = errors.New("nestpool: connection was reclaimed after ThinkTimeout")

	// ErrCannotShare means that a request in a unit of work could not use the
	// unit's connection, and had not asked for one of its own.
	ErrCannotShare = errors.New("nestpool: cannot share the unit's connection")

	// ErrBusy means that a unit's connection was in use by another goroutine or statement.
	ErrBusy = errors.New("nestpool: the unit's connection is busy")

	// ErrReleased means that a connection was used after it had been given back.
	ErrReleased = errors.New("nestpool: connection was already released")
)

var (
	errAcquireInHook = errors.New("nestpool: a Driver hook cannot acquire from its own pool, which may be waiting for that hook")
	errLongName      = fmt.Errorf("nestpool: a class or a tag may have at most %d bytes", maxName)
)

// An Error says why a request or a Close failed, and what the pool looked like
// then. Match its kind and its cause with [errors.Is]. Call sites are sure to be there
// only with TrackCallers or Strict.
type Error struct {
	Pool          string // Options.Name
	Class         string
	Level         int           // how deep the request was; 0 is a first request
	Waited        time.Duration // how long it waited
	Site          string        // "file:line" of the request
	Partitions    []PartitionStats
	Waiting       int      // requests that were waiting
	Holders       []Holder // a few of the longest, one for each call site
	Nested        []Holder // if it was too deep, what its owner and the owner's ancestors held; at most 32
	LastDialError error    // the class's, unless a dial has succeeded since

	summary string
	causes  []error
}

// Error returns a report of a few lines, however large the pool.
func (e *Error) Error() string {
	var b strings.Builder
	b.WriteString("nestpool: ")
	if e.Pool != "" {
		fmt.Fprintf(&b, "pool %q: ", diagnose.Clip(e.Pool))
	}
	b.WriteString(e.summary)
	for _, cause := range e.causes {
		if !slices.Contains([]error{ErrTimeout, ErrTooDeep, ErrLockCycle}, cause) { // the summary words these
			fmt.Fprintf(&b, ": %v", cause)
		}
	}
	if len(e.Partitions) == 0 {
		return b.String()
	}
	parts := convert(e.Partitions, func(p PartitionStats) diagnose.Partition { return diagnose.Partition(p) })
	nested := convert(e.Nested, func(h Holder) diagnose.Holder { return diagnose.Holder{Loan: diagnose.Loan(h)} })
	b.WriteString(diagnose.AtSite("\n  asked", e.Site))
	fmt.Fprintf(&b, "\n  permits out: %s; %d waiting", diagnose.Permits(parts), e.Waiting)
	for _, h := range diagnose.Longest(nested) {
		b.WriteString("\n  its owner holds: " + h.String())
	}
	for _, h := range e.Holders {
		b.WriteString("\n  holder: " + diagnose.Loan(h).String())
	}
	if len(e.Holders) > 0 && e.Holders[0].Site+e.Holders[0].Blocked == "" {
		b.WriteString("\n  set Options.TrackCallers to see each holder's file and line")
	}
	if e.LastDialError != nil {
		fmt.Fprintf(&b, "\n  last dial error: %v", e.LastDialError)
	}
	return b.String()
}

// Timeout reports whether the wait or a cause timed out, for [os.IsTimeout].
func (e *Error) Timeout() bool {
	var cause interface{ Timeout() bool }
	return errors.Is(e, ErrTimeout) || errors.As(errors.Join(e.Unwrap()...), &cause) && cause.Timeout()
}

// Unwrap returns the error's kinds and causes, the last dial error among them.
func (e *Error) Unwrap() []error {
	if e.LastDialError != nil {
		return append([]error{e.LastDialError}, e.causes...)
	}
	return e.causes
}

func (r *reports) errorLocked(summary string, causes ...error) *Error {
	p := r.pool
	return &Error{Pool: p.options.Name, Partitions: r.partitionsLocked(), Waiting: p.waitingLocked(), summary: summary, causes: causes}
}

// tooDeepErrorLocked counts and describes a refusal.
func (r *reports) tooDeepErrorLocked(asker *request, level int) *Error {
	r.pool.counters.TooDeep++
	r.pool.counters.TooDeepErrors++
	e := r.errorLocked("nested too deep: "+r.depthLocked(asker, level).Advice(), ErrTooDeep)
	e.Class, e.Level, e.Site = asker.scope.class, level, r.pool.trackedSite(asker.origin)
	e.Nested = exported(r.nestedInLocked(asker))
	return e
}

// timeoutErrorLocked counts and describes a timeout. The causes are those of
// the waiter's context, if it was its deadline that passed.
func (r *reports) timeoutErrorLocked(w *waiter, causes []error) *Error {
	p := r.pool
	if w.isCounted() {
		p.counters.Timeouts++
	}
	level, waited, holders := w.currentLevel(), p.clock.Now()-w.since, r.surveyLocked()
	summary := fmt.Sprintf("timed out after %v waiting for a connection at level %d", waited.Round(time.Millisecond), level)
	e := r.errorLocked(summary, append(causes, ErrTimeout)...)
	e.Class, e.Level, e.Site = w.scope.class, level, p.trackedSite(w.origin)
	e.Waited = waited
	e.Holders = exported(holders.longest)
	e.LastDialError = p.conns.Dialer.LastDialError(p.keyOf(e.Class, level)).Err
	if w.isTooDeepLocked() {
		p.noteTooDeepLocked(&w.request, level)
		e.Nested = exported(r.nestedInLocked(&w.request))
		e.summary += ", nested too deep (" + r.depthLocked(&w.request, level).Advice() + ")"
		e.causes = append(e.causes, ErrTooDeep)
	}
	switch cycle := p.locks.confirmedLocked(nil); {
	case w.state != needsPermit:
		e.summary += diagnose.SplitWait(w.inQueue, waited-w.inQueue)
	case cycle != "":
		e.summary += " (connections are held up by a lock cycle: " + cycle + ")"
	case p.admitted.Len() > p.conns.InUse():
		e.summary += " (the requests that have the permits are waiting for the server to answer a dial or a check)"
	case level == 0:
		r.hintLocked(e, w, holders)
	}
	return e
}

// A childHint is the summary for a request whose goroutine turns out to be a holder's child.
type childHint struct {
	holders map[int64]bool
	summary string
}

// hintLocked speaks of hidden nesting only if there is evidence. Unless a dump has given some,
// only the waiter's own goroutine can find it.
func (r *reports) hintLocked(e *Error, w *waiter, holders survey) {
	p := r.pool
	parts, spares, doubt := p.admission.describe(), p.spares.describeLocked(), holders.doubt
	if doubt == diagnose.Possible {
		if p.monitor.lastRelease <= w.since {
			w.ifChild = &childHint{holders.holders, e.summary + diagnose.PrimaryHint(parts, doubt, spares)}
		}
		doubt = diagnose.Unlikely
	}
	e.summary += diagnose.PrimaryHint(parts, doubt, spares)
}

// apply runs on the goroutine of the request that has failed with err. h may be nil.
func (h *childHint) apply(err error) {
	if h == nil {
		return
	}
	var e *Error
	if errors.As(err, &e) && h.holders[goroutine.Parent()] {
		e.summary = h.summary
	}
}

func (r *reports) lockCycleErrorLocked(call *watchedCall) *Error {
	e := r.errorLocked("lock cycle: "+call.report.String(), ErrLockCycle)
	e.Class, e.Site = call.class, call.report.InnerSite
	e.Waited = r.pool.clock.Now() - call.since
	if call.conn != nil {
		e.Level = int(call.conn.grant.Level)
	} else {
		e.Level = call.waiter.currentLevel()
	}
	return e
}

// leftErrorLocked counts and describes a waiter whose context has ended.
func (r *reports) leftErrorLocked(w *waiter, causes []error) error {
	if causes[0] == context.DeadlineExceeded { //nolint:errorlint // errors.Is would run the caller's code
		return r.timeoutErrorLocked(w, causes)
	}
	if w.isCounted() {
		r.pool.counters.cancels.Add(1)
	}
	return causes[0]
}

// noConnectionErrorLocked is for a request that has a permit, and gets no connection. dialErr is nil
// if it would not wait for one.
func (r *reports) noConnectionErrorLocked(asker *request, dialErr error) error {
	if dialErr == nil {
		return ErrNoneFree
	}
	if asker.isCounted() {
		r.pool.counters.ConnectErrors++
	}
	return &Error{Pool: r.pool.options.Name, Class: asker.scope.class, LastDialError: dialErr, summary: "cannot connect", causes: []error{dialErr}}
}

// causeErrorLocked is for failures that the pool's state does not explain.
func (r *reports) causeErrorLocked(class conns.Key, summary string, cause error) *Error {
	last := r.pool.conns.Dialer.LastDialError(class).Err
	return &Error{Pool: r.pool.options.Name, Class: class.Name, LastDialError: last, summary: summary, causes: []error{cause}}
}

func causesOf(ctx context.Context) []error {
	err := ctx.Err()
	if cause := context.Cause(ctx); !errors.Is(err, cause) {
		return []error{err, cause}
	}
	return []error{err}
}
