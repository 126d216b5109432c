package nestpool

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Errors to match with [errors.Is].
var (
	// ErrTooDeep means that the owner already holds as many connections as there
	// are partitions. Under Strict the request fails at once; otherwise it
	// matches this only if it times out.
	ErrTooDeep = errors.New("nestpool: nested too deep")

	// ErrTimeout means that AcquireTimeout or the context's deadline passed
	// while the request waited.
	ErrTimeout = errors.New("nestpool: timed out waiting for a connection")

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

var errAcquireInHook = errors.New("nestpool: a Driver hook cannot acquire from its own pool, which may be waiting for that hook")

// An Error says why a request or a Close failed, and what the pool looked like
// then. Match its kind and its cause with [errors.Is].
type Error struct {
	Pool          string // Options.Name
	Class         string
	Level         int           // how deep the request was; 0 is a first request
	Waited        time.Duration // how long it waited
	Partitions    []PartitionStats
	Waiting       int   // requests that were waiting
	LastDialError error // the class's, unless a dial has succeeded since

	summary string
	causes  []error
}

// Error returns a report of a few lines, however large the pool.
func (e *Error) Error() string {
	var b strings.Builder
	b.WriteString("nestpool: ")
	if e.Pool != "" {
		fmt.Fprintf(&b, "pool %q: ", e.Pool)
	}
	b.WriteString(e.summary)
	for _, cause := range e.causes {
		if cause != ErrTimeout && cause != ErrTooDeep { //nolint:errorlint // the summary words these two
			fmt.Fprintf(&b, ": %v", cause)
		}
	}
	if len(e.Partitions) > 0 {
		b.WriteString("\n  permits out:")
		for k, part := range e.Partitions {
			fmt.Fprintf(&b, " %s %d/%d,", partitionName(k), part.InUse, part.Size)
		}
		fmt.Fprintf(&b, " %d waiting", e.Waiting)
		if e.LastDialError != nil {
			fmt.Fprintf(&b, "\n  last dial error: %v", e.LastDialError)
		}
	}
	return b.String()
}

// Unwrap returns the error's kinds and causes, the last dial error among them.
func (e *Error) Unwrap() []error {
	if e.LastDialError != nil {
		return append([]error{e.LastDialError}, e.causes...)
	}
	return e.causes
}

func partitionName(k int) string {
	if k == 0 {
		return "primary"
	}
	return fmt.Sprintf("reserved[%d]", k-1)
}

func (p *engine) errorLocked(summary string, causes ...error) *Error {
	return &Error{
		Pool:       p.options.Name,
		Partitions: p.partitionStatsLocked(),
		Waiting:    p.queued.len + p.admitted.len,
		summary:    summary,
		causes:     causes,
	}
}

func (p *engine) tooDeepErrorLocked(level int) *Error {
	p.counters.TooDeep++
	e := p.errorLocked("nested too deep: "+p.depthAdviceLocked(level), ErrTooDeep)
	e.Level = level
	return e
}

func (p *engine) depthAdviceLocked(level int) string {
	return fmt.Sprintf("level %d needs len(Options.Reserved) >= %d, and it is %d", level, level, p.gate.count-1)
}

// noteDepthLocked counts and logs a request that is too deep, once.
func (p *engine) noteDepthLocked(r *request, level int) {
	if r.tooDeep || !p.gate.isTooDeep(level) {
		return
	}
	r.tooDeep = true
	if p.counters.TooDeep++; p.counters.TooDeep == 1 {
		advice := p.depthAdviceLocked(level)
		p.later = append(p.later, func() {
			p.logger().Warn("nestpool: request nested too deep, which can deadlock under load: " + advice)
		})
	}
}

// timeoutErrorLocked counts and describes a timeout. The causes are those of
// the request's context, if it was its deadline that passed.
func (p *engine) timeoutErrorLocked(r *request, causes []error) *Error {
	p.counters.Timeouts++
	level, waited := r.level(), p.clock.now-r.since
	e := p.errorLocked(fmt.Sprintf("timed out after %v waiting for a connection at level %d", waited.Round(time.Millisecond), level), causes...)
	e.Class, e.Level, e.Waited, e.LastDialError = r.class.name, level, waited, r.class.failure.err
	e.causes = append(e.causes, ErrTimeout)
	if p.gate.isTooDeep(level) {
		p.noteDepthLocked(r, level)
		e.summary += ", nested too deep (" + p.depthAdviceLocked(level) + ")"
		e.causes = append(e.causes, ErrTooDeep)
	}
	e.summary += p.primaryHintLocked(level)
	return e
}

// primaryHintLocked explains a first request that waits while the pool has room.
func (p *engine) primaryHintLocked(level int) string {
	if k, free := p.gate.lowestFree(maxPartitions); level > 0 || !free || k == 0 {
		return ""
	}
	return fmt.Sprintf(" (callers that do not nest get only the primary partition of %d, and it is full; "+
		"a connection kept for good, such as one that runs LISTEN, takes one of those)", p.gate.partitions[0].size)
}

func (p *engine) dialErrorLocked(r *request) *Error {
	return p.causeErrorLocked(r.class, "cannot connect", r.class.failure.err)
}

// causeErrorLocked is for failures that the pool's state does not explain.
func (p *engine) causeErrorLocked(k *class, summary string, cause error) *Error {
	return &Error{Pool: p.options.Name, Class: k.name, LastDialError: k.failure.err, summary: summary, causes: []error{cause}}
}

// contextError is the error of a finished request whose context has ended.
func (p *engine) contextError(r *request) error {
	causes := contextCauses(r.ctx)
	isDeadline := errors.Is(causes[0], context.DeadlineExceeded)
	p.lock()
	defer p.unlock()
	if isDeadline {
		return p.timeoutErrorLocked(r, causes)
	}
	p.counters.Cancels++
	return causes[0]
}

func contextCauses(ctx context.Context) []error {
	err := ctx.Err()
	if cause := context.Cause(ctx); !errors.Is(err, cause) {
		return []error{err, cause}
	}
	return []error{err}
}
