package nestsql_test

import (
	"context"
	"database/sql/driver"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/traffic"
	"github.com/nestpool/nestpool/nestsql"
)

const ms = time.Millisecond

var (
	busyHour   = traffic.Run{Connections: 8, Statement: 10 * ms, Settle: 2 * time.Second, Measure: 6 * time.Second}
	slowToDial = traffic.Server{Dial: 20 * ms}
)

// overloaded runs a test in a bubble, on a pool whose primary is busyHour's connections unless o says otherwise.
func overloaded(t *testing.T, name string, server traffic.Server, o nestpool.Options, test func(*testing.T, *nestsql.DB)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		synctest.Test(t, func(t *testing.T) {
			o.Logger = slog.New(slog.DiscardHandler)
			if o.Primary == 0 {
				o.Primary = busyHour.Connections
			}
			open := func() (*nestsql.DB, error) { return nestsql.OpenDB(server, o) }
			if o.RouteByLevel {
				open = func() (*nestsql.DB, error) { return nestsql.OpenRouted([]driver.Connector{server, server}, o) }
			}
			db, err := open()
			require.NoError(t, err)
			defer func() { assert.NoError(t, db.Close()) }()
			test(t, db)
		})
	})
}

func statements(db *nestsql.DB, load float64, count int, deadline time.Duration) traffic.Flow {
	return traffic.Flow{Load: load, Statements: count, Context: traffic.Deadline(deadline), Do: traffic.Each(traffic.Exec(db))}
}

func assertGoodput(t *testing.T, least float64, flows ...traffic.Flow) []traffic.Result {
	t.Helper()
	results, total := busyHour.Offer(flows...), 0.0
	for _, r := range results {
		total += r.Goodput
	}
	t.Logf("goodput %.3f", total)
	assert.GreaterOrEqual(t, total, least)
	return results
}

func TestGoodputHoldsUnderOverload(t *testing.T) {
	for _, load := range []float64{1.1, 1.5, 3, 10} {
		overloaded(t, fmt.Sprint("load ", load), slowToDial, nestpool.Options{}, func(t *testing.T, db *nestsql.DB) {
			assertGoodput(t, 0.95, statements(db, load, 1, 100*ms))
		})
	}
	for _, tc := range []struct {
		count    int
		load     float64
		deadline time.Duration
	}{{3, 1.2, 200 * ms}, {3, 3, 200 * ms}, {10, 1.2, 500 * ms}, {10, 3, 500 * ms}} {
		overloaded(t, fmt.Sprint(tc.count, " statements at load ", tc.load), slowToDial, nestpool.Options{}, func(t *testing.T, db *nestsql.DB) {
			assertGoodput(t, 0.93, statements(db, tc.load, tc.count, tc.deadline))
		})
	}
}

func TestGoodputHoldsWhateverTheDriverAndThePool(t *testing.T) {
	for name, tc := range map[string]struct {
		traffic.Server
		nestpool.Options
	}{
		"instant dials":    {},
		"slow dials":       {Server: traffic.Server{Dial: 150 * ms}},
		"kept connections": {Server: traffic.Server{Dial: 20 * ms, KeepsConnections: true}},
		"spares":           {slowToDial, nestpool.Options{Spare: 2}},
		"routes":           {slowToDial, nestpool.Options{RouteByLevel: true}},
	} {
		overloaded(t, name+", deadlines", tc.Server, tc.Options, func(t *testing.T, db *nestsql.DB) {
			assertGoodput(t, 0.93, statements(db, 2, 1, 150*ms))
		})
		overloaded(t, name+", hang-ups", tc.Server, tc.Options, func(t *testing.T, db *nestsql.DB) {
			flow := statements(db, 2, 1, 0)
			flow.Context = traffic.HangsUp(150*ms, 160*ms)
			assertGoodput(t, 0.93, flow)
		})
	}
}

// Only one caller in ten gives up, but those are the ones with the longest statements.
func TestAMildOverloadIsSeenThoughNoConnectionIsLost(t *testing.T) {
	overloaded(t, "load 1.1", traffic.Server{KeepsConnections: true}, nestpool.Options{}, func(t *testing.T, db *nestsql.DB) {
		run := busyHour
		run.Settle = 15 * time.Second
		assert.Greater(t, run.Offer(statements(db, 1.1, 1, time.Second))[0].Goodput, 0.95)
	})
}

func inClass(flow traffic.Flow, class func(*rand.Rand) string) traffic.Flow {
	plain := flow.Context
	flow.Context = func(random *rand.Rand) (context.Context, context.CancelFunc) {
		ctx, cancel := plain(random)
		return nestpool.WithClass(ctx, class(random)), cancel
	}
	return flow
}

func TestGoodputHoldsForClassesWithAMaximum(t *testing.T) {
	o := nestpool.Options{Primary: 20, ClassDefaults: nestpool.ClassOptions{Max: 4}}
	overloaded(t, "each at its maximum", slowToDial, o, func(t *testing.T, db *nestsql.DB) {
		assertGoodput(t, 0.95,
			inClass(statements(db, 3, 1, 100*ms), func(*rand.Rand) string { return "large" }),
			inClass(statements(db, 0.8, 1, 100*ms), func(*rand.Rand) string { return "small" }))
	})
	overloaded(t, "each with its own deadline", slowToDial, o, func(t *testing.T, db *nestsql.DB) {
		assertGoodput(t, 0.93,
			inClass(statements(db, 1.5, 1, time.Second), func(*rand.Rand) string { return "batch" }),
			inClass(statements(db, 0.75, 1, 100*ms), func(*rand.Rand) string { return "web" }))
	})
	o.Primary = 0
	overloaded(t, "many, and the primary is full", traffic.Server{}, o, func(t *testing.T, db *nestsql.DB) {
		assertGoodput(t, 0.95, inClass(statements(db, 2, 1, 100*ms), func(r *rand.Rand) string { return fmt.Sprint(r.IntN(200)) }))
	})
}

