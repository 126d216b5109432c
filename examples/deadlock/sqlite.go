package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"os"
	"path/filepath"

	"modernc.org/sqlite"

	"github.com/nestpool/nestpool/nestsql"
)

// openSQLite is the only place where the two runs differ.
func openSQLite(c driver.Connector, nested bool) (*sql.DB, error) {
	if !nested {
		db := sql.OpenDB(c)
		db.SetMaxOpenConns(poolCap)
		return db, nil
	}
	db, err := nestsql.OpenDB(c, ourOptions)
	if err != nil {
		return nil, err
	}
	return db.DB, nil
}

// priceCart looks up each price while the cart's rows are still open.
func (s scene) priceCart(ctx context.Context, db *sql.DB, think func()) (err error) {
	cart, err := db.QueryContext(ctx, "select product from cart")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cart.Close()) }()
	think()
	for cart.Next() {
		var product string
		var cents int
		if err := cart.Scan(&product); err != nil {
			return err
		}
		if err := s.inner(func() error {
			return db.QueryRowContext(ctx, "select cents from prices where product = ?", product).Scan(&cents)
		}); err != nil {
			return err
		}
	}
	return cart.Err()
}

func (s scene) trySQLite(nested bool) (_ outcome, err error) {
	dir, err := os.MkdirTemp("", "nestpool-shop-")
	if err != nil {
		return outcome{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	connector := &countingConnector{path: filepath.Join(dir, "shop.db")}
	db, err := openSQLite(connector, nested)
	if err != nil {
		return outcome{}, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	if _, err := db.Exec(`
		create table prices (product text primary key, cents integer);
		insert into prices values ('tea', 450), ('cup', 900);
		create table cart as select product from prices`); err != nil {
		return outcome{}, err
	}

	result, err := load(func(ctx context.Context, _ int, think func()) error { return s.priceCart(ctx, db, think) })
	result.peak = int(connector.open.peak.Load())
	return result, err
}

type countingConnector struct {
	path   string
	driver sqlite.Driver
	open   gauge
}

func (c *countingConnector) Driver() driver.Driver { return &c.driver }

func (c *countingConnector) Connect(context.Context) (driver.Conn, error) {
	conn, err := c.driver.Open(c.path)
	if err != nil {
		return nil, err
	}
	c.open.up()
	return countedConn{conn.(sqliteConn), &c.open}, nil
}

type sqliteConn interface {
	driver.Conn
	driver.ExecerContext
	driver.QueryerContext
}

type countedConn struct {
	sqliteConn
	open *gauge
}

func (c countedConn) Close() error {
	defer c.open.down()
	return c.sqliteConn.Close()
}
