// Package traffic offers a pool requests that arrive whether or not earlier ones have finished,
// and measures how much useful work it does. Tests, benchmarks and the overload demo call it.
package traffic

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// A Run is a pool's size, the work that it is offered, and how long to measure.
type Run struct {
	Connections     int
	Statement       time.Duration // the mean of an exponential distribution
	Settle, Measure time.Duration
}

// A Flow is requests of one kind.
type Flow struct {
	Load       float64 // as a share of what the connections can do
	Statements int     // in a request; 0 means 1

	// Context makes a request's context.
	Context func(*rand.Rand) (context.Context, context.CancelFunc)

	// Do makes a request whose statements take the given times.
	Do func(ctx context.Context, statements []time.Duration) error
}

// A Result counts the requests of one flow that ended while the run was measured.
type Result struct {
	Goodput           float64 // the work of those that succeeded, as a share of what the connections can do
	Succeeded, Failed int
	Slowest           time.Duration // of those that succeeded
}

// Deadline is a Flow's Context for callers that wait for d.
func Deadline(d time.Duration) func(*rand.Rand) (context.Context, context.CancelFunc) {
	return func(*rand.Rand) (context.Context, context.CancelFunc) {
		return context.WithTimeout(context.Background(), d)
	}
}

// HangsUp is a Flow's Context for callers that have no deadline, but leave at a random time.
func HangsUp(earliest, latest time.Duration) func(*rand.Rand) (context.Context, context.CancelFunc) {
	return func(random *rand.Rand) (context.Context, context.CancelFunc) {
		ctx, cancel := context.WithCancel(context.Background())
		timer := time.AfterFunc(earliest+time.Duration(random.Int64N(int64(latest-earliest)+1)), cancel)
		return ctx, func() {
			timer.Stop()
			cancel()
		}
	}
}

// Patient is a Flow's Context for callers that never leave.
func Patient(*rand.Rand) (context.Context, context.CancelFunc) {
	return context.Background(), func() {}
}

// Each is a Flow's Do that runs the statements one after another.
func Each(exec func(context.Context, time.Duration) error) func(context.Context, []time.Duration) error {
	return func(ctx context.Context, statements []time.Duration) error {
		for _, d := range statements {
			if err := exec(ctx, d); err != nil {
				return err
			}
		}
		return nil
	}
}

// Offer runs the flows side by side, and returns when all their requests have ended.
func (r Run) Offer(flows ...Flow) []Result {
	results := make([]Result, len(flows))
	var running sync.WaitGroup
	for i, flow := range flows {
		running.Go(func() { results[i] = r.offer(flow, rand.New(rand.NewPCG(1, uint64(i)))) })
	}
	running.Wait()
	return results
}

func (r Run) offer(flow Flow, random *rand.Rand) (result Result) {
	draw := func(mean time.Duration) time.Duration { return time.Duration(random.ExpFloat64() * float64(mean)) }
	count := max(flow.Statements, 1)
	gap := time.Duration(float64(r.Statement) * float64(count) / float64(r.Connections) / flow.Load)
	start := time.Now()

	var mu sync.Mutex
	record := func(took, work time.Duration, err error) {
		mu.Lock()
		defer mu.Unlock()
		switch at := time.Since(start); {
		case at < r.Settle || at >= r.Settle+r.Measure:
		case err != nil:
			result.Failed++
		default:
			result.Succeeded++
			result.Slowest = max(result.Slowest, took)
			result.Goodput += float64(work) / float64(r.Measure) / float64(r.Connections)
		}
	}

	var requests sync.WaitGroup
	for at := draw(gap); at < r.Settle+r.Measure; at += draw(gap) {
		time.Sleep(at - time.Since(start))
		statements := make([]time.Duration, count)
		var work time.Duration
		for i := range statements {
			statements[i] = draw(r.Statement)
			work += statements[i]
		}
		ctx, cancel := flow.Context(random)
		requests.Go(func() {
			defer cancel()
			began := time.Now()
			err := flow.Do(ctx, statements)
			record(time.Since(began), work, err)
		})
	}
	requests.Wait()
	return result
}
