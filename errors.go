package nestpool

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// Errors to match with [errors.Is].
var (
	// ErrTooDeep means that the owner already holds as many connections as there
	// are partitions. Under Strict or RouteByLevel the request fails at once;
	// otherwise it matches this only if it times out.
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
// then. Match its kind and its cause with [errors.Is]. Call sites are there only
// with TrackCallers or Strict.
type Error struct {
	Pool          string // Options.Name
	Class         string
	Level         int           // how deep the request was; 0 is a first request
	Waited        time.Duration // how long it waited
	Site          string        // "file:line" of the request
	Partitions    []PartitionStats
	Waiting       int      // requests that were waiting
	Holders       []Holder // a few of the longest, one for each call site
	Nested        []Holder // if it was too deep, what its owner and the owner's ancestors held
	LastDialError error    // the class's, unless a dial has succeeded since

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
	if len(e.Partitions) == 0 {
		return b.String()
	}
	b.WriteString(atSite("\n  asked", e.Site))
	fmt.Fprintf(&b, "\n  permits out: %s; %d waiting", describePartitions(e.Partitions), e.Waiting)
	for _, h := range longest(e.Nested) {
		b.WriteString("\n  its owner holds: " + describeHolder(h))
	}
	for _, h := range e.Holders {
		b.WriteString("\n  holder: " + describeHolder(h))
	}
	if len(e.Holders) > 0 && e.Holders[0].Site == "" {
		b.WriteString("\n  set Options.TrackCallers to see each holder's file and line")
	}
	if e.LastDialError != nil {
		fmt.Fprintf(&b, "\n  last dial error: %v", e.LastDialError)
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

func describePartitions(parts []PartitionStats) string {
	text := fmt.Sprintf("primary %d/%d", parts[0].InUse, parts[0].Size)
	for k, part := range parts[1:] {
		text += fmt.Sprintf(", reserved[%d] %d/%d", k, part.InUse, part.Size)
	}
	return text
}

func describeHolder(h Holder) string {
	text := fmt.Sprintf("connection %d at level %d for %v", h.Conn, h.Level, h.Held.Round(time.Millisecond))
	if h.Working {
		text += ", at work"
	}
	return text + atSite(", taken", h.Site)
}

func describeHolders(holders []Holder) string {
	var texts []string
	for _, h := range holders {
		texts = append(texts, describeHolder(h))
	}
	return strings.Join(texts, "; ")
}

func atSite(verb, site string) string {
	if site == "" {
		return ""
	}
	return verb + " at " + site
}
