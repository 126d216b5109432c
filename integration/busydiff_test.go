package integration

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// Random programs run on a stock pool, and on ours under each kind of load. Every step must
// give the same result. Between the steps come others that are cancelled at a random moment,
// whose own results are left out.

var busySeeds = flag.Uint64("busyseeds", 2, "how many random programs to run on each adapter under each load")

const (
	busyPrimary = 2
	busySteps   = 25
)

func busyOptions() nestpool.Options {
	return nestpool.Options{Primary: busyPrimary, Spare: 1, Logger: slog.New(slog.DiscardHandler)}
}

// A busyPool is a stock pool or one of ours, with the steps that a program may take on it.
type busyPool struct {
	steps    []busyStep
	hold     func(context.Context) (release func(), err error)
	ping     func(context.Context) error
	snapshot func() nestpool.Snapshot // nil for a stock pool
}

type busyStep struct {
	name string
	kind stepKind

	// run returns all that the caller could see. It calls pause after reading a first row.
	run func(ctx context.Context, pause func()) string
}

type stepKind int

const (
	singleStatement stepKind = 1 << iota // a spare can serve it
	changesData                          // so it is never cancelled
)

func seen(values ...any) string { return fmt.Sprintln(values...) }

// A load keeps a pool busy until the test ends.
type load struct {
	name      string
	onlySpare bool
	hasStall  bool
	start     func(*testing.T, busyPool)
}

var loads = []load{
	{name: "calm", start: func(*testing.T, busyPool) {}},
	{name: "full with waiters", start: crowdPool},
	{name: "on a spare", onlySpare: true, start: occupyPrimary},
	{name: "on a spare that others need", onlySpare: true, hasStall: true, start: stallPool},
}

// inBackground runs f until the test's context ends.
func inBackground(t *testing.T, f func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { f(nestpool.WithoutOwner(t.Context())) })
	t.Cleanup(running.Wait)
}

func crowdPool(t *testing.T, p busyPool) {
	for range 3 * busyPrimary {
		inBackground(t, func(ctx context.Context) {
			for ctx.Err() == nil {
				if release, err := p.hold(ctx); err == nil {
					time.Sleep(2 * time.Millisecond)
					release()
				}
			}
		})
	}
}

func occupyPrimary(t *testing.T, p busyPool) {
	for range busyPrimary {
		release, err := p.hold(nestpool.WithoutOwner(t.Context()))
		require.NoError(t, err)
		t.Cleanup(release)
	}
}

// stallPool adds a waiter that no spare will serve. Its short deadlines bring the stall on sooner.
func stallPool(t *testing.T, p busyPool) {
	occupyPrimary(t, p)
	inBackground(t, func(ctx context.Context) {
		for ctx.Err() == nil {
			short, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
			_, err := p.hold(short)
			assert.Error(t, err)
			cancel()
		}
	})
	time.Sleep(100 * time.Millisecond)
}

func (l load) runProgram(t *testing.T, p busyPool, seed uint64) (results []string) {
	random := rand.New(rand.NewPCG(seed, 0))
	steps := slices.DeleteFunc(slices.Clone(p.steps), func(s busyStep) bool { return l.onlySpare && s.kind&singleStatement == 0 })
	var others sync.WaitGroup
	pause := func() {
		if l.hasStall && p.snapshot != nil {
			served := make(chan struct{})
			others.Go(func() {
				defer close(served)
				assert.NoError(t, p.ping(nestpool.WithoutOwner(t.Context())))
			})
			select {
			case <-served:
			case <-time.After(50 * time.Millisecond): // the rows cannot be moved
			}
		}
	}
	for range busySteps {
		if step := steps[random.IntN(len(steps))]; step.kind&changesData == 0 {
			ctx, cancel := context.WithCancel(t.Context())
			timer := time.AfterFunc(time.Duration(random.IntN(1<<random.IntN(13)))*time.Microsecond, cancel)
			step.run(ctx, func() {})
			timer.Stop()
			cancel()
		}
		step := steps[random.IntN(len(steps))]
		results = append(results, step.name+": "+step.run(t.Context(), sync.OnceFunc(pause)))
		others.Wait()
	}
	return results
}

func compareUnderLoad(t *testing.T, openStock, openOurs func(*testing.T) busyPool) {
	for _, l := range loads {
		for seed := range *busySeeds {
			t.Run(fmt.Sprint(l.name, ", seed ", seed), func(t *testing.T) {
				want := l.runProgram(t, openStock(t), seed)
				ours := openOurs(t)
				l.start(t, ours)
				for i, got := range l.runProgram(t, ours, seed) {
					require.Equal(t, want[i], got, "step %d", i)
				}
				stats := ours.snapshot().Stats
				assert.Zero(t, stats.Closes[nestpool.ReasonPurged], "a stock pool closes no healthy connection")
				if l.onlySpare {
					assert.GreaterOrEqual(t, stats.Rescues, int64(busySteps))
				}
			})
		}
	}
}
