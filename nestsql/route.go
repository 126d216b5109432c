package nestsql

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/nestpool/nestpool"
)

// OpenRouted is like [OpenDB], with a connector for each level: the first for
// first requests, the second for those nested once, and so on. Point each at its
// own PgBouncer alias of one database to keep the guarantee across processes.
//
// It turns on Options.RouteByLevel. Reserved defaults to 1 for each further
// connector. A ping would queue in PgBouncer, so StaleTimeout defaults to off and
// Purge to [nestpool.PurgeFailingOnly], and a connector from pgx's
// stdlib.GetConnector does not ping unless it has an OptionShouldPing.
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
	o.Purge = cmp.Or(o.Purge, nestpool.PurgeFailingOnly)
	r := make(routes, len(connectors))
	for level, c := range connectors {
		r[level] = withoutPings(c)
	}
	return OpenDB(r, o)
}

// withoutPings copies pgx's connector, and sets the copy's exported ShouldPing.
// It goes by reflection so that this package does not link pgx.
func withoutPings(c driver.Connector) driver.Connector {
	t := reflect.TypeOf(c)
	if t.Kind() != reflect.Struct || t.PkgPath() != pgxPackage {
		return c
	}
	copied := reflect.New(t).Elem()
	copied.Set(reflect.ValueOf(c))
	should := copied.FieldByName("ShouldPing")
	if should.Kind() != reflect.Func || !should.IsNil() || should.Type().NumOut() != 1 {
		return c
	}
	no := []reflect.Value{reflect.Zero(should.Type().Out(0))}
	should.Set(reflect.MakeFunc(should.Type(), func([]reflect.Value) []reflect.Value { return no }))
	return copied.Interface().(driver.Connector)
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
