// Package diagnose words warnings and reports, and decides when they are due. It knows
// only what the root package's monitor.go and reports.go tell it.
package diagnose

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Holder is a loan, and what is known of its goroutine.
type Holder struct {
	Loan
	WaitsInGo bool // for another goroutine
	IsBusy    bool // with something else: it sleeps, computes or waits for the network, in the user's code

	WorksOnAnother bool   // it is in a statement on one of its connections
	Path           uint64 // stands for the calls that took the loan, or is 0
}

// A Loan is nestpool.Holder.
type Loan struct {
	Conn       int64
	Class, Tag string
	Level      int
	Held       time.Duration
	Working    bool
	Site       string
	Blocked    string
	Owner      string
	Session    int64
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

// Longest picks the first of the sorted holders at each place, so that one busy
// line cannot crowd out the guilty one. Without sites it picks the first few.
func Longest(holders []Holder) (picked []Holder) {
	for _, h := range holders {
		isNew := h.Site+h.Blocked == "" ||
			!slices.ContainsFunc(picked, func(seen Holder) bool {
				return seen.Site == h.Site && seen.Blocked == h.Blocked && seen.Working == h.Working
			})
		if isNew && len(picked) < maxReported {
			picked = append(picked, h)
		}
	}
	return picked
}

func (h Loan) String() string {
	text := fmt.Sprintf("connection %d at level %d for %v", h.Conn, h.Level, h.Held.Round(time.Millisecond))
	if h.Working {
		text += ", at work"
	}
	text += AtSite(", taken", h.Site)
	if h.Blocked != "" {
		text += ", now " + h.Blocked
	}
	return text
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

// A Doubt is how likely it is that holders wait for requests which the pool takes for first ones.
type Doubt uint8

// The degrees of doubt.
const (
	Unlikely Doubt = iota
	Possible       // holders do no work, and no dump has shown why
	Likely         // they wait for other goroutines
)

// Suspect judges holders. Unless work is remote, one at work may be waiting for goroutines too.
func Suspect(holders []Holder, workIsRemote bool) Doubt {
	var waiting, unseen, otherwiseIdle int
	for _, h := range holders {
		switch {
		case h.WaitsInGo:
			waiting++
		case h.Working && workIsRemote:
		case h.Blocked == "":
			unseen++
		default:
			otherwiseIdle++
		}
	}
	switch {
	case waiting > 0 && waiting >= otherwiseIdle:
		return Likely
	case unseen > 0:
		return Possible
	}
	return Unlikely
}

func isReserveUnused(parts []Partition) bool {
	return slices.IndexFunc(parts, func(p Partition) bool { return p.InUse < p.Size }) >= 1
}

// Spares are Options.Spare, and how many a hard total has left of those.
type Spares struct{ Wanted, Had int }

func cure(spares Spares) string {
	if spares.Had < spares.Wanted {
		return "raise the total, which leaves no room for Options.Spare, or pass them an owner token from nestpool.WithOwner"
	} else if spares.Had == 2 {
		return "Options.Spare does not cover this shape, so pass them an owner token from nestpool.WithOwner"
	}
	return "set Options.Spare to 2, or pass them an owner token from nestpool.WithOwner"
}

func hiddenNesting(spares Spares) string {
	return "holders wait for other goroutines while the reserve is unused, so their nesting is hidden from the pool: " + cure(spares)
}

// PrimaryHint explains first requests that wait while the pool has room, or is "".
func PrimaryHint(parts []Partition, d Doubt, spares Spares) string {
	switch {
	case !isReserveUnused(parts):
		return ""
	case d == Likely:
		return " (" + hiddenNesting(spares) + ")"
	}
	hint := fmt.Sprintf("callers that do not nest get only the primary partition of %d, and it is full; ", parts[0].Size)
	if d == Possible {
		hint += "if its holders wait for other goroutines that need a connection, the nesting is hidden: " + cure(spares) + "; "
	}
	return " (" + hint + "a connection kept for good, such as one that runs LISTEN, takes one of those permits)"
}

// SplitWait says where a request that got a permit, but no connection, spent its wait.
func SplitWait(inQueue, forDial time.Duration) string {
	return fmt.Sprintf(" (%v in the queue, and then %v with a permit, waiting for a dial or a check)",
		inQueue.Round(time.Millisecond), forDial.Round(time.Millisecond))
}
