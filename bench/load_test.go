// Package bench measures nestpool beside its peers. Each benchmark runs for a
// time of its own and ignores b.N, so run them with -benchtime 1x, as make bench does.
package bench

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
)

func TestMain(m *testing.M) {
	defer servers.StopShared()
	m.Run()
}

// A load is workers that repeat a step, each with an owner token of its own.
type load struct {
	workers     int
	cancellable bool
	window      time.Duration
}

// measure reports the cost of one step once all workers are under way, so that
// starting goroutines and opening connections stay out of it.
func (l load) measure(b *testing.B, newStep func(context.Context) func() error) {
	const warming, measuring, stopping = 0, 1, 2
	var phase atomic.Int32
	var steps atomic.Int64
	var started, running sync.WaitGroup
	start := make(chan struct{})
	started.Add(l.workers)
	for range l.workers {
		running.Go(func() {
			ctx := nestpool.WithOwner(context.Background())
			if l.cancellable {
				var cancel context.CancelFunc
				ctx, cancel = context.WithCancel(ctx)
				defer cancel()
			}
			step, done := newStep(ctx), int64(0)
			<-start
			err := step()
			started.Done()
			for err == nil && phase.Load() != stopping {
				if err = step(); phase.Load() == measuring {
					done++
				}
			}
			if steps.Add(done); err != nil {
				b.Error(err)
			}
		})
	}
	close(start)
	started.Wait()
	runtime.GC()
	time.Sleep(l.window / 3)

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	began := time.Now()
	phase.Store(measuring)
	time.Sleep(l.window)
	phase.Store(warming)
	elapsed := time.Since(began)
	runtime.ReadMemStats(&after)
	phase.Store(stopping)
	running.Wait()
	b.ReportMetric(float64(elapsed)/float64(steps.Load()), "ns/op")
	b.ReportMetric(float64(after.Mallocs-before.Mallocs)/float64(steps.Load()), "allocs/step")
}
