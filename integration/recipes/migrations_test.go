package recipes

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/fstest"

	"github.com/golang-migrate/migrate/v4"
	migratepg "github.com/golang-migrate/migrate/v4/database/postgres"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/pressly/goose/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestGooseMigrationsThatUseTheDBNestUnderLoad(t *testing.T) {
	shop := newShop(t)
	db := openDB(t, shop.DSN)
	migrations := fstest.MapFS{"1_order.sql": {Data: []byte("-- +goose Up\n" + addOrder + ";\n")}}

	var tenants atomic.Int64
	underLoad(t, shop, db, func(ctx context.Context, crowd func()) error {
		// goose holds a connection while it runs this.
		backfill := &goose.GoFunc{RunDB: func(ctx context.Context, db *sql.DB) error {
			crowd()
			_, err := db.ExecContext(ctx, addAudit)
			return err
		}}
		options := []goose.ProviderOption{
			goose.WithTableName(fmt.Sprint("versions_", tenants.Add(1))),
			goose.WithGoMigrations(goose.NewGoMigration(2, backfill, nil)),
		}
		provider, err := goose.NewProvider(goose.DialectPostgres, db.DB, migrations, options...)
		if err != nil {
			return err
		}
		_, err = provider.Up(ctx)
		return err
	})
}

func TestGolangMigrateNestsUnderLoadAndLeavesTheDBOpen(t *testing.T) {
	shop := newShop(t)
	db := openDB(t, shop.DSN)
	migrations := fstest.MapFS{"1_stock.up.sql": {Data: []byte("create table stock as select 1")}}

	open := func(ctx context.Context) (*migrate.Migrate, error) {
		source, err := iofs.New(migrations, ".")
		if err != nil {
			return nil, err
		}
		conn, err := db.Conn(ctx)
		if err != nil {
			return nil, err
		}
		driver, err := migratepg.WithConnection(ctx, conn, &migratepg.Config{})
		if err != nil {
			return nil, err
		}
		m, err := migrate.NewWithInstance("iofs", source, "postgres", driver)
		return m, err
	}
	underLoad(t, shop, db, func(ctx context.Context, crowd func()) error {
		m, err := open(ctx)
		if err != nil {
			return err
		}
		defer func() { assert.NoError(t, errors.Join(m.Close())) }()
		crowd()
		if err := m.Up(); err != nil && !errors.Is(err, migrate.ErrNoChange) {
			return err
		}
		_, err = db.ExecContext(ctx, addOrder+";"+addAudit)
		return err
	})
	assert.Equal(t, 1, shop.Int(t, "select count(*) from stock"))
	require.NoError(t, db.Ping())
}
