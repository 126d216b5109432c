// Package pgxsql lets nestsql borrow its sessions from nestbroker. Import it for its effect,
// which includes registering pgx's driver:
//
//	import _ "github.com/nestpool/nestpool/broker/pgxsql"
//
//	db, err := nestsql.Open("pgx", dsn+"&pool_broker=/run/nestbroker/app.sock", nestpool.Options{})
//
// It is a package of its own so that nestsql does not link pgx.
package pgxsql

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/broker/pgxwire"
)

func init() { adapter.OpenBrokered = open }

func open(d driver.Driver, dsn string) (driver.Connector, error) {
	if _, ok := d.(*stdlib.Driver); !ok {
		return nil, adapter.ErrBrokerNeedsPgx
	}
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	settings, err := pgxwire.Take(config.RuntimeParams)
	if err != nil || !settings.IsSet() {
		return nil, err
	}
	dialer, err := settings.Open(context.Background(), config)
	if err != nil {
		return nil, err
	}
	if err := dialer.Apply(config); err != nil {
		dialer.Close()
		return nil, err
	}
	return connector{stdlib.GetConnector(*config), dialer}, nil
}

type connector struct {
	driver.Connector
	dialer *pgxwire.Dialer
}

func (c connector) Close() error {
	c.dialer.Close()
	return nil
}
