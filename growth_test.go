package nestpool_test

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// Each benchmark here reports what one item costs at ten times the size, as a
// multiple of its cost at the first. Near 1 is level. Run them with make growth.

// growth takes the best of three at each size, since noise only ever adds.
func growth(b *testing.B, n int, costOfOne func(n int) float64) {
	small, large := math.Inf(1), math.Inf(1)
	for b.Loop() {
		for range 3 {
			small, large = min(small, costOfOne(n)), min(large, costOfOne(10*n))
		}
	}
	b.ReportMetric(0, "ns/op") // it would be mostly set-up
	b.ReportMetric(small, "ns/item")
	b.ReportMetric(large/small, "x-at-10n")
}

// timed returns the nanoseconds for each of a job's items. The collector is off
// meanwhile, as it would charge the job for the size of the set-up.
func timed(items int, job func()) float64 {
	runtime.GC()
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	start := time.Now()
	job()
	return float64(time.Since(start)) / float64(items)
}

// repeated times step for long enough that a coarse clock can measure it.
func repeated(step func(i int)) float64 {
	steps := 0
	total := timed(1, func() {
		for start := time.Now(); time.Since(start) < 30*time.Millisecond; {
			for range 16 {
				step(steps)
				steps++
			}
		}
	})
	return total / float64(steps)
}

// A rig is a pool for one measurement, in which nothing expires unless asked to.
type rig struct {
	*fakePool
	b       *testing.B
	held    []nestpool.Conn[*fakeConn]
	waiters sync.WaitGroup
}

func newRig(b *testing.B, d nestpool.Driver[*fakeConn], o nestpool.Options) *rig {
	o.Logger, o.StaleTimeout, o.DialTimeout = slog.New(slog.DiscardHandler), nestpool.Never, nestpool.Never
	if o.AcquireTimeout == 0 {
		o.AcquireTimeout = nestpool.Never
	}
	p, err := nestpool.New(d, o)
	require.NoError(b, err)
	return &rig{fakePool: p, b: b}
}

// instant has no Close, so that the pool's own work is all there is to measure.
func instant() nestpool.Driver[*fakeConn] {
	return nestpool.Driver[*fakeConn]{Connect: new(fakeServer).connect}
}

func (r *rig) stop() {
	r.release()
	require.NoError(r.b, r.Close(context.Background()))
	r.waiters.Wait()
}

func (r *rig) warm(ctx context.Context, n int) { require.NoError(r.b, r.Warm(ctx, n)) }

func (r *rig) cycle(ctx context.Context) {
	c, err := r.Acquire(ctx)
	if err != nil {
		r.b.Error(err)
	}
	c.Release()
}

func (r *rig) hold(ctx context.Context, n int) {
	for range n {
		c, err := r.Acquire(ctx)
		require.NoError(r.b, err)
		r.held = append(r.held, c)
	}
}

func (r *rig) release() {
	for _, c := range r.held {
		c.Release()
	}
	r.held = nil
}

// queue returns once a request with each context waits. Any that is served releases at once.
func (r *rig) queue(contexts []context.Context) {
	for _, ctx := range contexts {
		r.waiters.Go(func() {
			c, _ := r.Acquire(ctx)
			c.Release()
		})
	}
	for r.Stats().Waiting < len(contexts) {
		time.Sleep(time.Millisecond)
	}
}

func copies(ctx context.Context, n int) []context.Context {
	return slices.Repeat([]context.Context{ctx}, n)
}

func distinct(with func(context.Context, string) context.Context, n int) []context.Context {
	contexts := make([]context.Context, n)
	for i := range contexts {
		contexts[i] = with(context.Background(), strconv.Itoa(i))
	}
	return contexts
}

// hangsAfter returns a driver whose dials hang once it has made n connections.
func hangsAfter(n int) nestpool.Driver[*fakeConn] {
	s := &fakeServer{onConnect: func(ctx context.Context, id int) error {
		if id > n {
			return hang(ctx)
		}
		return nil
	}}
	return nestpool.Driver[*fakeConn]{Connect: s.connect}
}

// An expiring context's deadline passes when it is cancelled, so that no waiting is timed.
type expiring struct{ context.Context }

func (c expiring) Err() error {
	if c.Context.Err() != nil {
		return context.DeadlineExceeded
	}
	return nil
}

func BenchmarkGrowthCycleBesideWaitersForASlowDial(b *testing.B) {
	growth(b, 1000, func(n int) float64 {
		r := newRig(b, hangsAfter(1), nestpool.Options{Primary: n + 1})
		defer r.stop()
		r.warm(b.Context(), 1)
		r.queue(copies(nestpool.WithClass(b.Context(), "slow"), n))
		return repeated(func(int) { r.cycle(b.Context()) })
	})
}

func BenchmarkGrowthCycleBesideWaitingCleanRequests(b *testing.B) {
	growth(b, 100, func(n int) float64 {
		r := newRig(b, hangsAfter(n), nestpool.Options{Primary: 2 * n})
		defer r.stop()
		r.hold(b.Context(), n)
		r.release() // none of the idle connections is clean now
		r.queue(copies(nestpool.WithClean(b.Context()), n))
		return repeated(func(int) { r.cycle(b.Context()) })
	})
}

func BenchmarkGrowthCycleAmongQuietClasses(b *testing.B) {
	growth(b, 1000, func(n int) float64 {
		r, classes := newRig(b, instant(), nestpool.Options{Primary: n}), distinct(nestpool.WithClass, n)
		defer r.stop()
		for _, ctx := range classes {
			r.warm(ctx, 1)
		}
		return repeated(func(i int) { r.cycle(classes[i%10]) })
	})
}

