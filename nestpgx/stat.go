package nestpgx

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/clock"
)

// Stat is the pool's figures at one moment, under pgxpool's names.
// [Pool.Snapshot] has more.
type Stat struct {
	s                     nestpool.Stats
	waits                 int64
	acquireTime, waitTime time.Duration
}

// Stat returns the pool's figures.
func (p *Pool) Stat() *Stat {
	waits, waitTime := p.adapted.Served() // first, so that AcquireCount includes them
	stats := p.core.Stats()
	return &Stat{stats, waits, p.stopwatch.totalFor(stats.Acquires), waitTime}
}

// AcquireCount is the number of acquires that succeeded.
func (s *Stat) AcquireCount() int64 { return s.s.Acquires }

// AcquireDuration is how long those acquires took, in all. Their waits are exact, and
// the rest, at most a microsecond each, is sampled.
func (s *Stat) AcquireDuration() time.Duration { return s.acquireTime + s.waitTime }

// AcquiredConns is the number of connections in use.
func (s *Stat) AcquiredConns() int32 { return int32(s.s.InUse) }

// CanceledAcquireCount is the number of acquires that were cancelled or timed out.
func (s *Stat) CanceledAcquireCount() int64 { return s.s.Cancels + s.s.Timeouts }

// ConstructingConns is the number of connections being opened.
func (s *Stat) ConstructingConns() int32 { return int32(s.s.Opening) }

// EmptyAcquireCount is the number of acquires that succeeded after waiting.
func (s *Stat) EmptyAcquireCount() int64 { return s.waits }

// EmptyAcquireWaitTime is how long those acquires waited, in all.
func (s *Stat) EmptyAcquireWaitTime() time.Duration { return s.waitTime }

// IdleConns is the number of idle connections.
func (s *Stat) IdleConns() int32 { return int32(s.s.Idle) }

// MaxConns is the cap, the reserve and spares included.
func (s *Stat) MaxConns() int32 { return int32(s.s.Cap) }

// MaxIdleDestroyCount is the number of connections closed for MaxConnIdleTime.
func (s *Stat) MaxIdleDestroyCount() int64 { return s.s.Closes[nestpool.ReasonUnused] }

// MaxLifetimeDestroyCount is the number of connections closed for MaxConnLifetime.
func (s *Stat) MaxLifetimeDestroyCount() int64 { return s.s.Closes[nestpool.ReasonAged] }

// NewConnsCount is the number of dials that were started.
func (s *Stat) NewConnsCount() int64 { return s.s.Dials }

// TotalConns is ConstructingConns + AcquiredConns + IdleConns.
func (s *Stat) TotalConns() int32 { return int32(s.s.Opening + s.s.Open) }

// A stopwatch adds up what acquires take apart from waiting. It times only a sample, since
// reading the clock twice would add a third to each.
type stopwatch struct {
	sum, samples atomic.Int64

	mu       sync.Mutex
	acquires int64 // that total stands for
	total    time.Duration
}

// start returns 0 for an acquire that is not timed.
func (w *stopwatch) start() clock.Reading {
	if w.samples.Load() > 0 && rand.Uint32()%256 != 0 {
		return 0
	}
	return clock.Read()
}

func (w *stopwatch) stop(start clock.Reading) {
	if start != 0 {
		w.record(time.Duration(clock.Read() - start))
	}
}

func (w *stopwatch) record(took time.Duration) {
	w.sum.Add(int64(min(took, time.Microsecond))) // any more was a wait
	w.samples.Add(1)
}

// totalFor never falls, since it counts each acquire once, at the mean of the samples so far.
func (w *stopwatch) totalFor(acquires int64) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if samples := w.samples.Load(); samples > 0 && acquires > w.acquires {
		w.total += time.Duration((acquires - w.acquires) * (w.sum.Load() / samples))
		w.acquires = acquires
	}
	return w.total
}
