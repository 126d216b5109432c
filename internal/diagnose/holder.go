// Package diagnose words warnings and reports, and decides when they are due. It knows
// only what the pool tells it.
package diagnose

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Holder is nestpool.Holder.
type Holder struct {
	Conn       int64
	Class, Tag string
	Level      int
	Held       time.Duration
	Working    bool
	Site       string
}

// A Partition is nestpool.PartitionStats.
type Partition struct{ Size, InUse, Peak, Waiting int }

// Sort puts the longest holder first.
func Sort(holders []Holder) []Holder {
	slices.SortFunc(holders, func(a, b Holder) int {
		return cmp.Or(cmp.Compare(b.Held, a.Held), cmp.Compare(a.Level, b.Level), cmp.Compare(a.Conn, b.Conn))
	})
	return holders
}

// maxReported bounds the holders in an error or a warning.
const maxReported = 5

// Longest picks the first of the sorted holders at each call site, so that one busy
// line cannot crowd out the guilty one. Without sites it picks the first few.
func Longest(holders []Holder) (picked []Holder) {
	for _, h := range holders {
		isNew := h.Site == "" || !slices.ContainsFunc(picked, func(seen Holder) bool { return seen.Site == h.Site })
		if isNew && len(picked) < maxReported {
			picked = append(picked, h)
		}
	}
	return picked
}

func (h Holder) String() string {
	text := fmt.Sprintf("connection %d at level %d for %v", h.Conn, h.Level, h.Held.Round(time.Millisecond))
	if h.Working {
		text += ", at work"
	}
	return text + AtSite(", taken", h.Site)
}

func describe(holders []Holder) string {
	var texts []string
	for _, h := range Longest(holders) {
		texts = append(texts, h.String())
	}
	return strings.Join(texts, "; ")
}

// Permits describes those that are out.
func Permits(parts []Partition) string {
	text := fmt.Sprintf("primary %d/%d", parts[0].InUse, parts[0].Size)
	for k, part := range parts[1:] {
		text += fmt.Sprintf(", reserved[%d] %d/%d", k, part.InUse, part.Size)
	}
	return text
}

// AtSite is "" if the site is not known.
func AtSite(verb, site string) string {
	if site == "" {
		return ""
	}
	return verb + " at " + site
}

// Clip shortens a name that the user chose, for a message.
func Clip(name string) string {
	const most = 100
	if len(name) <= most {
		return name
	}
	return strings.ToValidUTF8(name[:most], "") + "..."
}

// DepthAdvice says what a request that is too deep would need.
func DepthAdvice(level, reserved int) string {
	return fmt.Sprintf("level %d needs len(Options.Reserved) >= %d, and it is %d", level, level, reserved)
}

// PrimaryHint explains first requests that wait while the pool has room, or is "".
func PrimaryHint(parts []Partition) string {
	isFree := func(p Partition) bool { return p.InUse < p.Size }
	if slices.IndexFunc(parts, isFree) < 1 {
		return ""
	}
	return fmt.Sprintf(" (callers that do not nest get only the primary partition of %d, and it is full; "+
		"a connection kept for good, such as one that runs LISTEN, takes one of those)", parts[0].Size)
}
