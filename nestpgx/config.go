package nestpgx

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/broker/pgxwire"
)

// Config describes a [Pool]. Get one from [ParseConfig], then change it.
type Config struct {
	// ConnConfig says how to open each connection.
	ConnConfig *pgx.ConnConfig

	// BeforeConnect may change the settings of one dial, of which it gets a
	// private copy. An error fails the dial. It cannot change the alias that
	// ReservedDatabases gives a level, except for a class.
	BeforeConnect func(context.Context, *pgx.ConnConfig) error
	// AfterConnect sets up a new connection before its first loan. An error
	// closes the connection and fails the dial. It runs again, after
	// ConnConfig.AfterConnect, when [nestpool.WithClean] has undone their work.
	AfterConnect func(context.Context, *pgx.Conn) error
	// BeforeClose sees each pooled connection just before the pool closes it.
	BeforeClose func(*pgx.Conn)

	// PrepareConn runs before each loan. False destroys the connection, and an
	// error fails the request; false with no error tries another connection.
	PrepareConn func(context.Context, *pgx.Conn) (bool, error)
	// BeforeAcquire is PrepareConn without the error, and is ignored if that is set.
	//
	// Deprecated: Use PrepareConn.
	BeforeAcquire func(context.Context, *pgx.Conn) bool
	// AfterRelease runs in the background after each loan, and must not use the
	// pool. False destroys the connection, as does taking longer than PingTimeout.
	AfterRelease func(*pgx.Conn) bool
	// ShouldPing says whether to check a connection before a loan. By default
	// one is checked if it has been idle for more than a second.
	ShouldPing func(context.Context, ShouldPingParams) bool
	// Retag brings a connection from one tag's state to another's, for a request
	// made with [nestpool.WithTag]. An error destroys the connection.
	Retag func(ctx context.Context, conn *pgx.Conn, from, to string) error
	// IsFatal names further errors that should purge the pool, such as the
	// read-only error of a former primary. Without it, a lost connection has the others checked.
	IsFatal func(error) bool

	// MaxConns is the hard total, with the reserve and spares. If the connection string
	// does not set it, ParseConfig fills in the default total. While it keeps
	// that value, the default reserve stays and Options.Primary may raise it.
	// Zero means unset; see the package documentation.
	MaxConns int32
	// MinConns is a number of connections that are opened in the background and kept.
	MinConns int32
	// MinIdleConns is a number of idle connections that are opened in the background.
	MinIdleConns int32

	// MaxConnLifetime is the age at which a connection is retired. Zero or less
	// means no limit.
	MaxConnLifetime time.Duration
	// MaxConnLifetimeJitter is the most that is added to MaxConnLifetime. If it
	// is zero, up to a tenth is taken off instead.
	MaxConnLifetimeJitter time.Duration
	// MaxConnIdleTime is how long an unused connection is kept. Zero or less
	// means one HealthCheckPeriod.
	MaxConnIdleTime time.Duration
	// HealthCheckPeriod only stands in for MaxConnIdleTime, since limits and
	// minimums are applied on time. Zero or less means a minute.
	HealthCheckPeriod time.Duration
	// PingTimeout limits the check of a connection, its reset and AfterRelease.
	// Zero or less means 3 s.
	PingTimeout time.Duration

	// ReservedDatabases names, for each reserved level, PgBouncer's alias of the
	// database. It sets the number of levels, and turns on
	// Options.RouteByLevel. For PgBouncer's transaction mode, a check of an idle
	// connection then only looks at its socket, and pgx prepares no named
	// statements unless the connection string or BeforeConnect chooses that mode.
	ReservedDatabases []string

	// Options reaches every setting of the underlying pool. Its zero fields are
	// derived from the fields above, and Tracking defaults to
	// [nestpool.ByGoroutine]. The others win, but may not exceed MaxConns.
	Options nestpool.Options

	defaultMaxConns int32 // what ParseConfig filled in

	broker pgxwire.Settings
	dialer *pgxwire.Dialer // in a pool's own copy, if it has a broker
}

// ShouldPingParams describe a connection to Config.ShouldPing.
type ShouldPingParams = pgxpool.ShouldPingParams

// Copy returns a Config that can be changed without affecting c. As with
// [pgx.ConnConfig.Copy], hooks, tracers and loggers are shared.
func (c *Config) Copy() *Config {
	clone := *c
	clone.ConnConfig = c.ConnConfig.Copy()
	clone.Options.Reserved = slices.Clone(c.Options.Reserved)
	clone.ReservedDatabases = slices.Clone(c.ReservedDatabases)
	clone.Options.Classes = maps.Clone(c.Options.Classes)
	return &clone
}

// ConnString returns the string that c was parsed from, password included.
func (c *Config) ConnString() string { return c.ConnConfig.ConnString() }

