package recipes

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/integration/recipes/store"
	"github.com/nestpool/nestpool/nestpgx"
)

type sqlcPool interface {
	store.DBTX
	Begin(context.Context) (pgx.Tx, error)
}

func orderWithSqlc(pool sqlcPool) func(context.Context, func()) error {
	queries := store.New(pool)
	return func(ctx context.Context, crowd func()) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			crowd()
			_, err := queries.WithTx(tx).AddOrder(ctx, "tea")
			return errors.Join(err, queries.AddAudit(ctx, "order tried"))
		})
	}
}

func TestSqlcNestsUnderLoadOnANestpgxPool(t *testing.T) {
	shop := newShop(t)
	ctx, dsn := t.Context(), smallDSN(shop)
	config, err := nestpgx.ParseConfig(dsn)
	require.NoError(t, err)
	config.Options.Spare = 2
	pool, err := nestpgx.NewWithConfig(ctx, config)
	require.NoError(t, err)
	defer pool.Close()

	underLoad(t, shop, pool, orderWithSqlc(pool))
}

func TestSqlcNestsUnderLoadOnAGuardedPool(t *testing.T) {
	shop := newShop(t)
	pool := openGuarded(t, shop.DSN)
	underLoad(t, shop, nestpgx.GateOf(pool), orderWithSqlc(pool))
}