func TestGoodputHoldsForEveryKindOfCaller(t *testing.T) {
	run := func(name string, test func(*testing.T, *nestsql.DB)) {
		overloaded(t, name, slowToDial, nestpool.Options{}, test)
	}
	run("different deadlines", func(t *testing.T, db *nestsql.DB) {
		assertGoodput(t, 0.95, statements(db, 1, 1, 100*ms), statements(db, 0.5, 1, 140*ms), statements(db, 0.5, 1, time.Second))
	})
	run("mostly long deadlines", func(t *testing.T, db *nestsql.DB) {
		assertGoodput(t, 0.95, statements(db, 0.5, 1, 100*ms), statements(db, 1.5, 1, 800*ms))
	})
	run("nested", func(t *testing.T, db *nestsql.DB) {
		flow := statements(db, 2, 2, 300*ms)
		flow.Do = func(ctx context.Context, times []time.Duration) error {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			defer func() { _ = tx.Rollback() }()
			if err := traffic.Exec(tx)(ctx, times[0]); err != nil {
				return err
			}
			if err := traffic.Exec(db)(ctx, times[1]); err != nil {
				return err
			}
			return tx.Commit()
		}
		// Callers that never leave show what a pool can do with work that holds two connections.
		patient := flow
		patient.Load, patient.Context = 1, traffic.Patient
		capacity := busyHour.Offer(patient)[0].Goodput
		assertGoodput(t, 0.9*capacity, flow)
	})
	run("they hang up in an idle transaction", func(t *testing.T, db *nestsql.DB) {
		assertGoodput(t, 0.93, traffic.Flow{Load: 2, Context: traffic.HangsUp(100*ms, 100*ms), Do: traffic.Each(func(ctx context.Context, d time.Duration) error {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			time.Sleep(d)
			return tx.Commit()
		})})
	})
	run("a timeout for each statement", func(t *testing.T, db *nestsql.DB) {
		assertGoodput(t, 0.6, traffic.Flow{Load: 1.5, Statements: 3, Context: traffic.Patient, Do: traffic.Each(func(ctx context.Context, d time.Duration) error {
			ctx, cancel := context.WithTimeout(ctx, 100*ms)
			defer cancel()
			return traffic.Exec(db)(ctx, d)
		})})
	})
	run("one that cannot be cancelled", func(t *testing.T, db *nestsql.DB) {
		patient := traffic.Flow{Load: 0.1, Context: traffic.Patient, Do: func(ctx context.Context, _ []time.Duration) error { return traffic.Exec(db)(ctx, 0) }}
		results := busyHour.Offer(statements(db, 2, 1, 100*ms), patient)
		assert.Greater(t, results[0].Goodput, 0.95)
		assert.Zero(t, results[1].Failed)
		assert.Less(t, results[1].Slowest, 125*ms+slowToDial.Dial+2*busyHour.Statement)
	})
	run("looping workers", func(t *testing.T, db *nestsql.DB) {
		var workers sync.WaitGroup
		for i := range 8 {
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second+time.Duration(i)*400*ms)
			defer cancel()
			workers.Go(func() {
				for ctx.Err() == nil {
					_ = traffic.Exec(db)(ctx, busyHour.Statement)
				}
			})
		}
		assertGoodput(t, 0.85, statements(db, 2, 1, 100*ms))
		workers.Wait()
	})
}

func TestFirstComeFirstServedCollapses(t *testing.T) {
	overloaded(t, "load 2", slowToDial, nestpool.Options{FirstComeFirstServed: true}, func(t *testing.T, db *nestsql.DB) {
		assert.Less(t, busyHour.Offer(statements(db, 2, 1, 100*ms))[0].Goodput, 0.2)
		assert.Zero(t, db.Snapshot().Stats.PassedOver)
	})
}

// Served in order, each of these clients waits for 110 ms, and nobody fails. If the newest
// went first for good, a few would keep the pool and the rest would time out for ever.
func TestAFixedCrowdRecoversFromASlowMoment(t *testing.T) {
	overloaded(t, "96 clients", slowToDial, nestpool.Options{}, func(t *testing.T, db *nestsql.DB) {
		start := time.Now()
		var lastFailure atomic.Int64
		var clients sync.WaitGroup
		for range 96 {
			clients.Go(func() {
				for time.Since(start) < 12*time.Second {
					work := busyHour.Statement
					if at := time.Since(start); at > time.Second && at < 1500*ms {
						work = time.Second
					}
					ctx, cancel := context.WithTimeout(t.Context(), 200*ms)
					if traffic.Exec(db)(ctx, work) != nil {
						lastFailure.Store(int64(time.Since(start)))
					}
					cancel()
				}
			})
		}
		clients.Wait()
		stats := db.Snapshot().Stats
		assert.Positive(t, stats.PassedOver)
		assert.False(t, stats.Overloaded)
		assert.Less(t, time.Duration(lastFailure.Load()), 3*time.Second)
	})
}
