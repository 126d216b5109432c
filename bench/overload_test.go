package bench

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/internal/traffic"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

const sleep = "select pg_sleep($1)"

// A sleeper runs a statement that takes the given time.
type sleeper func(context.Context, time.Duration) error

func sleepOn(db database) sleeper {
	return func(ctx context.Context, d time.Duration) error {
		_, err := db.Exec(ctx, sleep, d.Seconds())
		return err
	}
}

func sleepOnSQL(b *testing.B, db *sql.DB) sleeper {
	b.Cleanup(func() { require.NoError(b, db.Close()) })
	return func(ctx context.Context, d time.Duration) error {
		_, err := db.ExecContext(ctx, sleep, d.Seconds())
		return err
	}
}

// BenchmarkGoodput reports the useful work of each pool on PostgreSQL, as a share of what its
// connections can do. It takes minutes for one round, so make goodput runs it, and not make bench.
func BenchmarkGoodput(b *testing.B) {
	run := traffic.Run{Connections: 4, Statement: 40 * time.Millisecond, Settle: 3 * time.Second, Measure: 8 * time.Second}
	dsn := servers.SharedPostgres(b).NewDatabase(b).DSN
	options := nestpool.Options{Primary: run.Connections, Logger: slog.New(slog.DiscardHandler)}
	pools := []struct {
		name string
		open func(*testing.B) sleeper
	}{
		{"nestpgx", func(b *testing.B) sleeper {
			config, err := nestpgx.ParseConfig(dsn)
			require.NoError(b, err)
			config.Options = options
			pool, err := nestpgx.NewWithConfig(b.Context(), config)
			require.NoError(b, err)
			b.Cleanup(pool.Close)
			return sleepOn(pool)
		}},
		{"nestsql", func(b *testing.B) sleeper {
			db, err := nestsql.Open("pgx", dsn, options)
			require.NoError(b, err)
			return sleepOnSQL(b, db.DB)
		}},
		{"database-sql", func(b *testing.B) sleeper {
			db, err := sql.Open("pgx", dsn)
			require.NoError(b, err)
			db.SetMaxOpenConns(run.Connections)
			db.SetMaxIdleConns(run.Connections)
			return sleepOnSQL(b, db)
		}},
		{"pgxpool", func(b *testing.B) sleeper { return sleepOn(openStock(b, dsn, run.Connections)) }},
	}
	for _, load := range []float64{0.5, 0.9, 1.2, 2, 3, 5} {
		for _, pool := range pools {
			b.Run(fmt.Sprintf("load=%g/pool=%s", load, pool.name), func(b *testing.B) {
				flow := traffic.Flow{Load: load, Context: traffic.Deadline(400 * time.Millisecond), Do: traffic.Each(pool.open(b))}
				b.ReportMetric(run.Offer(flow)[0].Goodput, "goodput")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// BenchmarkCalm shows what the rule for overload costs a pool in which nobody gives up.
func BenchmarkCalm(b *testing.B) {
	forCallers(b, []peer{ours("nestpool", 0), oursWith("in_order", nestpool.Options{FirstComeFirstServed: true})}, 1, 64)
}