func BenchmarkGrowthClassesArrivingTogether(b *testing.B) {
	growth(b, 100, func(n int) float64 {
		// Closes last until all have arrived, so that every class waits for room at once.
		d, arrived := instant(), make(chan struct{})
		d.Close = func(context.Context, *fakeConn) error { <-arrived; return nil }
		r, classes := newRig(b, d, nestpool.Options{Primary: n, Reserved: []int{}, CloseTimeout: nestpool.Never}), distinct(nestpool.WithClass, n)
		defer r.stop()
		r.warm(b.Context(), n)
		return timed(n, func() {
			r.queue(classes)
			close(arrived)
			r.waiters.Wait()
		})
	})
}

func BenchmarkGrowthFanOutUnderATokenAndItsChildren(b *testing.B) {
	growth(b, 500, func(n int) float64 {
		r, parent := newRig(b, instant(), nestpool.Options{Primary: 1}), nestpool.WithOwner(b.Context())
		defer r.stop()
		r.hold(nestpool.WithOwner(b.Context()), 3)
		family := copies(parent, n)
		for i := 0; i < n; i += 2 {
			family[i] = nestpool.WithOwner(parent)
		}
		r.queue(family)
		return timed(n, func() { r.release(); r.waiters.Wait() })
	})
}

// The item is one ancestor, each made by another goroutine.
func BenchmarkGrowthDeepTokens(b *testing.B) {
	for _, name := range slices.Sorted(maps.Keys(bothTrackings)) {
		b.Run(name, func(b *testing.B) {
			growth(b, 100, func(n int) float64 {
				r, ctx := newRig(b, instant(), nestpool.Options{Tracking: bothTrackings[name]}), b.Context()
				defer r.stop()
				r.warm(ctx, 1)
				for range n {
					ctx = onOtherGoroutine(func() context.Context { return nestpool.WithOwner(ctx) })
				}
				return repeated(func(int) { r.cycle(ctx) }) / float64(n)
			})
		})
	}
}

func BenchmarkGrowthNewGoroutineAmongIdleConnections(b *testing.B) {
	growth(b, 1000, func(n int) float64 {
		r := newRig(b, instant(), nestpool.Options{Primary: n, Tracking: nestpool.ByGoroutine})
		defer r.stop()
		r.warm(b.Context(), n)
		return repeated(func(int) {
			r.waiters.Go(func() { r.cycle(b.Context()) })
			r.waiters.Wait()
		})
	})
}

func BenchmarkGrowthDistinctTags(b *testing.B) {
	growth(b, 1000, func(n int) float64 {
		d := instant()
		d.Retag = func(context.Context, *fakeConn, string, string) error { return nil }
		r, tags := newRig(b, d, nestpool.Options{Primary: n}), distinct(nestpool.WithTag, n)
		defer r.stop()
		for _, ctx := range tags {
			r.hold(ctx, 1)
		}
		r.release()
		return repeated(func(i int) { r.cycle(tags[i%n]) })
	})
}

func BenchmarkGrowthShrinking(b *testing.B) {
	growth(b, 1000, func(n int) float64 {
		r := newRig(b, instant(), nestpool.Options{Primary: n})
		defer r.stop()
		r.warm(b.Context(), n)
		return timed(n, func() { require.NoError(b, r.Resize(1, nil)) })
	})
}

// A thousand waiters leave at once, beside n holders.
func BenchmarkGrowthWaitersLeaving(b *testing.B) {
	for _, tc := range []struct {
		name              string
		tooDeep, timedOut bool
	}{{"TooDeepCancelled", true, false}, {"TooDeepTimedOut", true, true}, {"FirstTimedOut", false, true}} {
		b.Run(tc.name, func(b *testing.B) {
			growth(b, 100, func(n int) float64 {
				const waiters = 1000
				r, owner := newRig(b, instant(), nestpool.Options{Primary: n, Reserved: []int{}, TrackCallers: !tc.tooDeep}), b.Context()
				defer r.stop()
				if tc.tooDeep {
					owner = nestpool.WithOwner(owner)
				}
				r.hold(owner, n)
				ctx, cancel := context.WithCancel(owner)
				if tc.timedOut {
					ctx = expiring{ctx}
				}
				r.queue(copies(ctx, waiters))
				return timed(waiters, func() { cancel(); r.waiters.Wait() })
			})
		})
	}
}

// Only the sweep ends a wait by AcquireTimeout, so each item is one sweep.
func BenchmarkGrowthSweepBesideIdleConnections(b *testing.B) {
	growth(b, 3000, func(n int) float64 {
		r := newRig(b, instant(), nestpool.Options{Primary: n + 1, AcquireTimeout: time.Microsecond, ClassDefaults: nestpool.ClassOptions{Max: 1}})
		defer r.stop()
		full := nestpool.WithClass(b.Context(), "full")
		r.warm(b.Context(), n)
		r.warm(full, 1)
		r.hold(full, 1)
		return repeated(func(int) {
			_, err := r.Acquire(full)
			require.ErrorIs(b, err, nestpool.ErrTimeout)
		})
	})
}

func BenchmarkGrowthChurnAtAClassMinimum(b *testing.B) {
	growth(b, 1000, func(n int) float64 {
		r := newRig(b, new(fakeServer).driver(), nestpool.Options{Primary: n + 1, ClassDefaults: nestpool.ClassOptions{Min: n}})
		ctx := nestpool.WithClass(b.Context(), "a")
		require.NoError(b, r.Warm(ctx, n))
		defer func() { require.NoError(b, r.Close(ctx)) }()
		return repeated(func(int) {
			c, err := r.Acquire(nestpool.WithClean(ctx))
			require.NoError(b, errors.Join(err, r.Warm(ctx, n+1)))
			c.Discard()
		})
	})
}
