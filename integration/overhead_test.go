package integration

import (
	"context"
	"database/sql"
	"slices"
	"testing"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

// sideBySide alternates short runs of each, so that both meet the same noise, and reports
// medians. Two runs of each are one iteration.
func sideBySide(b *testing.B, calls int, stock, ours func() error) {
	timed := func(call func() error) float64 {
		start := time.Now()
		for range calls {
			if err := call(); err != nil {
				b.Fatal(err)
			}
		}
		return float64(time.Since(start)) / float64(calls)
	}
	figures := map[string][]float64{}
	for b.Loop() {
		first, second := timed(stock), timed(ours)
		oursTook := (second + timed(ours)) / 2
		stockTook := (first + timed(stock)) / 2
		for unit, n := range map[string]float64{"stock-ns": stockTook, "added-ns": oursTook - stockTook, "ours/stock": oursTook / stockTook} {
			figures[unit] = append(figures[unit], n)
		}
	}
	b.ReportMetric(0, "ns/op")
	for unit, all := range figures {
		slices.Sort(all)
		b.ReportMetric(all[len(all)/2], unit)
	}
	allocations := func(call func() error) float64 { return testing.AllocsPerRun(calls, func() { _ = call() }) }
	b.ReportMetric(allocations(ours)-allocations(stock), "added-allocs")
}

// forPgxpools compares a stock pool of 8 with its twin, which shows the noise, and with a
// guarded one whose primary partition is as large.
func forPgxpools(b *testing.B, calls int, on func(*pgxpool.Pool) func() error) {
	b.Run("twin", func(b *testing.B) {
		sideBySide(b, calls, on(openStockPool(b, stockConfig(b, 8))), on(openStockPool(b, stockConfig(b, 8))))
	})
	b.Run("guard", func(b *testing.B) {
		guarded := stockConfig(b, 10)
		require.NoError(b, nestpgx.Guard(guarded, nestpool.Options{}))
		sideBySide(b, calls, on(openStockPool(b, stockConfig(b, 8))), on(openStockPool(b, guarded)))
	})
}

// One call is 20 queries from each of 32 callers.
func BenchmarkCrowdOverhead(b *testing.B) {
	ctx := b.Context()
	forPgxpools(b, 1, func(pool *pgxpool.Pool) func() error {
		return func() error {
			return concurrently(32, func(int) (err error) {
				for i := 0; i < 20 && err == nil; i++ {
					_, err = pool.Exec(ctx, "select 1")
				}
				return err
			})
		}
	})
}

func BenchmarkAcquireOverhead(b *testing.B) {
	ctx := b.Context()
	forPgxpools(b, 2000, func(pool *pgxpool.Pool) func() error {
		return func() error {
			conn, err := pool.Acquire(ctx)
			if err == nil {
				conn.Release()
			}
			return err
		}
	})
}

func BenchmarkQueryOverhead(b *testing.B) {
	const query, calls = "select $1::int", 50
	ctx, dsn := context.Background(), servers.SharedPostgres(b).NewDatabase(b).DSN
	traced, err := otelsql.Register("pgx")
	require.NoError(b, err)
	var n int
	onPgx := func(db pgxDBTX) func() error { return func() error { return db.QueryRow(ctx, query, 1).Scan(&n) } }
	forPgxpools(b, calls, func(pool *pgxpool.Pool) func() error { return onPgx(pool) })
	b.Run("nestpgx", func(b *testing.B) {
		stock, err := pgxpool.New(ctx, dsn)
		require.NoError(b, err)
		defer stock.Close()
		ours, err := nestpgx.New(ctx, dsn)
		require.NoError(b, err)
		defer ours.Close()
		sideBySide(b, calls, onPgx(stock), onPgx(ours))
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
		for suffix, driver := range map[string]string{"": "pgx", "-otelsql": traced} {
			b.Run(name+suffix, func(b *testing.B) {
				stock, err := sql.Open(driver, dsn)
				require.NoError(b, err)
				ours, err := nestsql.Open(driver, dsn, nestpool.Options{Spare: 2})
				require.NoError(b, err)
				sideBySide(b, calls, on(b, stock), on(b, ours.DB))
				require.NoError(b, stock.Close())
				require.NoError(b, ours.Close())
			})
		}
	}
}

func TestAnAcquireAllocatesOnlyUnderAGuard(t *testing.T) {
	ctx := t.Context()
	pool, err := nestpgx.New(ctx, servers.SharedPostgres(t).NewDatabase(t).DSN)
	require.NoError(t, err)
	defer pool.Close()
	assert.Zero(t, testing.AllocsPerRun(1000, func() {
		if conn, err := pool.Acquire(ctx); assert.NoError(t, err) {
			conn.Release()
		}
	}))

	config := stockConfig(t, 8)
	require.NoError(t, nestpgx.Guard(config, nestpool.Options{}))
	guarded := openStockPool(t, config)
	assert.InDelta(t, 1, testing.AllocsPerRun(1000, func() {
		if conn, err := guarded.Acquire(ctx); assert.NoError(t, err) {
			conn.Release()
		}
	}), 0)
}
