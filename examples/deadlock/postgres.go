package main

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool/nestpgx"
)

type pool interface {
	Begin(context.Context) (pgx.Tx, error)
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Close()
}

// openPostgres is the only place where the two runs differ.
func openPostgres(ctx context.Context, dsn string, open *gauge, nested bool) (pool, error) {
	opened := func(context.Context, *pgx.Conn) error { open.up(); return nil }
	closed := func(*pgx.Conn) { open.down() }
	if !nested {
		config, err := pgxpool.ParseConfig(dsn)
		if err != nil {
			return nil, err
		}
		config.MaxConns, config.AfterConnect, config.BeforeClose = poolCap, opened, closed
		return pgxpool.NewWithConfig(ctx, config)
	}
	config, err := nestpgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	config.MaxConns, config.AfterConnect, config.BeforeClose = poolCap, opened, closed
	config.Options = ourOptions
	return nestpgx.NewWithConfig(ctx, config)
}

var errDeclined = errors.New("card declined")

// placeOrder writes its audit row outside the transaction, so that the row
// survives when every tenth order is rolled back.
func (s scene) placeOrder(ctx context.Context, db pool, schema string, id int, think func()) error {
	err := pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "insert into "+schema+".orders values ($1)", id); err != nil {
			return err
		}
		think()
		if err := s.inner(func() error {
			_, err := db.Exec(ctx, "insert into "+schema+".audit values ($1)", id)
			return err
		}); err != nil {
			return err
		}
		if id%10 == 0 {
			return errDeclined
		}
		return nil
	})
	if errors.Is(err, errDeclined) {
		return nil
	}
	return err
}

func (s scene) tryPostgres(dsn string, nested bool) (_ outcome, err error) {
	ctx := context.Background()
	config, err := nestpgx.ParseConfig(dsn) // takes out any pool_* parameters
	if err != nil {
		return outcome{}, err
	}
	admin, err := pgx.ConnectConfig(ctx, config.ConnConfig)
	if err != nil {
		return outcome{}, err
	}
	defer func() { err = errors.Join(err, admin.Close(ctx)) }()

	schema := "nestpool_" + strings.ToLower(rand.Text())
	if _, err := admin.Exec(ctx, "create schema "+schema+" create table orders (id int) create table audit (id int)"); err != nil {
		return outcome{}, err
	}
	defer func() {
		_, dropErr := admin.Exec(ctx, "drop schema "+schema+" cascade")
		err = errors.Join(err, dropErr)
	}()

	var open gauge
	db, err := openPostgres(ctx, dsn, &open, nested)
	if err != nil {
		return outcome{}, err
	}
	result, err := load(func(ctx context.Context, id int, think func()) error { return s.placeOrder(ctx, db, schema, id, think) })
	db.Close()
	result.peak = int(open.peak.Load())
	counts := admin.QueryRow(ctx, "select (select count(*) from "+schema+".orders), (select count(*) from "+schema+".audit)")
	return result, errors.Join(err, counts.Scan(&result.orders, &result.audits))
}
