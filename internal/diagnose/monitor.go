package diagnose

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"
)

// A Warning is for the logger. The zero Warning is none.
type Warning struct {
	Message string
	Args    []any
}

const (
	// gap is the least time between two warnings of a stall, or of leaks.
	gap = time.Minute

	maxSites = 1000
)

// A Monitor remembers what warnings need. It is ready when it is zero.
type Monitor struct {
	stuck      bool // requests have waited, and no connection has moved since
	lastWait   time.Duration
	stuckSince time.Duration

	nextStall, nextLeak, nextDump time.Duration
	quietUntil                    map[string]time.Duration
	tooDeep                       map[string]bool
	nestings                      map[[2]string]int64
}

// Moved says that a connection has changed hands.
func (m *Monitor) Moved() { m.stuck = false }

// IsStalledSince reports whether no connection has changed hands since the given time.
func (m *Monitor) IsStalledSince(at time.Duration) bool { return m.stuck && m.stuckSince <= at }

// WaitEnded says that a request has stopped waiting.
func (m *Monitor) WaitEnded(now time.Duration) { m.lastWait = now }

// StallAt is told that requests wait, and returns when that is a stall to warn of. Its
// clock runs on across requests that give up, but not across a lull in which nobody
// asked, which may be what a newcomer who is alone has ended.
func (m *Monitor) StallAt(now, threshold time.Duration, isAlone bool) time.Duration {
	if !m.stuck || isAlone && now-m.lastWait > threshold {
		m.stuck, m.stuckSince = true, now
	}
	return max(m.stuckSince+threshold, m.nextStall)
}

// A Stall is a pool whose requests wait, with no connection changing hands.
type Stall struct {
	For          time.Duration
	Waiting      int
	Spares       Spares
	Partitions   []Partition
	Holders      []Holder // sorted
	SeesWork     bool     // holders call StartWork, so one that does not is idle
	WorkIsRemote bool     // and one that does waits only for the server

	AwaitsServer bool // a request that has a permit has waited for long
	DialError    string
	TooDeep      *Depth // if such a request waits
	LockCycle    string // one that is confirmed
}

// Stalled says that a stall is being warned of, and returns how long it has lasted.
func (m *Monitor) Stalled(now time.Duration) time.Duration {
	m.nextStall = now + gap
	return now - m.stuckSince
}

// WantsDump reports whether to look where the holders are. The same ones are looked at ever less often.
func (m *Monitor) WantsDump(now time.Duration, holders []Holder) bool {
	if len(holders) == 0 || now < m.nextDump && !slices.ContainsFunc(holders, func(h Holder) bool { return h.Blocked == "" }) {
		return false
	}
	m.nextDump = now + (now-m.stuckSince)/2
	return true
}

// Warning guesses the stall's kind.
func (s *Stall) Warning() Warning {
	kind, advice := s.Explain()
	return Warning{"stalled: requests are waiting and no connection has moved", []any{
		"kind", kind, "for", s.For.Round(time.Millisecond), "waiting", s.Waiting,
		"permits", Permits(s.Partitions), "holders", describe(s.Holders), "advice", advice,
	}}
}

// Explain gives advice only as far as there is evidence for it.
func (s *Stall) Explain() (kind, advice string) {
	idle := len(slices.DeleteFunc(slices.Clone(s.Holders), func(h Holder) bool { return h.Working || h.WorksOnAnother }))
	busy := len(slices.DeleteFunc(slices.Clone(s.Holders), func(h Holder) bool { return h.Working || !h.IsBusy }))
	doubt := Suspect(s.Holders, s.WorkIsRemote)
	hint := PrimaryHint(s.Partitions, doubt, s.Spares)
	switch {
	case s.LockCycle != "":
		return "lock cycle", s.LockCycle
	case s.AwaitsServer && s.DialError != "":
		return "failing dials", "the last dial error was: " + s.DialError
	case s.AwaitsServer:
		return "failing dials", "the server has not answered a dial, a check or a close"
	case s.TooDeep != nil && s.TooDeep.IsLeak():
		return "leak", s.TooDeep.Advice()
	case s.TooDeep != nil:
		return "nested too deep", s.TooDeep.Advice() + AtSite("; asked", s.TooDeep.Site)
	case doubt == Likely && isReserveUnused(s.Partitions):
		return "hidden nesting", hiddenNesting(s.Spares) + "; or else they have leaked their connections"
	case 2*busy > idle && 2*idle >= len(s.Holders):
		return "slow holders", "holders keep their connections while they sleep, compute or call another service: " +
			"move that out of the transaction, or release first" + hint
	case !s.SeesWork:
		return "leak or slow holders", "see that each holder releases, and soon" + hint
	case 2*idle >= len(s.Holders):
		return "leak", "holders do no work: rows or a transaction were never closed, or they wait for something else" + hint
	default:
		return "slow holders", "holders are at work: look for slow queries or database locks" + hint
	}
}

// LeakAt returns when a loan that passes its threshold at the given time may be reported.
func (m *Monitor) LeakAt(passed time.Duration) time.Duration { return max(passed, m.nextLeak) }

// Leaked words the warning for loans that have passed their threshold.
func (m *Monitor) Leaked(now time.Duration, leaks []Holder) Warning {
	m.nextLeak = now + gap
	return Warning{"connections held past LeakThreshold", []any{"count", len(leaks), "holders", describe(Sort(leaks))}}
}

// Reclaimed warns of a connection that ThinkTimeout has taken back, once a minute for each line.
func (m *Monitor) Reclaimed(now time.Duration, h Holder) Warning {
	if !m.isDue(now, "reclaimed", h.Site) {
		return Warning{}
	}
	return Warning{"took back a connection whose holder did no work for ThinkTimeout", []any{"holder", h.String()}}
}

// isDue reports whether a subject has not been warned of for a minute, and notes that it is now.
func (m *Monitor) isDue(now time.Duration, subject ...string) bool {
	maps.DeleteFunc(m.quietUntil, func(_ string, until time.Duration) bool { return now >= until })
	key := strings.Join(subject, " ")
	if _, isQuiet := m.quietUntil[key]; isQuiet || len(m.quietUntil) >= maxSites {
		return false
	}
	if m.quietUntil == nil {
		m.quietUntil = map[string]time.Duration{}
	}
	m.quietUntil[key] = now + gap
	return true
}

// WrittenOff words the warning for a slot whose hook has not returned.
func WrittenOff(conn int64, outstanding int) Warning {
	return Warning{"wrote off a connection whose driver ignores its time limit; the server may still count it",
		[]any{"connection", conn, "outstanding", outstanding}}
}

// A Nesting is nestpool.Nesting.
type Nesting struct {
	Outer, Inner string
	Count        int64
}

// Nested counts a request made at inner, under a connection that was taken at outer.
func (m *Monitor) Nested(outer, inner string) {
	if m.nestings == nil {
		m.nestings = map[[2]string]int64{}
	}
	if sites := [2]string{outer, inner}; len(m.nestings) < maxSites || m.nestings[sites] > 0 {
		m.nestings[sites]++
	}
}

// Nestings returns the commonest first.
func (m *Monitor) Nestings() (all []Nesting) {
	for sites, count := range m.nestings {
		all = append(all, Nesting{sites[0], sites[1], count})
	}
	slices.SortFunc(all, func(a, b Nesting) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Outer, b.Outer), cmp.Compare(a.Inner, b.Inner))
	})
	return all
}
