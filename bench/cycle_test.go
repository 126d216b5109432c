package bench

import (
	"context"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nestpool/nestpool"
)

func forPeers(b *testing.B, peers []peer, run func(*testing.B, cycle)) {
	for _, p := range peers {
		b.Run(p.name, func(b *testing.B) {
			cycle, closePool := p.open(b)
			defer closePool()
			run(b, cycle)
		})
	}
}

func BenchmarkCycle(b *testing.B) {
	everyone := []peer{ours(0), puddlePeer, vitessPeer, sqlPeer, floor}
	pools, byGoroutine := everyone[:4], []peer{ours(nestpool.ByGoroutine), puddlePeer}
	for _, work := range []struct {
		name        string
		peers       []peer
		workers     int
		cancellable bool
		nested      bool
	}{
		{name: "1_goroutine", peers: everyone, workers: 1},
		{name: "2_goroutines", peers: everyone, workers: 2},
		{name: "64_goroutines", peers: everyone, workers: 64},
		{name: "10000_goroutines", peers: everyone, workers: 10_000},
		{name: "100000_goroutines", peers: everyone[:2], workers: 100_000},
		{name: "64_cancellable", peers: pools, workers: 64, cancellable: true},
		{name: "10000_cancellable", peers: pools, workers: 10_000, cancellable: true},
		{name: "1_ByGoroutine", peers: byGoroutine, workers: 1},
		{name: "64_ByGoroutine", peers: byGoroutine, workers: 64},
		{name: "10000_ByGoroutine", peers: byGoroutine, workers: 10_000},
		{name: "nested_pair", peers: everyone[:2], workers: 1, nested: true},
		{name: "nested_pair_ByGoroutine", peers: byGoroutine, workers: 1, nested: true},
	} {
		b.Run(work.name, func(b *testing.B) {
			forPeers(b, work.peers, func(b *testing.B, cycle cycle) {
				load{work.workers, work.cancellable, 300 * time.Millisecond}.measure(b, func(ctx context.Context) func() error {
					var inner error
					hold := func() {}
					if work.workers > poolSize {
						hold = runtime.Gosched
					} else if work.nested {
						hold = func() { inner = cycle(ctx, func() {}) }
					}
					return func() error {
						if err := cycle(ctx, hold); err != nil {
							return err
						}
						return inner
					}
				})
			})
		})
	}
}

// BenchmarkWaiter measures the heap that a waiting request takes, beyond its goroutine and context.
func BenchmarkWaiter(b *testing.B) {
	heap := func() float64 {
		time.Sleep(200 * time.Millisecond) // for the goroutines to park
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for _, work := range []struct {
		name    string
		waiters int
	}{{"10000_waiters", 10_000}, {"100000_waiters", 100_000}} {
		b.Run(work.name, func(b *testing.B) {
			forPeers(b, []peer{ours(0), puddlePeer}, func(b *testing.B, cycle cycle) {
				ask, finish := make(chan struct{}), make(chan struct{})
				var running sync.WaitGroup
				for range work.waiters + poolSize {
					running.Go(func() {
						ctx := nestpool.WithOwner(context.Background())
						<-ask
						assert.NoError(b, cycle(ctx, func() { <-finish }))
						runtime.KeepAlive(ctx)
					})
				}
				before := heap()
				close(ask)
				b.ReportMetric((heap()-before)/float64(work.waiters), "B/waiter")
				b.ReportMetric(0, "ns/op")
				close(finish)
				running.Wait()
			})
		})
	}
}

type arrival struct{ at, hold time.Duration }

// trace has exponential gaps, and Pareto holds that keep the pool 90% busy.
func trace() []arrival {
	const shortest, shape, longest = 4 * time.Millisecond, 1.5, 300 * time.Millisecond
	random := rand.New(rand.NewPCG(1, 1))
	arrivals := make([]arrival, 1500)
	var busy, at float64
	for i := range arrivals {
		hold := min(float64(shortest)/math.Pow(1-random.Float64(), 1/shape), float64(longest))
		at, busy = at+random.ExpFloat64()*float64(time.Millisecond), busy+hold
		arrivals[i] = arrival{time.Duration(at), time.Duration(hold)}
	}
	for i := range arrivals {
		arrivals[i].at = time.Duration(float64(arrivals[i].at) * busy / (0.9 * poolSize * at))
	}
	return arrivals
}

func BenchmarkOpenLoop(b *testing.B) {
	b.Run("p99_wait", func(b *testing.B) {
		forPeers(b, []peer{ours(0), puddlePeer, vitessPeer, sqlPeer}, func(b *testing.B, cycle cycle) {
			arrivals, start := trace(), time.Now()
			waits := make([]time.Duration, len(arrivals))
			var running sync.WaitGroup
			for i, a := range arrivals {
				time.Sleep(time.Until(start.Add(a.at)))
				running.Go(func() {
					asked := time.Now()
					assert.NoError(b, cycle(nestpool.WithOwner(context.Background()), func() {
						waits[i] = time.Since(asked)
						time.Sleep(a.hold)
					}))
				})
			}
			running.Wait()
			slices.Sort(waits)
			b.ReportMetric(float64(waits[len(waits)*99/100]), "ns/op")
		})
	})
}
