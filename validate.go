package nestpool

import (
	"errors"
	"fmt"
	"math"
)

// validate checks options whose defaults have been applied.
func (o *Options) validate(d *hooks) error {
	if d.Connect == nil {
		return errors.New("nestpool: Driver.Connect is required")
	}
	capacity, err := checkSizes(o.Primary, o.Reserved)
	if err != nil {
		return err
	}
	for _, f := range []struct {
		name        string
		value, most int
	}{
		{"Min", o.Min, capacity},
		{"MinIdle", o.MinIdle, capacity},
		{"MaxWaiting", o.MaxWaiting, math.MaxInt},
		{"MaxUses", o.MaxUses, math.MaxInt},
		{"MaxDials", o.MaxDials, math.MaxInt},
	} {
		if err := checkCount(f.name, f.value, f.most); err != nil {
			return err
		}
	}
	if err := o.validateClasses(capacity); err != nil {
		return err
	}
	switch {
	case o.Sharing < 0 || o.Sharing > Unshareable:
		return badOption("Sharing", "is %d, which is neither Shareable nor Unshareable", o.Sharing)
	case o.ForceSharing < 0 || o.ForceSharing > Unshareable:
		return badOption("ForceSharing", "is %d, which is neither Shareable nor Unshareable", o.ForceSharing)
	case o.Tracking != ByContext && o.Tracking != ByGoroutine:
		return badOption("Tracking", "is %d, which is neither ByContext nor ByGoroutine", o.Tracking)
	case o.Purge < 0 || o.Purge > PurgeCheckAll:
		return badOption("Purge", "is %d, which is no PurgePolicy", o.Purge)
	case o.Purge == PurgeCheckAll && d.Ping == nil:
		return badOption("Purge", "is PurgeCheckAll, which needs Driver.Ping")
	case o.KeepAlive != forever && d.Ping == nil:
		return badOption("KeepAlive", "needs Driver.Ping")
	case o.AgeJitter >= o.AgeTimeout:
		return badOption("AgeJitter", "is %v, but must be less than AgeTimeout", o.AgeJitter)
	}
	return nil
}

func checkSizes(primary int, reserved []int) (capacity int, err error) {
	const maxCapacity = math.MaxInt32
	if primary < 1 || primary > maxCapacity {
		return 0, badOption("Primary", "is %d, but must be between 1 and %d", primary, maxCapacity)
	}
	if len(reserved) > maxReserved {
		return 0, badOption("Reserved", "has %d partitions, but the limit is %d", len(reserved), maxReserved)
	}
	capacity = primary
	for i, size := range reserved {
		field := fmt.Sprintf("Reserved[%d]", i)
		if size < 1 {
			return 0, badOption(field, "is %d, but a partition needs at least 1 permit", size)
		}
		if size > maxCapacity-capacity {
			return 0, badOption(field, "is %d, which takes the cap past %d", size, maxCapacity)
		}
		capacity += size
	}
	return capacity, nil
}

func checkCount(field string, value, capacity int) error {
	switch {
	case value < 0:
		return badOption(field, "is %d, but must not be negative", value)
	case value > capacity:
		return badOption(field, "is %d, which is above the cap of %d", value, capacity)
	}
	return nil
}

func badOption(field, format string, args ...any) error {
	return fmt.Errorf("nestpool: Options.%s %s", field, fmt.Sprintf(format, args...))
}