// poolOptions merges the pgxpool-style fields into Options.
func (c *Config) poolOptions() (nestpool.Options, error) {
	o := c.Options
	var err error
	if o.Primary, o.Reserved, o.Spare, err = c.sizes(); err != nil {
		return nestpool.Options{}, err
	}

	// pgxpool accepts minimums that are negative or above its cap.
	total := o.Primary + adapter.Sum(o.Reserved) + c.usable(o.Spare)
	o.Min = cmp.Or(o.Min, min(int(max(c.MinConns, 0)), total))
	o.MinIdle = cmp.Or(o.MinIdle, min(int(max(c.MinIdleConns, 0)), total))
	o.RouteByLevel = o.RouteByLevel || c.isRouted()
	o.Tracking = cmp.Or(o.Tracking, nestpool.ByGoroutine)

	switch jitter := max(c.MaxConnLifetimeJitter, 0); {
	case o.AgeTimeout != 0:
	case c.MaxConnLifetime <= 0 || c.MaxConnLifetime > decades || jitter > decades:
		o.AgeTimeout = nestpool.Never
	default:
		o.AgeTimeout, o.AgeJitter = c.MaxConnLifetime+jitter, cmp.Or(o.AgeJitter, jitter)
	}
	o.UnusedTimeout = cmp.Or(o.UnusedTimeout, max(c.MaxConnIdleTime, 0), max(c.HealthCheckPeriod, 0), time.Minute)
	o.PingTimeout = c.pingTimeout()
	if c.ShouldPing != nil {
		o.StaleTimeout = cmp.Or(o.StaleTimeout, nestpool.Never)
	}
	if c.broker.IsSet() {
		return c.brokeredOptions(o)
	}
	return o, nil
}

const decades = 30 * 365 * 24 * time.Hour

// pingTimeout is negative for no limit.
func (c *Config) pingTimeout() time.Duration {
	return cmp.Or(c.Options.PingTimeout, max(c.PingTimeout, 0), 3*time.Second)
}

// usable returns how many of the spares the pool will have.
func (c *Config) usable(spares int) int {
	if c.isRouted() || c.Options.RouteByLevel || c.broker.IsSet() || spares > 2 {
		return 0 // the core warns of the first two, and refuses the last
	}
	return max(spares, 0)
}

// sizes takes the spares out of the total, unless none was chosen.
func (c *Config) sizes() (primary int, reserved []int, spares int, err error) {
	primary, reserved, err = c.partitions()
	spares = c.Options.Spare
	switch room := int(c.MaxConns) - adapter.Sum(reserved); {
	case err != nil || c.usable(spares) == 0 || c.isUnsized() && (c.Options.Primary != 0 || room < 1):
	case c.Options.Primary != 0:
		spares = min(spares, room-primary)
	default:
		primary, spares = adapter.TakeSpares(primary, spares)
	}
	return primary, reserved, spares, err
}

// partitions applies the sizing rule in the package documentation.
func (c *Config) partitions() (primary int, reserved []int, err error) {
	total := int(c.MaxConns)
	primary, reserved = c.Options.Primary, c.Options.Reserved
	if c.isRouted() {
		if reserved, err = c.routedReserve(); err != nil {
			return 0, nil, err
		}
	}
	if total < 0 {
		return 0, nil, fmt.Errorf("nestpgx: MaxConns is %d; it must not be negative", total)
	}
	if c.isUnsized() {
		if reserved == nil {
			reserved = []int{1, 1}
		}
		// The user may have assigned that very number, so only Primary can exceed it.
		if room := total - adapter.Sum(reserved); room > 0 {
			return cmp.Or(primary, room), reserved, nil
		}
		return cmp.Or(primary, max(4, runtime.NumCPU())), reserved, nil
	}

	if reserved == nil && c.broker.IsSet() && total >= 3 {
		reserved = []int{1, 1} // a level that is left out is refused, not just unsafe
	} else if reserved == nil {
		_, reserved = adapter.Split(total)
	}
	room := total - adapter.Sum(reserved)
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

func (c *Config) isUnsized() bool { return c.MaxConns == 0 || c.MaxConns == c.defaultMaxConns }

// fillMaxConns records the total of a pool whose size was not set.
func (c *Config) fillMaxConns() {
	if primary, reserved, spares, err := c.sizes(); err == nil && c.isUnsized() {
		c.MaxConns = int32(primary + adapter.Sum(reserved) + c.usable(spares))
		c.defaultMaxConns = c.MaxConns
	}
}

// sizeWarning says how the total has left a smaller primary than the user may think, and
// what to write. It needs sizes that are valid.
func (c *Config) sizeWarning() (why, fix string) {
	primary, reserved, spares, _ := c.sizes()
	cut := adapter.Cut{
		Total: int(c.MaxConns), Primary: primary, Spares: c.usable(spares),
		ChosenPrimary: c.Options.Primary, WantedSpares: c.usable(c.Options.Spare),
	}
	if c.isUnsized() && c.Options.Primary == 0 {
		cut.ChosenPrimary = max(4, runtime.NumCPU())
		if cut.Spares == 0 && cut.WantedSpares == 0 {
			return "", ""
		}
	}
	why, size := cut.Surprise()
	if cut.Primary < cut.ChosenPrimary && c.Options.Primary == 0 {
		why = fmt.Sprintf("the spares come out of the default total, and callers that do not nest get %d of its %d connections", primary, c.MaxConns)
	}
	if c.Options.Reserved == nil && !c.isRouted() {
		reserved = []int{1, 1}
	}
	return why, fmt.Sprintf("set Options.Primary = %d, and either leave MaxConns and pool_max_conns unset or make them %d",
		size, size+adapter.Sum(reserved)+cut.WantedSpares)
}
