package main

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// patience is how long the load may go with no request finishing.
	patience = 2 * time.Second

	// rush is how long the first requests take over their own work, such as a
	// call to a payment service. It lets the pool fill, as it would at a peak.
	rush = 300 * time.Millisecond
)

type outcome struct {
	finished, stuck, peak int
	orders, audits        int
	elapsed               time.Duration
}

// load runs all requests at once, and cuts them off if they stop finishing. A
// request calls think while it holds its first connection.
func load(request func(ctx context.Context, id int, think func()) error) (outcome, error) {
	ctx, cutOff := context.WithCancel(context.Background())
	defer cutOff()
	start := time.Now()
	think := func() { time.Sleep(time.Until(start.Add(rush))) }
	watchdog := time.AfterFunc(patience, cutOff)
	defer watchdog.Stop()

	var (
		mu      sync.Mutex
		result  outcome
		failure error
		running sync.WaitGroup
	)
	for id := range requests {
		running.Go(func() {
			err := request(ctx, id, think)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case ctx.Err() != nil:
				result.stuck++
			case err != nil:
				failure = err
			default:
				result.finished++
				watchdog.Reset(patience)
			}
		})
	}
	running.Wait()
	result.elapsed = time.Since(start)
	return result, failure
}

// A gauge counts connections at the driver, so that no pool reports on itself.
type gauge struct{ now, peak atomic.Int64 }

func (g *gauge) up() {
	now := g.now.Add(1)
	for peak := g.peak.Load(); now > peak && !g.peak.CompareAndSwap(peak, now); {
		peak = g.peak.Load()
	}
}

func (g *gauge) down() { g.now.Add(-1) }
