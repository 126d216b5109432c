package nestpgx

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/sizing"
)

// Config describes a [Pool]. Get one from [ParseConfig], then change it.
type Config struct {
	// ConnConfig says how to open each connection.
	ConnConfig *pgx.ConnConfig

	// BeforeConnect may change the settings of one dial, of which it gets a
	// private copy. An error fails the dial.
	BeforeConnect func(context.Context, *pgx.ConnConfig) error
	// AfterConnect sets up a new connection before its first loan. An error
	// closes the connection and fails the dial.
	AfterConnect func(context.Context, *pgx.Conn) error
	// BeforeClose sees each pooled connection just before the pool closes it.
	BeforeClose func(*pgx.Conn)

	// MaxConns is the hard total, the reserve included. Zero means unset:
	// max(4, runtime.NumCPU()) connections with the reserve on top. Unlike
	// pgxpool, ParseConfig fills in no default here, since a limit that happened
	// to equal the default could not be told from it and would be exceeded.
	MaxConns int32
	// MinConns is the size below which unused connections are kept. They are
	// not opened ahead of need.
	MinConns int32
	// MinIdleConns acts like MinConns; the larger of the two applies.
	MinIdleConns int32

	// MaxConnLifetime is the age at which a connection is retired, less the
	// pool's own jitter. Zero or less means no limit.
	MaxConnLifetime time.Duration
	// MaxConnLifetimeJitter extends MaxConnLifetime.
	MaxConnLifetimeJitter time.Duration
	// MaxConnIdleTime is how long an unused connection is kept. Zero or less
	// means one HealthCheckPeriod.
	MaxConnIdleTime time.Duration
	// HealthCheckPeriod matters only as the fallback for MaxConnIdleTime: the
	// pool schedules its own upkeep.
	HealthCheckPeriod time.Duration
	// PingTimeout limits the check of a connection that has been idle. Zero or
	// less leaves only the pool's own limit.
	PingTimeout time.Duration

	// Options reaches every setting of the underlying pool. Its zero fields are
	// derived from the fields above, and Tracking defaults to
	// [nestpool.ByGoroutine]. The others win, but may not exceed MaxConns.
	Options nestpool.Options
}

// Copy returns a Config that can be changed without affecting c. As with
// [pgx.ConnConfig.Copy], hooks, tracers and loggers are shared.
func (c *Config) Copy() *Config {
	clone := *c
	clone.ConnConfig = c.ConnConfig.Copy()
	clone.Options.Reserved = slices.Clone(c.Options.Reserved)
	return &clone
}

// ConnString returns the string that c was parsed from, password included.
func (c *Config) ConnString() string { return c.ConnConfig.ConnString() }

// poolOptions merges the pgxpool-style fields into Options.
func (c *Config) poolOptions() (nestpool.Options, error) {
	o := c.Options
	var err error
	if o.Primary, o.Reserved, err = c.partitions(); err != nil {
		return nestpool.Options{}, err
	}

	// pgxpool accepts minimums that are negative or above its cap.
	floor := min(int(max(c.MinConns, c.MinIdleConns, 0)), o.Primary+sum(o.Reserved))
	o.Min = cmp.Or(o.Min, floor)
	o.Tracking = cmp.Or(o.Tracking, nestpool.ByGoroutine)

	age := nestpool.Never
	if c.MaxConnLifetime > 0 {
		age = c.MaxConnLifetime + max(c.MaxConnLifetimeJitter, 0)
	}
	o.AgeTimeout = cmp.Or(o.AgeTimeout, age)
	o.UnusedTimeout = cmp.Or(o.UnusedTimeout, max(c.MaxConnIdleTime, 0), max(c.HealthCheckPeriod, 0))
	return o, nil
}

// partitions applies the sizing rule in the package documentation.
func (c *Config) partitions() (primary int, reserved []int, err error) {
	total := int(c.MaxConns)
	primary, reserved = c.Options.Primary, c.Options.Reserved
	if total < 0 {
		return 0, nil, fmt.Errorf("nestpgx: MaxConns is %d; it must not be negative", total)
	}
	if total == 0 {
		if reserved == nil {
			reserved = []int{1, 1}
		}
		return cmp.Or(primary, max(4, runtime.NumCPU())), reserved, nil
	}

	if reserved == nil {
		_, reserved = sizing.Split(total)
	}
	room := total - sum(reserved)
	if room < 1 {
		return 0, nil, fmt.Errorf("nestpgx: a reserve of %v (pool_reserved, Options.Reserved) "+
			"leaves no primary connection in a total of %d (pool_max_conns, MaxConns)", reserved, total)
	}
	if primary > room {
		return 0, nil, fmt.Errorf("nestpgx: Options.Primary of %d and a reserve of %v "+
			"exceed the total of %d (pool_max_conns, MaxConns)", primary, reserved, total)
	}
	return cmp.Or(primary, room), reserved, nil
}

func sum(sizes []int) int {
	total := 0
	for _, size := range sizes {
		total += size
	}
	return total
}
