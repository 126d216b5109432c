package bench

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func forPeers(b *testing.B, peers []peer, run func(*testing.B, cycle)) {
	for _, p := range inTurn(peers...) {
		b.Run(p.name, func(b *testing.B) {
			cycle, closePool := p.open(b)
			defer closePool()
			run(b, cycle)
		})
	}
}

// callers is the load of a service: each request is a new goroutine that makes four cycles,
// and yields once while it holds if others are waiting. One caller is a plain loop.
func callers(b *testing.B, n int, cycle cycle) {
	l, hold := load{workers: n, window: 250 * time.Millisecond}, func() {}
	if n > poolSize {
		l.perRequest, hold = 4, runtime.Gosched
	}
	l.measure(b, func(ctx context.Context) error { return cycle(ctx, hold) })
}

func forCallers(b *testing.B, peers []peer, counts ...int) {
	for _, n := range counts {
		b.Run(fmt.Sprint(n, "_at_once"), func(b *testing.B) {
			forPeers(b, peers, func(b *testing.B, cycle cycle) { callers(b, n, cycle) })
		})
	}
}

func BenchmarkCore(b *testing.B) {
	forCallers(b, []peer{ours("nestpool", 0), puddlePeer, vitessPeer}, 1, 64, 10_000)
}

func BenchmarkNestpgx(b *testing.B) {
	forCallers(b, []peer{nestpgxPeer, pgxpoolPeer("pgxpool", false)}, 1, 64)
}

func BenchmarkGuard(b *testing.B) {
	forCallers(b, []peer{pgxpoolPeer("nestpool", true), pgxpoolPeer("pgxpool", false)}, 1)
}

func BenchmarkNestsql(b *testing.B) { forCallers(b, sqlPeers(false), 1, 64) }

func BenchmarkPrepared(b *testing.B) { forCallers(b, sqlPeers(true), 64) }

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
	}{{"10000_waiters", 10_000}} {
		b.Run(work.name, func(b *testing.B) {
			forPeers(b, []peer{ours("nestpool", 0), puddlePeer}, func(b *testing.B, cycle cycle) {
				ask, finish := make(chan struct{}), make(chan struct{})
				var running sync.WaitGroup
				for range work.waiters + poolSize {
					running.Go(func() {
						ctx, cancel := context.WithCancel(context.Background())
						defer cancel()
						_ = ctx.Done() // it is made on first use
						<-ask
						assert.NoError(b, cycle(ctx, func() { <-finish }))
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
		forPeers(b, []peer{ours("nestpool", 0), puddlePeer, vitessPeer}, func(b *testing.B, cycle cycle) {
			arrivals, start := trace(), time.Now()
			waits := make([]time.Duration, len(arrivals))
			var running sync.WaitGroup
			for i, a := range arrivals {
				time.Sleep(time.Until(start.Add(a.at)))
				running.Go(func() {
					asked := time.Now()
					assert.NoError(b, cycle(context.Background(), func() {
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
