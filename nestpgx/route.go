package nestpgx

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/broker/brokered"
)

func (c *Config) isRouted() bool { return len(c.ReservedDatabases) > 0 }

// brokeredOptions are those of a pool with pool_broker.
func (c *Config) brokeredOptions(o nestpool.Options) (nestpool.Options, error) {
	if c.isRouted() {
		return o, errors.New("pool_broker: the broker has levels of its own, so leave out pool_reserved_dbnames (ReservedDatabases)")
	}
	return brokered.Options(o)
}

// routedReserve returns the reserve of a pool with ReservedDatabases.
func (c *Config) routedReserve() ([]int, error) {
	const field = "nestpgx: pool_reserved_dbnames (ReservedDatabases)"
	names := append([]string{c.ConnConfig.Database}, c.ReservedDatabases...)
	slices.Sort(names)
	reserved, levels := c.Options.Reserved, len(c.ReservedDatabases)
	switch {
	case slices.Contains(c.ReservedDatabases, "") || len(slices.Compact(names)) <= levels:
		return nil, errors.New(field + " needs a name for each level that no other level has, the first included")
	case reserved == nil:
		return slices.Repeat([]int{1}, levels), nil
	case len(reserved) != levels:
		return nil, fmt.Errorf("%s has %d levels, but pool_reserved (Options.Reserved) has %d", field, levels, len(reserved))
	}
	return reserved, nil
}

// customize runs BeforeConnect, and points the dial at the alias for its level.
func (c *Config) customize(ctx context.Context, connConfig *pgx.ConnConfig) error {
	level := 0
	if c.isRouted() {
		level = nestpool.RouteOf(ctx)
		avoidNamedStatements(connConfig)
	}
	if level > 0 {
		connConfig.Database = c.ReservedDatabases[level-1]
	}
	if c.BeforeConnect != nil {
		if err := c.BeforeConnect(ctx, connConfig); err != nil {
			return err
		}
	}
	if !c.isRouted() {
		return nil
	}
	// Only a class can have a database, and so aliases, of its own.
	if level > 0 && (nestpool.ClassOf(ctx) == "" || connConfig.Database == c.ConnConfig.Database) {
		connConfig.Database = c.ReservedDatabases[level-1]
	}
	if connConfig.ConnString() != c.ConnString() { // the hook replaced all the settings
		avoidNamedStatements(connConfig)
	}
	if connConfig.DefaultQueryExecMode == pgx.QueryExecModeCacheDescribe && connConfig.DescriptionCacheCapacity <= 0 {
		connConfig.DefaultQueryExecMode = pgx.QueryExecModeExec // describe_exec's two round trips may reach two servers
	}
	return nil
}

// avoidNamedStatements changes pgx's default mode, unless the user chose it. A named
// statement lives on one server connection, unless PgBouncer is set up to follow it.
func avoidNamedStatements(connConfig *pgx.ConnConfig) {
	// If the string has aliases, ParseConfig has been here, so the user has put the mode back.
	if connConfig.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement &&
		!setsAny(connConfig.ConnString(), execModeParameter, "pool_reserved_dbnames") {
		connConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
}

const execModeParameter = "default_query_exec_mode"

// setsAny asks pgconn, which knows of escapes and service files, and keeps the parameters that pgx takes out.
func setsAny(connString string, names ...string) bool {
	parsed, err := pgconn.ParseConfig(connString)
	return err == nil && slices.ContainsFunc(names, func(name string) bool { return parsed.RuntimeParams[name] != "" })
}

// checkSocket finds a connection that PgBouncer has closed. A ping would queue for a
// server connection, and so fail just when the fleet is busiest.
func checkSocket(s *session) error {
	return s.conn.PgConn().CheckConn() //nolint:staticcheck // the only check that sends nothing
}
