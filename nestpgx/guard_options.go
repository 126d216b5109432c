package nestpgx

import (
	"cmp"
	"fmt"
	"math"
	"reflect"
	"runtime"
	"slices"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

// takeGuardParameters takes nestpgx's own parameters out of params, since pgxpool would send them
// to the server. They fill in the options that o leaves unset.
func takeGuardParameters(params map[string]string, o *nestpool.Options) error {
	for _, name := range []string{"pool_broker", "pool_broker_level", "pool_reserved_dbnames"} {
		if _, ok := params[name]; ok {
			return fmt.Errorf("nestpgx: a pgxpool.Pool cannot use %s; use nestpgx.New", name)
		}
	}
	var given Config
	if err := given.takeParameters(params); err != nil {
		return err
	}
	o.LockCycleTimeout = cmp.Or(o.LockCycleTimeout, given.Options.LockCycleTimeout)
	o.Spare = cmp.Or(o.Spare, given.Options.Spare)
	o.FirstComeFirstServed = o.FirstComeFirstServed || given.Options.FirstComeFirstServed
	if o.Reserved == nil {
		o.Reserved = given.Options.Reserved
	}
	return nil
}

// isMaxConnsChosen is false for pgxpool's default, and for a total that an earlier Guard has set.
func isMaxConnsChosen(config *pgxpool.Config) bool {
	if earlier := guardOf(config.ConnConfig.Tracer); earlier != nil && earlier.ownTotal == config.MaxConns {
		return false
	}
	return int(config.MaxConns) != max(4, runtime.NumCPU()) || setsAny(config.ConnString(), "pool_max_conns")
}

// guardedTotal returns what MaxConns is to be. If it raises that, it fixes the reserve in o.
func guardedTotal(config *pgxpool.Config, o *nestpool.Options) (int32, error) {
	if isMaxConnsChosen(config) || o.Primary <= 0 {
		return config.MaxConns, nil
	}
	if o.Reserved == nil {
		o.Reserved = []int{1, 1}
	}
	total := int64(o.Primary) + int64(adapter.Sum(o.Reserved)) + int64(o.Spare)
	if total < int64(o.Primary) || total > math.MaxInt32 {
		return 0, fmt.Errorf("nestpgx: Options.Primary, Options.Reserved and Options.Spare add up to %d, which MaxConns cannot be", total)
	}
	if total < int64(config.MinConns) {
		return 0, fmt.Errorf("nestpgx: Options.Primary, Options.Reserved and Options.Spare add up to %d, which is below MinConns", total)
	}
	return int32(total), nil
}

var guardOptions = []string{
	"Name", "Primary", "Reserved", "Spare", "MaxWaiting", "FirstComeFirstServed", "Tracking", "Strict", "TrackCallers", "AcquireTimeout",
	"StallThreshold", "LockCycleTimeout", "LeakThreshold", "SkipStackDumps", "Logger", "OnAcquire", "OnRelease", "Timers",
}

func checkGuardOptions(o nestpool.Options, total int32) error {
	fields := reflect.ValueOf(o)
	for _, f := range reflect.VisibleFields(fields.Type()) {
		if f.IsExported() && !slices.Contains(guardOptions, f.Name) && !fields.FieldByIndex(f.Index).IsZero() {
			return fmt.Errorf("nestpgx: Options.%s cannot apply to a guard, since pgxpool manages the connections", f.Name)
		}
	}
	trial, err := newGate(o, total)
	if err == nil {
		trial.close()
	}
	return err
}
