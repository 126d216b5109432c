package bench

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

type database interface {
	Begin(context.Context) (pgx.Tx, error)
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
}

// A layout opens the pools for outer and inner queries, which may be the same.
type layout struct {
	name string
	open func(b *testing.B, dsn string) (outer, inner database)
}

func nested(primary, reserved int) layout {
	return layout{"nestpool", func(b *testing.B, dsn string) (database, database) {
		pool, err := nestpgx.New(b.Context(), fmt.Sprintf("%s&pool_max_conns=%d&pool_reserved=%d", dsn, primary+reserved, reserved))
		require.NoError(b, err)
		b.Cleanup(pool.Close)
		return pool, pool
	}}
}

func openStock(b *testing.B, dsn string, size int) database {
	pool, err := pgxpool.New(b.Context(), fmt.Sprintf("%s&pool_max_conns=%d", dsn, size))
	require.NoError(b, err)
	b.Cleanup(pool.Close)
	return pool
}

func stock(size int) layout {
	return layout{fmt.Sprint("pgxpool_of_", size), func(b *testing.B, dsn string) (database, database) {
		pool := openStock(b, dsn, size)
		return pool, pool
	}}
}

func split(outer, inner int) layout {
	return layout{fmt.Sprintf("pgxpools_%d+%d", outer, inner), func(b *testing.B, dsn string) (database, database) {
		return openStock(b, dsn, outer), openStock(b, dsn, inner)
	}}
}

func BenchmarkPostgres(b *testing.B) {
	dsn := servers.SharedPostgres(b).NewDatabase(b).DSN
	for _, work := range []struct {
		name    string
		workers int
		inner   string // "" for flat queries
		layouts []layout
	}{
		{"flat", 32, "", []layout{nested(8, 2), stock(8)}},
		{"nested_instant", 200, "select 1", []layout{nested(9, 1), stock(201), split(8, 2)}},
		{"nested_2ms", 200, "select pg_sleep(0.002)", []layout{nested(9, 1), split(6, 4), split(5, 5)}},
	} {
		b.Run(work.name, func(b *testing.B) {
			for _, l := range inTurn(work.layouts...) {
				b.Run(l.name, func(b *testing.B) {
					outer, inner := l.open(b, dsn)
					load{workers: work.workers, window: time.Second}.measure(b, func(ctx context.Context) error {
						if work.inner == "" {
							return exec(ctx, outer, "select 1")
						}
						return transaction(ctx, outer, inner, work.inner)
					})
				})
			}
		})
	}
}

func exec(ctx context.Context, db database, query string) error {
	_, err := db.Exec(ctx, query)
	return err
}

func transaction(ctx context.Context, outer, inner database, query string) error {
	return pgx.BeginFunc(ctx, outer, func(tx pgx.Tx) error {
		if err := exec(ctx, tx, "select 1"); err != nil {
			return err
		}
		return exec(ctx, inner, query)
	})
}
