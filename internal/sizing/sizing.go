// Package sizing holds the rule by which the adapters divide a hard cap on
// connections between the primary partition and the reserve.
package sizing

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
