// Package bench measures nestpool beside its peers. Each benchmark runs for a
// time of its own and ignores b.N, so run them with -benchtime 1x, as make bench does.
package bench

import (
	"context"
	"flag"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nestpool/nestpool/internal/servers"
)

func TestMain(m *testing.M) {
	if dsn := os.Getenv(clientVariable); dsn != "" {
		runClient(dsn)
		return
	}
	defer servers.StopShared()
	m.Run()
}

var reverse = flag.Bool("reverse", false, "run each work's pools in the opposite order")

// inTurn orders a work's pools. Rounds alternate, so that none gains by its place.
func inTurn[P any](pools ...P) []P {
	if pools = slices.Clone(pools); *reverse {
		slices.Reverse(pools)
	}
	return pools
}

// A load is workers that repeat a step.
type load struct {
	workers int
	window  time.Duration

	// perRequest, if set, has each worker be a series of requests of so many steps, each on
	// a new goroutine with a cancellable context. Otherwise a worker is one such request.
	perRequest int
}

// measure reports the cost of one step once all workers are under way, so that
// starting goroutines and opening connections stay out of it.
func (l load) measure(b *testing.B, step func(context.Context) error) {
	const warming, measuring, stopping = 0, 1, 2
	var phase atomic.Int32
	var steps atomic.Int64
	var started, running sync.WaitGroup
	start := make(chan struct{})
	// repeat reports whether to go on.
	repeat := func(ctx context.Context, times int, done *int64) bool {
		for range times {
			if err := step(ctx); err != nil {
				b.Error(err)
				return false
			}
		}
		if phase.Load() == measuring {
			*done += int64(times)
		}
		return phase.Load() != stopping
	}
	var serve func(done int64)
	serve = func(done int64) {
		ctx, cancel := context.WithCancel(context.Background())
		goesOn := repeat(ctx, l.perRequest, &done)
		if cancel(); goesOn {
			go serve(done)
			return
		}
		steps.Add(done)
		running.Done()
	}
	started.Add(l.workers)
	running.Add(l.workers)
	for range l.workers {
		go func() {
			ctx, cancel := context.WithCancel(context.Background())
			defer cancel()
			var done int64
			<-start
			goesOn := repeat(ctx, 1, &done)
			if started.Done(); goesOn && l.perRequest > 0 {
				go serve(0)
				return
			}
			for goesOn {
				goesOn = repeat(ctx, 1, &done)
			}
			steps.Add(done)
			running.Done()
		}()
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
