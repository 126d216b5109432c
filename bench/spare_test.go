package bench

import (
	"context"
	"fmt"
	"runtime"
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
			for _, side := range []struct {
				name   string
				spares int
			}{{"nestpool", 2}, {"tokens", 0}} {
				b.Run(fmt.Sprintf("%s_on_%d/%s", child.name, total, side.name), func(b *testing.B) {
					pool, err := nestpgx.New(b.Context(), fmt.Sprintf("%s&pool_max_conns=%d&pool_spare=%d", dsn, total, side.spares))
					require.NoError(b, err)
					defer pool.Close()
					load{workers: 200, window: 3 * time.Second}.measure(b, func(ctx context.Context) func() error {
						if side.spares > 0 {
							ctx = context.Background() // drops the worker's token
						}
						return func() error { return fanOut(ctx, pool, child.run) }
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

func withSpares(name string, spares int) peer {
	return peer{name, func(b *testing.B) (cycle, func()) {
		pool, err := nestpool.New(nestpool.Driver[*stub]{
			Connect: func(context.Context) (*stub, error) { return new(stub), nil },
			Ping:    func(context.Context, *stub) error { return nil },
		}, nestpool.Options{Primary: poolSize, Spare: spares, Tracking: nestpool.ByGoroutine})
		require.NoError(b, err)
		return func(ctx context.Context, hold func()) error {
			c, err := pool.Acquire(ctx)
			if err == nil {
				hold()
				c.Release()
			}
			return err
		}, func() { require.NoError(b, pool.Close(context.Background())) }
	}}
}

// BenchmarkUnusedSpares measures what two spares cost a pool that is not stalled.
func BenchmarkUnusedSpares(b *testing.B) {
	for _, work := range []struct {
		name    string
		workers int
		hold    func()
	}{{"1_goroutine", 1, func() {}}, {"64_goroutines", 64, runtime.Gosched}} {
		b.Run(work.name, func(b *testing.B) {
			forPeers(b, []peer{withSpares("nestpool", 2), withSpares("no_spares", 0)}, func(b *testing.B, cycle cycle) {
				load{workers: work.workers, window: 300 * time.Millisecond}.measure(b, func(ctx context.Context) func() error {
					return func() error { return cycle(ctx, work.hold) }
				})
			})
		})
	}
}
