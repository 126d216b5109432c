package bench

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

// BenchmarkFanOut has each transaction wait for an errgroup of three. Under the same
// total, nestpool has two spares and no tokens, and its peer has tokens and no spares.
func BenchmarkFanOut(b *testing.B) {
	dsn := servers.SharedPostgres(b).NewDatabase(b).DSN
	type side struct {
		name   string
		spares int
	}
	for _, total := range []int{6, 10} {
		for _, child := range []struct {
			name string
			run  func(context.Context, database) error
		}{
			{"statements", func(ctx context.Context, db database) error { return exec(ctx, db, "select 1") }},
			{"transactions", func(ctx context.Context, db database) error {
				return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return exec(ctx, tx, "select 1") })
			}},
		} {
			for _, side := range inTurn(side{"nestpool", 2}, side{"tokens", 0}) {
				b.Run(fmt.Sprintf("%s_on_%d/%s", child.name, total, side.name), func(b *testing.B) {
					config, err := nestpgx.ParseConfig(fmt.Sprintf("%s&pool_max_conns=%d&pool_spare=%d", dsn, total, side.spares))
					require.NoError(b, err)
					config.Options.Logger = slog.New(slog.DiscardHandler) // it warns that the spares come out of the total
					pool, err := nestpgx.NewWithConfig(b.Context(), config)
					require.NoError(b, err)
					defer pool.Close()
					load{workers: 200, window: 1500 * time.Millisecond}.measure(b, func(ctx context.Context) error {
						if side.spares == 0 {
							ctx = nestpool.WithOwner(ctx)
						}
						return fanOut(ctx, pool, child.run)
					})
				})
			}
		}
	}
}

func fanOut(ctx context.Context, db database, child func(context.Context, database) error) error {
	return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		if err := exec(ctx, tx, "select 1"); err != nil {
			return err
		}
		var g errgroup.Group
		for range 3 {
			g.Go(func() error { return child(ctx, db) })
		}
		return g.Wait()
	})
}

// BenchmarkUnusedSpares measures what two spares cost a pool that is not stalled.
func BenchmarkUnusedSpares(b *testing.B) {
	forCallers(b, []peer{ours("nestpool", 2), ours("no_spares", 0)}, 1, 64)
}
