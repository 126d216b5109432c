package nestotel_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	sdk "go.opentelemetry.io/otel/sdk/metric"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestotel"
)

// cycleOf returns an acquire and a release on a new pool.
func cycleOf(t testing.TB, o nestpool.Options) func() {
	pool, err := nestpool.New(nestpool.Driver[int]{Connect: func(context.Context) (int, error) { return 0, nil }}, o)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, pool.Close(context.Background())) })
	return func() {
		c, err := pool.Acquire(context.Background())
		if err != nil {
			t.Fatal(err)
		}
		c.Release()
	}
}

func instrumented(t testing.TB, provider metric.MeterProvider) nestpool.Options {
	o := nestpool.Options{Name: "shop"}
	_, err := nestotel.Instrument(&o, provider)
	require.NoError(t, err)
	return o
}

// A goroutine would allocate too.
func TestMetricsAllocateNothingForALoan(t *testing.T) {
	cycle := cycleOf(t, instrumented(t, sdk.NewMeterProvider(sdk.WithReader(sdk.NewManualReader()))))
	assert.Zero(t, testing.AllocsPerRun(1000, cycle))
}

// BenchmarkHooks alternates short runs of a bare pool and of one with hooks, and reports the median difference.
func BenchmarkHooks(b *testing.B) {
	provider := sdk.NewMeterProvider(sdk.WithReader(sdk.NewManualReader()))
	histogram, err := provider.Meter("bench").Float64Histogram("bench")
	require.NoError(b, err)
	options := []metric.RecordOption{metric.WithAttributes(attribute.String("pool", "shop"))}
	bare := cycleOf(b, nestpool.Options{})
	withSDK := func() {
		bare()
		histogram.Record(context.Background(), 0, options...)
		histogram.Record(context.Background(), 0, options...)
	}
	for name, pair := range map[string][2]func(){
		"the SDK":                 {bare, withSDK},
		"nestotel beyond the SDK": {withSDK, cycleOf(b, instrumented(b, provider))},
		"OnAcquire":               {bare, cycleOf(b, nestpool.Options{OnAcquire: func(nestpool.AcquireEvent) {}})},
		"OnRelease":               {bare, cycleOf(b, nestpool.Options{OnRelease: func(nestpool.ReleaseEvent) {}})},
		"OnTransition":            {bare, cycleOf(b, nestpool.Options{OnTransition: func(nestpool.Transition) {}})},
		"TrackCallers":            {bare, cycleOf(b, nestpool.Options{TrackCallers: true})},
	} {
		b.Run(name, func(b *testing.B) {
			var added []float64
			for b.Loop() {
				added = append(added, timed(pair[1])-timed(pair[0]))
			}
			slices.Sort(added)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(added[len(added)/2], "added-ns")
		})
	}
}

func timed(cycle func()) float64 {
	const cycles = 2000
	start := time.Now()
	for range cycles {
		cycle()
	}
	return float64(time.Since(start)) / cycles
}
