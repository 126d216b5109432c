package adapter

import (
	"cmp"
	"fmt"
)

// Split divides total connections, which must be at least 1. The reserve is
// empty for 1, {1} for 2 to 7 and {1, 1} from 8. It is never nil, because a
// nil reserve would ask the core for its default.
func Split(total int) (primary int, reserved []int) {
	switch {
	case total >= 8:
		return total - 2, []int{1, 1}
	case total >= 2:
		return total - 1, []int{1}
	default:
		return total, []int{}
	}
}

// Sum returns the total of sizes.
func Sum(sizes []int) int {
	total := 0
	for _, size := range sizes {
		total += size
	}
	return total
}

// TakeSpares takes the wanted spares out of a primary partition, as far as that leaves
// it a connection.
func TakeSpares(primary, wanted int) (left, spares int) {
	spares = max(0, min(wanted, primary-1))
	return primary - spares, spares
}

// A Cut is how a hard total has been divided, beside what the user asked for.
type Cut struct {
	Total, Primary, Spares int
	ChosenPrimary          int // Options.Primary, or 0
	WantedSpares           int
}

// Surprise says how the total has left less than the user may think, or is "". Size is then
// what the user probably meant the primary to be.
func (c Cut) Surprise() (why string, size int) {
	size = cmp.Or(c.ChosenPrimary, c.Total)
	switch {
	case c.Spares < c.WantedSpares:
		why = "the total leaves no room for all of the spares"
	case c.Primary < c.ChosenPrimary:
		why = "the total has lowered Options.Primary"
	case c.ChosenPrimary != 0:
		return "", size
	case c.Spares > 0:
		why = "the spares and the reserve come out of the total"
	case c.Primary == 1 && c.Total > 1:
		why = "the reserve comes out of the total"
	default:
		return "", size
	}
	return fmt.Sprintf("%s, and callers that do not nest get %d of its %d connections", why, c.Primary, c.Total), size
}
