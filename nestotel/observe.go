package nestotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/semconv/v1.45.0/dbconv"

	"github.com/nestpool/nestpool"
)

// unlimited is the least size that stands for no limit. nestsql gives such a pool
// a cap of 1<<24 or more, of which the primary partition has nearly all.
const unlimited = 1 << 23

// A convention names a metric, as the types of dbconv do.
type convention interface {
	Name() string
	Unit() string
	Description() string
}

type own struct{ name, unit, description string }

func (o own) Name() string        { return o.name }
func (o own) Unit() string        { return o.unit }
func (o own) Description() string { return o.description }

// instruments collects what it creates, and the errors of doing so.
type instruments struct {
	meter metric.Meter
	all   []metric.Observable
	err   error
}

func (i *instruments) keep(o metric.Int64Observable, err error) metric.Int64Observable {
	i.all, i.err = append(i.all, o), errors.Join(i.err, err)
	return o
}

func (i *instruments) level(c convention) metric.Int64Observable {
	return i.keep(i.meter.Int64ObservableUpDownCounter(c.Name(), metric.WithUnit(c.Unit()), metric.WithDescription(c.Description())))
}

func (i *instruments) total(c convention) metric.Int64Observable {
	return i.keep(i.meter.Int64ObservableCounter(c.Name(), metric.WithUnit(c.Unit()), metric.WithDescription(c.Description())))
}

func (i *instruments) ratio(c convention) metric.Float64Observable {
	gauge, err := i.meter.Float64ObservableGauge(c.Name(), metric.WithUnit(c.Unit()), metric.WithDescription(c.Description()))
	i.all, i.err = append(i.all, gauge), errors.Join(i.err, err)
	return gauge
}

func failuresOf(s nestpool.Stats) map[string]int64 {
	return map[string]int64{
		"timeout":    s.Timeouts,
		"cancelled":  s.Cancels,
		"dial":       s.ConnectErrors,
		"queue_full": s.QueueFull,
		"too_deep":   s.TooDeepErrors,
		"lock_cycle": s.LockCycles,
	}
}

// Observe reports pool's counts at each collection, from one snapshot. Unregister
// the result when the pool is closed. A limit that the pool lacks is left out.
func (m *Metrics) Observe(pool Source) (metric.Registration, error) {
	if pool == nil {
		return nil, errors.New("nestotel: the pool is nil")
	}
	i := &instruments{meter: m.meter}
	var (
		count    = i.level(dbconv.ClientConnectionCount{})
		idleMax  = i.level(dbconv.ClientConnectionIdleMax{})
		idleMin  = i.level(dbconv.ClientConnectionIdleMin{})
		limit    = i.level(dbconv.ClientConnectionLimit{})
		oldLimit = i.level(own{"db.client.connection.max", "{connection}", "The limit, under its name up to version 1.44 of the conventions."})
		pending  = i.level(dbconv.ClientConnectionPendingRequests{})
		timeouts = i.total(dbconv.ClientConnectionTimeouts{})

		size       = i.level(own{"nestpool.partition.size", "{permit}", "The permits that a partition has."})
		used       = i.level(own{"nestpool.partition.used", "{permit}", "The permits of a partition that are out."})
		waiting    = i.level(own{"nestpool.partition.pending_requests", "{request}", "The requests at a level that wait for a permit."})
		tooDeep    = i.total(own{"nestpool.requests.too_deep", "{request}", "The requests that were deeper than the last partition."})
		overloaded = i.level(own{"nestpool.overloaded", "{pool}", "1 while callers give up before their turn although connections change hands, and else 0."})
		passedOver = i.total(own{"nestpool.requests.passed_over", "{request}", "The permits that went past the oldest first request, under overload."})
		failed     = i.total(own{"nestpool.requests.failed", "{request}", "The requests that got no connection, and the calls that failed in a lock cycle, by cause."})
		rescued    = i.total(own{"nestpool.requests.rescued", "{request}", "The requests that were lent a spare."})
		saturation = i.ratio(own{"nestpool.saturation", "1", "The share of the primary permits that are out. At 1, a request that is not nested has to wait."})
		closed     = i.total(own{"nestpool.connections.closed", "{connection}", "The connections that left the pool, by reason."})
	)
	if i.err != nil {
		return nil, i.err
	}
	return m.meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		report := func(instrument metric.Int64Observable, n int, more ...attribute.KeyValue) {
			o.ObserveInt64(instrument, int64(n), m.with(more...))
		}
		reportLimit := func(instrument metric.Int64Observable, n int, more ...attribute.KeyValue) {
			if n < unlimited {
				report(instrument, n, more...)
			}
		}
		const state = attribute.Key("db.client.connection.state")
		s := pool.Snapshot().Stats
		report(count, s.Idle, state.String(string(dbconv.ClientConnectionStateIdle)))
		report(count, s.InUse, state.String(string(dbconv.ClientConnectionStateUsed)))
		reportLimit(idleMax, s.MaxIdle)
		report(idleMin, s.MinIdle)
		reportLimit(limit, s.Cap)
		reportLimit(oldLimit, s.Cap)
		report(pending, s.Waiting)
		o.ObserveInt64(timeouts, s.Timeouts, m.with())
		o.ObserveInt64(tooDeep, s.TooDeep, m.with())
		o.ObserveInt64(passedOver, s.PassedOver, m.with())
		o.ObserveInt64(rescued, s.Rescues, m.with())
		o.ObserveFloat64(saturation, s.Saturation, m.with())
		for cause, n := range failuresOf(s) {
			o.ObserveInt64(failed, n, m.with(attribute.String("nestpool.cause", cause)))
		}
		if s.Overloaded {
			report(overloaded, 1)
		} else {
			report(overloaded, 0)
		}
		for k, part := range s.Partitions {
			partition := attribute.Int("nestpool.partition", k)
			reportLimit(size, part.Size, partition)
			report(used, part.InUse, partition)
			report(waiting, part.Waiting, partition)
		}
		for reason, n := range s.Closes {
			o.ObserveInt64(closed, n, m.with(attribute.String("nestpool.reason", string(reason))))
		}
		return nil
	}, i.all...)
}
