package nestpool

import (
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/callsite"
)

// warningGap is the least time between two warnings of a stall, or of leaks.
const warningGap = time.Minute

type warnings struct {
	tooDeepCallSites map[string]bool
	stuck            bool // requests have waited, and no connection has moved since
	stuckSince       time.Duration
	lastWait         time.Duration // when one last ended
	nextStall        time.Duration
	nextLeak         time.Duration
}

func (p *engine) warnLocked(message string, args ...any) {
	p.later = append(p.later, func() { p.logger().Warn("nestpool: "+message, args...) })
}

// warnTooDeep must run on the requester's goroutine, to find its call site.
func (p *engine) warnTooDeep(level int) {
	site := callsite.Find()
	p.change(func() {
		seen := p.warnings.tooDeepCallSites
		if !seen[site] && len(seen) < maxSites {
			seen[site] = true
			p.warnLocked("request nested too deep, which can deadlock under load",
				"site", site, "fix", p.depthAdviceLocked(level))
		}
	})
}

// noteWaitLocked starts the clock of a stall. It runs on across requests that
// give up, but not across a lull in which nobody asked.
func (p *engine) noteWaitLocked() {
	w := &p.warnings
	if !w.stuck || p.waitingLocked() == 1 && p.clock.now-w.lastWait > p.options.StallThreshold {
		w.stuck, w.stuckSince = true, p.clock.now
	}
}

func (p *engine) warnOfStallLocked() {
	w := &p.warnings
	waiting := p.waitingLocked()
	if waiting == 0 {
		return
	}
	if !w.stuck {
		w.stuck, w.stuckSince = true, p.clock.now
	}
	if !p.isDueLocked(max(w.stuckSince+p.options.StallThreshold, w.nextStall)) {
		return
	}
	w.nextStall = p.clock.now + warningGap
	p.wakeByLocked(w.nextStall)
	kind, advice := p.diagnoseLocked()
	p.warnLocked("stalled: requests are waiting and no connection has moved",
		"kind", kind, "for", (p.clock.now - w.stuckSince).Round(time.Millisecond), "waiting", waiting,
		"permits", describePartitions(p.partitionStatsLocked()), "holders", describeHolders(p.longestHoldersLocked()),
		"advice", advice)
}

// diagnoseLocked guesses the kind of a stall.
func (p *engine) diagnoseLocked() (kind, advice string) {
	// A dial that began a moment ago did not cause the stall.
	if r := p.admitted.first(); r != nil &&
		(r.class.failure.err != nil || p.queued.len == 0 || p.clock.now-r.since >= p.options.StallThreshold/2) {
		if text := r.class.failure.text; text != "" {
			return "failing dials", "the last dial error was: " + text
		}
		return "failing dials", "the server has not answered a dial, a check or a close"
	}
	if p.gate.tooDeep.requests > 0 {
		r := p.gate.tooDeep.first()
		return "nested too deep", p.depthAdviceLocked(r.level()) + atSite("; asked", r.site)
	}
	holders := p.holdersLocked(everyConn)
	idle := len(slices.DeleteFunc(slices.Clone(holders), func(h Holder) bool { return h.Working }))
	switch hint := p.primaryHintLocked(0); {
	case !p.seesWork.Load():
		return "leak or slow holders", "see that each holder releases, and soon" + hint
	case 2*idle >= len(holders):
		return "leak", "holders do no work: rows or a transaction were never closed, they wait on a mutex, " +
			"or they nest where the pool cannot see it" + hint
	default:
		return "slow holders", "holders are at work: look for slow queries or database locks" + hint
	}
}

// warnOfLeaksLocked names each loan that passes LeakThreshold, once.
func (p *engine) warnOfLeaksLocked() {
	if p.options.LeakThreshold == forever {
		return
	}
	leaks := p.holdersLocked(func(c *conn) bool {
		isNew := c.leakedUse != c.uses && p.isDueLocked(max(c.lentAt+p.options.LeakThreshold, p.warnings.nextLeak))
		if isNew {
			c.leakedUse = c.uses
		}
		return isNew
	})
	if len(leaks) > 0 {
		p.warnings.nextLeak = p.clock.now + warningGap
		p.warnLocked("connections held past LeakThreshold", "count", len(leaks), "holders", describeHolders(longest(leaks)))
	}
}
