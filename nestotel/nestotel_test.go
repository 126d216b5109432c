package nestotel_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.uber.org/goleak"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestotel"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var driver = nestpool.Driver[int]{Connect: func(context.Context) (int, error) { time.Sleep(time.Second); return 1, nil }}

// collect returns a line for each series, without the pool's name, which it checks.
func collect(t *testing.T, reader sdk.Reader) (lines []string) {
	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	for _, m := range data.ScopeMetrics[0].Metrics {
		add := func(set attribute.Set, value ...any) {
			labels, isNamed := strings.CutPrefix(set.Encoded(attribute.DefaultEncoder()), "db.client.connection.pool.name=shop")
			assert.True(t, isNamed)
			lines = append(lines, fmt.Sprint(m.Name, labels, " ", m.Unit, " ", value))
		}
		switch d := m.Data.(type) {
		case metricdata.Sum[int64]:
			for _, p := range d.DataPoints {
				add(p.Attributes, map[bool]string{true: "counter", false: "level"}[d.IsMonotonic], p.Value)
			}
		case metricdata.Gauge[float64]:
			for _, p := range d.DataPoints {
				add(p.Attributes, "gauge", p.Value)
			}
		case metricdata.Histogram[float64]:
			for _, p := range d.DataPoints {
				add(p.Attributes, "histogram", p.Count, p.Sum)
			}
		}
	}
	return lines
}

func TestMetricsFollowTheConventionsAndIgnoreClasses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, releases := sdk.NewManualReader(), 0
		o := nestpool.Options{
			Name: "shop", Primary: 1, Reserved: []int{1}, Logger: slog.New(slog.DiscardHandler),
			OnRelease: func(nestpool.ReleaseEvent) { releases++ },
		}
		metrics, err := nestotel.Instrument(&o, sdk.NewMeterProvider(sdk.WithReader(reader)))
		require.NoError(t, err)
		pool, err := nestpool.New(driver, o)
		require.NoError(t, err)
		registration, err := metrics.Observe(pool)
		require.NoError(t, err)

		first, err := pool.Acquire(nestpool.WithClass(t.Context(), "a"))
		require.NoError(t, err)
		_, err = pool.Acquire(t.Context())
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		first.Discard()
		second, err := pool.Acquire(nestpool.WithClass(t.Context(), "b"))
		require.NoError(t, err)
		synctest.Wait()

		assert.ElementsMatch(t, []string{
			"db.client.connection.count,db.client.connection.state=idle {connection} [level 0]",
			"db.client.connection.count,db.client.connection.state=used {connection} [level 1]",
			"db.client.connection.idle.max {connection} [level 2]",
			"db.client.connection.idle.min {connection} [level 0]",
			"db.client.connection.limit {connection} [level 2]",
			"db.client.connection.max {connection} [level 2]",
			"db.client.connection.pending_requests {request} [level 0]",
			"db.client.connection.timeouts {timeout} [counter 1]",
			"db.client.connection.create_time s [histogram 2 2]",
			"db.client.connection.wait_time s [histogram 3 32]",
			"db.client.connection.use_time s [histogram 1 30]",
			"nestpool.partition.size,nestpool.partition=0 {permit} [level 1]",
			"nestpool.partition.size,nestpool.partition=1 {permit} [level 1]",
			"nestpool.partition.used,nestpool.partition=0 {permit} [level 1]",
			"nestpool.partition.used,nestpool.partition=1 {permit} [level 0]",
			"nestpool.partition.pending_requests,nestpool.partition=0 {request} [level 0]",
			"nestpool.partition.pending_requests,nestpool.partition=1 {request} [level 0]",
			"nestpool.requests.failed,nestpool.cause=timeout {request} [counter 1]",
			"nestpool.requests.failed,nestpool.cause=cancelled {request} [counter 0]",
			"nestpool.requests.failed,nestpool.cause=dial {request} [counter 0]",
			"nestpool.requests.failed,nestpool.cause=queue_full {request} [counter 0]",
			"nestpool.requests.failed,nestpool.cause=too_deep {request} [counter 0]",
			"nestpool.requests.failed,nestpool.cause=lock_cycle {request} [counter 0]",
			"nestpool.requests.rescued {request} [counter 0]",
			"nestpool.saturation 1 [gauge 1]",
			"nestpool.overloaded {pool} [level 0]",
			"nestpool.requests.passed_over {request} [counter 0]",
			"nestpool.requests.too_deep {request} [counter 0]",
			"nestpool.connections.closed,nestpool.reason=discarded {connection} [counter 1]",
		}, collect(t, reader))
		assert.Equal(t, 1, releases, "the user's own hook is kept")

		second.Release()
		require.NoError(t, registration.Unregister())
		require.NoError(t, pool.Close(t.Context()))
	})
}

func TestAnUnlimitedPoolReportsNoLimit(t *testing.T) {
	reader, o := sdk.NewManualReader(), nestpool.Options{Name: "shop", Primary: 1<<24 - 1, Reserved: []int{1}}
	metrics, err := nestotel.Instrument(&o, sdk.NewMeterProvider(sdk.WithReader(reader)))
	require.NoError(t, err)
	pool, err := nestpool.New(driver, o)
	require.NoError(t, err)
	_, err = metrics.Observe(pool)
	require.NoError(t, err)

	lines := collect(t, reader)
	assert.NotRegexp(t, `limit|max|1677`, strings.Join(lines, "\n"))
	assert.Contains(t, lines, "nestpool.partition.size,nestpool.partition=1 {permit} [level 1]")
	require.NoError(t, pool.Close(t.Context()))
}

func TestAPoolNeedsAName(t *testing.T) {
	_, err := nestotel.Instrument(&nestpool.Options{}, nil)
	assert.ErrorContains(t, err, "Options.Name")
}

func ExampleInstrument() {
	options := nestpool.Options{Name: "shop"}
	metrics, err := nestotel.Instrument(&options, nil, attribute.String("db.system.name", "postgresql"))
	if err != nil {
		log.Fatal(err)
	}
	pool, err := nestpool.New(driver, options)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := metrics.Observe(pool); err != nil {
		log.Fatal(err)
	}
}
