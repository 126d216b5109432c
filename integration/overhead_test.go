package integration

import (
	"context"
	"database/sql"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

// sideBySide alternates short runs of each, so that both meet the same noise,
// and reports the median ratio. Each pair of runs is one iteration.
func sideBySide(b *testing.B, stock, ours func() error) {
	const queries = 50
	timed := func(query func() error) float64 {
		start := time.Now()
		for range queries {
			if err := query(); err != nil {
				b.Fatal(err)
			}
		}
		return float64(time.Since(start)) / queries
	}
	var ratios, times []float64
	for b.Loop() {
		first, second := timed(stock), timed(ours)
		ratios, times = append(ratios, (second+timed(ours))/(first+timed(stock))), append(times, first)
	}
	slices.Sort(ratios)
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[len(times)/2], "stock-ns/query")
	b.ReportMetric(ratios[len(ratios)/2], "ours/stock")
}

func BenchmarkQueryOverhead(b *testing.B) {
	const query = "select $1::int"
	ctx, dsn := context.Background(), servers.SharedPostgres(b).NewDatabase(b).DSN
	var n int
	b.Run("nestpgx", func(b *testing.B) {
		stock, err := pgxpool.New(ctx, dsn)
		require.NoError(b, err)
		defer stock.Close()
		ours, err := nestpgx.New(ctx, dsn)
		require.NoError(b, err)
		defer ours.Close()
		on := func(db pgxDBTX) func() error { return func() error { return db.QueryRow(ctx, query, 1).Scan(&n) } }
		sideBySide(b, on(stock), on(ours))
	})
	b.Run("guard", func(b *testing.B) {
		stock, err := pgxpool.New(ctx, dsn)
		require.NoError(b, err)
		defer stock.Close()
		config := stock.Config()
		require.NoError(b, nestpgx.Guard(config, nestpool.Options{}))
		ours, err := pgxpool.NewWithConfig(ctx, config)
		require.NoError(b, err)
		defer ours.Close()
		on := func(db pgxDBTX) func() error { return func() error { return db.QueryRow(ctx, query, 1).Scan(&n) } }
		sideBySide(b, on(stock), on(ours))
	})
	for name, on := range map[string]func(*testing.B, *sql.DB) func() error{
		"nestsql": func(_ *testing.B, db *sql.DB) func() error {
			return func() error { return db.QueryRowContext(ctx, query, 1).Scan(&n) }
		},
		"nestsql-prepared": func(b *testing.B, db *sql.DB) func() error {
			stmt, err := db.Prepare(query)
			require.NoError(b, err)
			return func() error { return stmt.QueryRowContext(ctx, 1).Scan(&n) }
		},
	} {
		b.Run(name, func(b *testing.B) {
			stock, err := sql.Open("pgx", dsn)
			require.NoError(b, err)
			ours, err := nestsql.Open("pgx", dsn, nestpool.Options{})
			require.NoError(b, err)
			sideBySide(b, on(b, stock), on(b, ours.DB))
			require.NoError(b, stock.Close())
			require.NoError(b, ours.Close())
		})
	}
}
