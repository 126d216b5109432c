package nestpgx

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool"
)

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

// route points one dial at the alias for its level.
func (c *Config) route(ctx context.Context, connConfig *pgx.ConnConfig) {
	if len(c.ReservedDatabases) == 0 {
		return
	}
	if level := nestpool.RouteOf(ctx); level > 0 {
		connConfig.Database = c.ReservedDatabases[level-1]
	}
	// A named statement lives on one server connection, unless PgBouncer is set up to follow it.
	if connConfig.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement && !strings.Contains(c.ConnString(), "default_query_exec_mode") {
		connConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
}

// peek finds a connection that PgBouncer has closed. A ping would queue for a
// server connection, and so fail just when the fleet is busiest.
func peek(_ context.Context, s *session) error {
	return s.conn.PgConn().CheckConn() //nolint:staticcheck // the only check that sends nothing
}
