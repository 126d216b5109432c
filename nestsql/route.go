package nestsql

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"

	"github.com/nestpool/nestpool"
)

// OpenRouted is like [OpenDB], with a connector for each level: the first for
// first requests, the second for those nested once, and so on. Point each at its
// own PgBouncer alias of one database to keep the guarantee across processes.
//
// It turns on Options.RouteByLevel. Reserved defaults to 1 for each further
// connector, and StaleTimeout to off, since a ping would queue in PgBouncer.
func OpenRouted(connectors []driver.Connector, o nestpool.Options) (*DB, error) {
	if len(connectors) == 0 || slices.Contains(connectors, nil) {
		return nil, errors.New("nestsql: OpenRouted needs a connector for each level")
	}
	if o.Reserved == nil {
		o.Reserved = slices.Repeat([]int{1}, len(connectors)-1)
	}
	if len(o.Reserved) != len(connectors)-1 {
		return nil, fmt.Errorf("nestsql: Options.Reserved has %d partitions, but there are %d connectors after the first", len(o.Reserved), len(connectors)-1)
	}
	o.RouteByLevel, o.StaleTimeout = true, cmp.Or(o.StaleTimeout, nestpool.Never)
	return OpenDB(routes(slices.Clone(connectors)), o)
}

type routes []driver.Connector

func (r routes) Driver() driver.Driver { return r[0].Driver() }

func (r routes) Connect(ctx context.Context) (driver.Conn, error) {
	return r[nestpool.RouteOf(ctx)].Connect(ctx)
}

func (r routes) Close() (err error) {
	for _, c := range r {
		err = errors.Join(err, closeConnector(c))
	}
	return err
}
