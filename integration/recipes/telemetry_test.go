package recipes

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/XSAM/otelsql"
	"github.com/exaring/otelpgx"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

func orderWithSQL(db *sql.DB) func(context.Context, func()) error {
	return func(ctx context.Context, crowd func()) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		crowd()
		_, orderErr := tx.ExecContext(ctx, addOrder)
		_, err = db.ExecContext(ctx, addAudit)
		return errors.Join(orderErr, err, tx.Commit())
	}
}

func orderWithPgx(pool *pgxpool.Pool) func(context.Context, func()) error {
	return func(ctx context.Context, crowd func()) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			crowd()
			_, orderErr := tx.Exec(ctx, addOrder)
			_, err := pool.Exec(ctx, addAudit)
			return errors.Join(orderErr, err)
		})
	}
}

type tracing struct {
	*sdktrace.TracerProvider
	spans *tracetest.SpanRecorder
}

func newTracing(t *testing.T) tracing {
	spans := tracetest.NewSpanRecorder()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
	t.Cleanup(func() { assert.NoError(t, provider.Shutdown(context.Background())) })
	return tracing{provider, spans}
}

// inSpan gives each call of order a parent span.
func (tr tracing) inSpan(order func(context.Context, func()) error) func(context.Context, func()) error {
	return func(ctx context.Context, crowd func()) error {
		ctx, span := tr.Tracer("shop").Start(ctx, "order")
		defer span.End()
		return order(ctx, crowd)
	}
}

// children counts the ended spans that have a parent, by name and by attribute value.
func (tr tracing) children() map[string]int {
	counts := map[string]int{}
	for _, span := range tr.spans.Ended() {
		if !span.Parent().IsValid() {
			continue
		}
		counts[span.Name()]++
		for _, attribute := range span.Attributes() {
			counts[attribute.Value.AsString()]++
		}
	}
	return counts
}

func TestOtelsqlRecordsSpansWhileNestingUnderLoad(t *testing.T) {
	shop := newShop(t)
	dsn, traces := shop.DSN, newTracing(t)
	name, err := otelsql.Register("pgx", otelsql.WithTracerProvider(traces))
	require.NoError(t, err)
	db, err := nestsql.Open(name, dsn, nestpool.Options{Primary: 4, Spare: 2})
	require.NoError(t, err)
	defer func() { assert.NoError(t, db.Close()) }()

	underLoad(t, shop, db, traces.inSpan(orderWithSQL(db.DB)))
	assert.Equal(t, calls, traces.children()[addOrder])
	assert.Equal(t, calls, traces.children()[addAudit])
}

func TestOtelpgxRecordsSpansOnAGuardedPool(t *testing.T) {
	shop := newShop(t)
	traces := newTracing(t)
	config, err := pgxpool.ParseConfig(shop.DSN)
	require.NoError(t, err)
	config.ConnConfig.Tracer = otelpgx.NewTracer(otelpgx.WithTracerProvider(traces))
	err = nestpgx.Guard(config, nestpool.Options{Primary: 4, Spare: 2})
	require.NoError(t, err)
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()

	underLoad(t, shop, nestpgx.GateOf(pool), traces.inSpan(orderWithPgx(pool)))
	assert.Equal(t, calls, traces.children()[addOrder])
	assert.Equal(t, calls, traces.children()[addAudit])
	assert.Equal(t, 2*calls, traces.children()["pool.acquire"])
}

func TestADBFromAGuardedPoolNestsUnderLoad(t *testing.T) {
	shop := newShop(t)
	pool := openGuarded(t, shop.DSN)
	db := stdlib.OpenDBFromPool(pool)
	defer func() { assert.NoError(t, db.Close()) }()

	underLoad(t, shop, nestpgx.GateOf(pool), orderWithSQL(db))
}

func scrape(t *testing.T, registry *prometheus.Registry) map[string]int {
	families, err := registry.Gather()
	assert.NoError(t, err)
	values := map[string]int{}
	for _, family := range families {
		metric := family.GetMetric()[0]
		values[family.GetName()] = int(metric.GetGauge().GetValue() + metric.GetCounter().GetValue())
	}
	return values
}

func TestPrometheusGetsTrueFiguresFromTheOuterStats(t *testing.T) {
	shop := newShop(t)
	db := openDB(t, shop.DSN)
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "db_in_use_connections"},
			func() float64 { return float64(db.Stats().InUse) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "db_waits_total"},
			func() float64 { return float64(db.Stats().WaitCount) }),
	)
	registry.MustRegister(collectors.NewDBStatsCollector(db.DB, "shop"))

	underLoad(t, shop, db, func(ctx context.Context, crowd func()) error {
		return orderWithSQL(db.DB)(ctx, func() {
			crowd()
			inUse := scrape(t, registry)["db_in_use_connections"]
			assert.Positive(t, inUse)
			assert.LessOrEqual(t, inUse, db.Stats().MaxOpenConnections)
		})
	})
	figures := scrape(t, registry)
	assert.Zero(t, figures["db_in_use_connections"])
	assert.Positive(t, figures["db_waits_total"])
	assert.Subset(t, figures, map[string]int{"go_sql_wait_count_total": 0, "go_sql_max_open_connections": 0},
		"the stock collector sees no waits and no limit")
}

func TestPrometheusSeesWaitersAtTheGate(t *testing.T) {
	shop := newShop(t)
	pool := openGuarded(t, shop.DSN)
	registry := prometheus.NewRegistry()
	gate := nestpgx.GateOf(pool)
	registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "db_waiting_requests"},
		func() float64 { return float64(gate.Snapshot().Stats.Waiting) }))

	// No holder goes on until a scrape has shown a waiter.
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	scraped := barrier(ctx, func() bool { return scrape(t, registry)["db_waiting_requests"] > 0 })
	underLoad(t, shop, gate, func(ctx context.Context, crowd func()) error {
		return orderWithPgx(pool)(ctx, func() { scraped(); crowd() })
	})
	assert.Zero(t, scrape(t, registry)["db_waiting_requests"])
}
