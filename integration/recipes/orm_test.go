package recipes

import (
	"context"
	"errors"
	"testing"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"
	"github.com/jmoiron/sqlx"
	"github.com/stretchr/testify/require"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
)

type order struct {
	ID   int64 `bun:",pk,autoincrement"`
	Item string
}

type audit struct {
	bun.BaseModel `bun:"table:audit" gorm:"-"`

	ID   int64 `bun:",pk,autoincrement"`
	Note string
}

func (audit) TableName() string { return "audit" }

func TestGORMNestsUnderLoad(t *testing.T) {
	shop := newShop(t)
	db := openDB(t, shop.DSN)
	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db.DB}))
	require.NoError(t, err)

	underLoad(t, shop, db, func(ctx context.Context, crowd func()) error {
		return orm.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
			crowd()
			return errors.Join(
				tx.Create(&order{Item: "tea"}).Error,
				orm.WithContext(ctx).Create(&audit{Note: "order tried"}).Error)
		})
	})
}

func TestSqlxNestsUnderLoad(t *testing.T) {
	shop := newShop(t)
	db := openDB(t, shop.DSN)
	dbx := sqlx.NewDb(db.DB, "pgx")

	underLoad(t, shop, db, func(ctx context.Context, crowd func()) error {
		tx, err := dbx.BeginTxx(ctx, nil)
		if err != nil {
			return err
		}
		crowd()
		var added order
		orderErr := tx.GetContext(ctx, &added, addOrder+" returning *")
		_, err = dbx.NamedExecContext(ctx, "insert into audit (note) values (:item)", added)
		return errors.Join(orderErr, err, tx.Commit())
	})
}

// A generated client sends all its statements through this driver.
func TestEntsDriverNestsUnderLoad(t *testing.T) {
	shop := newShop(t)
	db := openDB(t, shop.DSN)
	driver := entsql.OpenDB(dialect.Postgres, db.DB)

	insert := func(ctx context.Context, on dialect.ExecQuerier, table, column string) error {
		query, args := entsql.Dialect(driver.Dialect()).Insert(table).Set(column, "tea").Query()
		return on.Exec(ctx, query, args, nil)
	}
	underLoad(t, shop, db, func(ctx context.Context, crowd func()) error {
		tx, err := driver.Tx(ctx)
		if err != nil {
			return err
		}
		crowd()
		return errors.Join(insert(ctx, tx, "orders", "item"), insert(ctx, driver, "audit", "note"), tx.Commit())
	})
}

func TestBunNestsUnderLoad(t *testing.T) {
	shop := newShop(t)
	db := openDB(t, shop.DSN)
	orm := bun.NewDB(db.DB, pgdialect.New())

	underLoad(t, shop, db, func(ctx context.Context, crowd func()) error {
		return orm.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) error {
			crowd()
			_, orderErr := tx.NewInsert().Model(&order{Item: "tea"}).Exec(ctx)
			_, err := orm.NewInsert().Model(&audit{Note: "order tried"}).Exec(ctx)
			return errors.Join(orderErr, err)
		})
	})
}
