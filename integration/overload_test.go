package integration

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/internal/traffic"
	"github.com/nestpool/nestpool/nestpgx"
)

func TestEveryAdapterLearnsOfAnOverloadOnPostgreSQL(t *testing.T) {
	const size, sleep = 4, "select pg_sleep($1)"
	run := traffic.Run{Connections: size, Statement: 40 * time.Millisecond, Measure: 2 * time.Second}
	offer := func(t *testing.T, exec func(context.Context, time.Duration) error, snapshot func() nestpool.Snapshot) {
		run.Offer(traffic.Flow{Load: 3, Context: traffic.Deadline(400 * time.Millisecond), Do: traffic.Each(exec)})
		assert.True(t, snapshot().Stats.Overloaded)
		assert.Positive(t, snapshot().Stats.PassedOver)
	}
	onPgx := func(exec func(context.Context, string, ...any) (pgconn.CommandTag, error)) func(context.Context, time.Duration) error {
		return func(ctx context.Context, d time.Duration) error {
			_, err := exec(ctx, sleep, d.Seconds())
			return err
		}
	}
	o := nestpool.Options{Primary: size, Logger: slog.New(slog.DiscardHandler)}

	t.Run("nestsql", func(t *testing.T) {
		db := newTarget(t, "pgx").ours(t, o)
		offer(t, func(ctx context.Context, d time.Duration) error {
			_, err := db.ExecContext(ctx, sleep, d.Seconds())
			return err
		}, db.Snapshot)
	})
	t.Run("nestpgx", func(t *testing.T) {
		pool := openNestpgx(t, size+1, func(c *nestpgx.Config) { c.Options = o })
		offer(t, onPgx(pool.Exec), pool.Snapshot)
	})
	t.Run("guard", func(t *testing.T) {
		pool := openGuarded(t, stockConfig(t, size+1), o)
		offer(t, onPgx(pool.Exec), nestpgx.GateOf(pool.Pool).Snapshot)
	})
}

// pgx closes the connection of a cancelled statement in the background.
func TestCancelledStatementsDoNotTakeNestsqlPastItsCap(t *testing.T) {
	const size = 4
	tg := newTarget(t, "pgx")
	db := tg.ours(t, nestpool.Options{Primary: size, Reserved: []int{}})
	peak := servers.WatchPeak(t, tg.connections)
	_ = concurrently(size, func(int) error {
		for range 30 {
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			_, _ = db.ExecContext(ctx, "select pg_sleep(1)")
			cancel()
		}
		return nil
	})
	assert.LessOrEqual(t, peak(), size)
}
