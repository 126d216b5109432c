package diagnose

import (
	"fmt"
	"slices"
)

// A Depth is a request that is too deep.
type Depth struct {
	Level, Reserved int
	Site            string
	Held            []Holder // by its owner, the longest first

	// IsKeptAlive says that its owner is a goroutine of net/http's, which serves one request after
	// another, and that it is in no recursion.
	IsKeptAlive bool
}

// IsLeak reports whether earlier requests have probably left what the owner holds. The sign is two
// loans that were taken through the same chain of calls, since a nested loan's chain would differ.
func (d *Depth) IsLeak() bool {
	if !d.IsKeptAlive {
		return false
	}
	seen := map[uint64]bool{}
	for _, h := range d.Held {
		if h.Path != 0 && seen[h.Path] {
			return true
		}
		seen[h.Path] = true
	}
	return false
}

// Advice says what to change.
func (d *Depth) Advice() string {
	const middleware = "nesthttp.Middleware tells one request's connections from another's"
	morePartitions := fmt.Sprintf("level %d needs len(Options.Reserved) >= %d, and it is %d", d.Level, d.Level, d.Reserved)
	switch {
	case d.IsLeak():
		return "earlier requests on this HTTP connection never released theirs, so close their rows and end their transactions: " +
			describeWithSites(d.Held) + "; " + middleware
	case d.IsKeptAlive:
		return "unless earlier requests on this HTTP connection have leaked theirs, " + morePartitions + "; " + middleware
	}
	return morePartitions
}

// TooDeep warns once for each call site. For a leak, that is where the connections were taken.
func (m *Monitor) TooDeep(d *Depth) Warning {
	site := d.Site
	if d.IsLeak() {
		site = "leak at " + d.Held[0].Site
	}
	if m.tooDeep[site] || len(m.tooDeep) >= maxSites {
		return Warning{}
	}
	if m.tooDeep == nil {
		m.tooDeep = map[string]bool{}
	}
	m.tooDeep[site] = true
	if d.IsLeak() {
		return Warning{"leaked connections make later requests look nested", []any{"kind", "leak", "advice", d.Advice()}}
	}
	return Warning{"request nested too deep, which can deadlock under load", []any{"site", d.Site, "held", describeWithSites(d.Held), "fix", d.Advice()}}
}

func describeWithSites(holders []Holder) string {
	if slices.ContainsFunc(holders, func(h Holder) bool { return h.Site == "" }) {
		return describe(holders) + " (Options.TrackCallers shows every line)"
	}
	return describe(holders)
}
