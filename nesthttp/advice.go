package nesthttp

import (
	"fmt"
	"time"

	"github.com/nestpool/nestpool"
)

// enoughLoans is how much a pool must have done for its peaks to mean something.
const enoughLoans = 1000

// advise says what to change, from what the pool has seen.
func advise(snapshot nestpool.Snapshot) []string {
	advice := []string{}
	add := func(format string, args ...any) { advice = append(advice, fmt.Sprintf(format, args...)) }
	s := snapshot.Stats
	primary, reserved := s.Partitions[0], len(s.Partitions)-1

	if snapshot.LastDialError != "" {
		add("Dials are failing, which no size will mend: %s", snapshot.LastDialError)
	}
	hasLeak := false
	for _, f := range snapshot.Findings {
		add("Diagnosis (%s): %s.", f.Kind, f.Advice)
		hasLeak = hasLeak || f.Kind == "leak"
	}
	if s.Overloaded {
		add("The pool is overloaded: connections change hands, but callers give up before their turn. "+
			"If the database has cores to spare, raise Primary above %d. Otherwise look there for slow statements, or send less work.", primary.Size)
	} else if len(snapshot.Findings) == 0 && s.OldestWaiter >= time.Second && len(snapshot.Holders) > 0 && snapshot.Holders[0].Held >= s.OldestWaiter {
		add("A request has waited %v. Look at the longest holders before you resize: a leak fills any pool.", s.OldestWaiter.Round(time.Second))
	}
	if s.TooDeep > 0 && !hasLeak {
		add("%d requests were too deep, and can deadlock. Use %d or more reserved partitions.", s.TooDeep, max(s.DeepestLevel, reserved+1))
	}
	if s.Ownerless > s.Acquires/2 && s.Acquires >= enoughLoans {
		add("Most requests have no owner, so the pool cannot see them nest. Use Middleware, Do or ByGoroutine.")
	}
	if s.Acquires < enoughLoans || s.Overloaded || len(snapshot.Findings) > 0 {
		return advice
	}
	switch {
	case primary.Peak >= primary.Size && s.Waits > s.Acquires/10:
		add("%d%% of requests waited, for %v on average. If the database has cores to spare, raise Primary above %d.",
			min(100, 100*s.Waits/s.Acquires), (s.WaitTime / time.Duration(s.Waits)).Round(time.Microsecond), primary.Size)
	case primary.Peak <= primary.Size/2:
		add("At most %d of %d primary permits were ever out. Primary could be lower.", primary.Peak, primary.Size)
	}
	return advice
}
