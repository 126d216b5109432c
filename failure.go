package nestpool

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// This file builds the errors that describe the pool.

func (p *engine) errorLocked(summary string, causes ...error) *Error {
	return &Error{
		Pool:       p.options.Name,
		Partitions: p.partitionStatsLocked(),
		Waiting:    p.waitingLocked(),
		summary:    summary,
		causes:     causes,
	}
}

func (p *engine) tooDeepErrorLocked(c *claim, lineage []*owner) *Error {
	p.counters.TooDeep++
	level := levelOf(lineage)
	e := p.errorLocked("nested too deep: "+p.depthAdviceLocked(level), ErrTooDeep)
	e.Class, e.Level, e.Site, e.Nested = c.scope.class, level, c.site, p.heldByLocked(lineage)
	return e
}

func (p *engine) depthAdviceLocked(level int) string {
	return fmt.Sprintf("level %d needs len(Options.Reserved) >= %d, and it is %d", level, level, p.gate.count-1)
}

// noteDepthLocked counts a request that is too deep, once, and has it warn.
func (p *engine) noteDepthLocked(r *request, level int) {
	if r.tooDeepAt == 0 && !r.seemsDeep && p.gate.isTooDeep(level) {
		p.counters.TooDeep++
		r.tooDeepAt = level
	}
}

// timeoutErrorLocked counts and describes a timeout. The causes are those of
// the request's context, if it was its deadline that passed.
func (p *engine) timeoutErrorLocked(r *request, causes []error) *Error {
	p.counters.Timeouts++
	level, waited := r.level(), p.clock.now-r.since
	e := p.errorLocked(fmt.Sprintf("timed out after %v waiting for a connection at level %d", waited.Round(time.Millisecond), level), causes...)
	e.Class, e.Level, e.Waited, e.LastDialError = r.class.name, level, waited, r.class.failure.err
	e.Site, e.Holders = r.site, p.longestHoldersLocked()
	e.causes = append(e.causes, ErrTimeout)
	if p.gate.isTooDeep(level) {
		p.noteDepthLocked(r, level)
		e.Nested = p.nestedInLocked(r)
		e.summary += ", nested too deep (" + p.depthAdviceLocked(level) + ")"
		e.causes = append(e.causes, ErrTooDeep)
	}
	if r.admitted {
		e.summary += " (it had a permit, and waited for a dial or a check)"
	} else {
		e.summary += p.primaryHintLocked(level)
	}
	return e
}

// nestedInLocked lists what r's owner holds, or held when r left the queue.
func (p *engine) nestedInLocked(r *request) []Holder {
	if r.party != nil {
		return p.heldByLocked(r.party.lineage)
	}
	return r.nestedIn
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
