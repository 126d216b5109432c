// Package nestotel reports a pool's figures as OpenTelemetry metrics: the
// db.client.connection.* metrics of the semantic conventions, and nestpool.*
// metrics for partitions. Classes and tags are never attributes, so the number
// of series is bounded.
package nestotel

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/semconv/v1.45.0/dbconv"

	"github.com/nestpool/nestpool"
)

// A Source is a pool: a nestpool.Pool, a nestsql.DB or a nestpgx.Pool.
type Source interface {
	Snapshot() nestpool.Snapshot
}

// Metrics are the instruments of one pool.
type Metrics struct {
	meter      metric.Meter
	attributes []attribute.KeyValue
}

// seconds reach from a hand-off to a timeout. The SDK's own suit milliseconds.
var seconds = metric.WithExplicitBucketBoundaries(0.0001, 0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10, 30)

// Instrument adds hooks to o that record the histograms, and keeps any that it
// has. Make the pool from o afterwards, and pass it to [Metrics.Observe].
//
// o.Name is required, and should be unique in the process. Every metric has it
// and the given attributes, such as db.system.name. A nil provider means the
// global one.
func Instrument(o *nestpool.Options, provider metric.MeterProvider, attributes ...attribute.KeyValue) (*Metrics, error) {
	if o == nil || o.Name == "" {
		return nil, errors.New("nestotel: Options.Name is required, as it tells this pool's metrics from another's")
	}
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	m := &Metrics{
		meter:      provider.Meter("github.com/nestpool/nestpool/nestotel"),
		attributes: append(slices.Clone(attributes), attribute.String("db.client.connection.pool.name", o.Name)),
	}
	create, createErr := dbconv.NewClientConnectionCreateTime(m.meter, seconds)
	wait, waitErr := dbconv.NewClientConnectionWaitTime(m.meter, seconds)
	use, useErr := dbconv.NewClientConnectionUseTime(m.meter, seconds)
	if err := errors.Join(createErr, waitErr, useErr); err != nil {
		return nil, err
	}

	ctx, pool := context.Background(), []metric.RecordOption{m.with()}
	o.Timers.Dial = both(o.Timers.Dial, func(d time.Duration) { create.Inst().Record(ctx, d.Seconds(), pool...) })
	o.OnAcquire = both(o.OnAcquire, func(e nestpool.AcquireEvent) {
		if !errors.Is(e.Err, nestpool.ErrNoneFree) { // it has not waited
			wait.Inst().Record(ctx, e.Waited.Seconds(), pool...)
		}
	})
	o.Timers.Hold = both(o.Timers.Hold, func(d time.Duration) { use.Inst().Record(ctx, d.Seconds(), pool...) })
	return m, nil
}

func both[E any](theirs, ours func(E)) func(E) {
	if theirs == nil {
		return ours
	}
	return func(event E) {
		ours(event)
		theirs(event)
	}
}

func (m *Metrics) with(more ...attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributes(slices.Concat(m.attributes, more)...)
}
