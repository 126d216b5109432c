package nestpool_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestTheShortcutsLeaveAPoolAsTheLongWayDoes(t *testing.T) {
	var shortcuts, acquires int64
	for seed := range uint64(120) {
		var long, short []scene
		synctest.Test(t, func(t *testing.T) {
			p := newPlay(t, seed)
			nestpool.CloseShortcuts(p.pool)
			long = p.run(t)
			require.Zero(t, nestpool.ShortcutsTaken(p.pool))
		})
		synctest.Test(t, func(t *testing.T) {
			p := newPlay(t, seed)
			short = p.run(t)
			shortcuts, acquires = shortcuts+nestpool.ShortcutsTaken(p.pool), acquires+p.pool.Stats().Acquires
		})
		for step := range long {
			require.Equal(t, long[step], short[step], "seed %d, step %d", seed, step)
		}
	}
	assert.Greater(t, shortcuts, acquires/10)
}

// A play is a random script of calls, made one at a time by a few lasting goroutines.
type play struct {
	*rand.Rand
	pool   *fakePool
	actors []chan func()
	owners []context.Context
	calls  []*attempt
	units  []*nestpool.Unit
	log    logLines

	mu     sync.Mutex
	events []string // since the last step
}

func pickOne[E any](r *rand.Rand, from ...E) E { return from[r.IntN(len(from))] }

func (p *play) oneIn(n int) bool { return p.IntN(n) == 0 }

func (p *play) note(event ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.events = append(p.events, fmt.Sprint(event...))
}

func (p *play) takeNotes() (sorted []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	sorted, p.events = p.events, nil
	slices.Sort(sorted)
	return sorted
}

func newPlay(t *testing.T, seed uint64) *play {
	p := &play{Rand: rand.New(rand.NewPCG(seed, 0)), owners: []context.Context{t.Context()}}
	// Nothing ends at the same instant as anything else, so that each run has the same order.
	server := &fakeServer{
		onPing:  func(ctx context.Context, c *fakeConn) error { return take(ctx, time.Duration(c.id)*10007) },
		onClose: func(ctx context.Context, c *fakeConn) error { return take(ctx, time.Duration(c.id)*101) },
	}
	d := server.driver()
	d.Connect = func(ctx context.Context) (*fakeConn, error) {
		if err := take(ctx, time.Millisecond+time.Duration(1009*len(nestpool.ClassOf(ctx))+211*nestpool.RouteOf(ctx))); err != nil {
			return nil, err
		}
		return server.connect(ctx)
	}
	o := nestpool.Options{
		Primary: 1 + p.IntN(4), Tracking: pickOne(p.Rand, nestpool.ByContext, nestpool.ByGoroutine), MaxDials: 1,
		Spare: one(p.oneIn(4)), MinIdle: one(p.oneIn(4)), MaxUses: 5 * one(p.oneIn(4)), AgeTimeout: time.Minute,
		AgeJitter: nestpool.Never, AcquireTimeout: time.Second, SkipStackDumps: true, Logger: p.log.logger(),
	}
	features := []func(){
		func() { o.OnTransition = func(e nestpool.Transition) { p.note(e.Conn, e.From, e.To, e.Reason) } },
		func() { o.OnAcquire = func(e nestpool.AcquireEvent) { p.note(e) } },
		func() { o.OnRelease = func(e nestpool.ReleaseEvent) { p.note(e) } },
		func() { o.ThinkTimeout = time.Second },
		func() { o.LeakThreshold = time.Second },
		func() { o.Strict = true },
		func() { o.RouteByLevel = true },
		func() { o.Classes = map[string]nestpool.ClassOptions{"": {Max: 1}} },
		func() { o.Min, o.UnusedTimeout = 1, 20*time.Millisecond },
		func() { d.BeforeLend = func(_ context.Context, c *fakeConn) error { p.note("lend", c.id); return nil } },
		func() { d.Reset = func(_ context.Context, c *fakeConn) error { p.note("reset", c.id); return nil } },
		func() { d.AfterRelease = server.onPing },
	}
	if i := int(seed) % (2 * len(features)); i < len(features) {
		features[i]()
	}
	p.pool = newPool(t, d, o)
	require.NoError(t, p.pool.Warm(t.Context(), 3))
	for range 3 {
		jobs := make(chan func())
		p.actors = append(p.actors, jobs)
		go func() {
			for job := range jobs {
				job()
			}
		}()
		t.Cleanup(func() { close(jobs) })
	}
	return p
}

// A scene is all that can be seen after a step.
type scene struct {
	Snapshot nestpool.Snapshot
	Insides  []any
	Events   []string
	Outcomes []bool
	Warnings int
}

func (p *play) run(t *testing.T) (seen []scene) {
	defer func() {
		pass(time.Minute) // for the waiters to give up
		for _, c := range p.calls {
			c.conn.Release()
		}
		for _, u := range p.units {
			u.End()
		}
	}()
	for range 120 {
		synctest.Wait()
		p.step()
		pass(time.Duration(p.Int64N(int64(pickOne(p.Rand, 1, time.Millisecond, 10*time.Millisecond, 100*time.Millisecond)))))
		require.NoError(t, nestpool.CheckInvariants(p.pool))
		s := scene{Snapshot: p.pool.Snapshot(), Insides: nestpool.Insides(p.pool), Events: p.takeNotes(), Warnings: len(p.log.with(""))}
		for _, c := range p.calls {
			if isDone(c.done) {
				s.Outcomes = append(s.Outcomes, c.err == nil, c.conn.Resumed())
			}
		}
		seen = append(seen, s)
	}
	return seen
}

func (p *play) step() {
	finished := slices.DeleteFunc(slices.Clone(p.calls), func(c *attempt) bool { return !isDone(c.done) })
	held := slices.DeleteFunc(slices.Clone(finished), func(c *attempt) bool { return c.conn.Value() == nil })
	switch n := p.IntN(100); {
	case n < 40:
		ctx, c := p.newContext(), &attempt{done: make(chan struct{})}
		if p.onActor(func() { c.conn, c.err = p.pool.Acquire(ctx); close(c.done) }) {
			p.calls = append(p.calls, c)
		}
	case n < 82 && len(held) > 0:
		pickOne(p.Rand, held...).conn.Release()
	case n < 85 && len(held) > 0:
		c := pickOne(p.Rand, held...).conn
		pickOne(p.Rand, c.Discard, func() { c.SetTag("set") }, func() { c.Report(errBroken) })()
	case n < 88 && len(finished) > 0:
		pickOne(p.Rand, finished...).conn.Release()
	case n == 88:
		parent := pickOne(p.Rand, p.owners[0], pickOne(p.Rand, p.owners...))
		p.onActor(func() {
			ctx, u := p.pool.BeginUnit(parent, 0)
			p.owners, p.units = append(p.owners, ctx), append(p.units, u)
		})
	case n == 89 && len(p.units) > 0:
		pickOne(p.Rand, p.units...).End()
	case n >= 90 && n < 95:
		derive, parent := pickOne(p.Rand, nestpool.WithOwner, nestpool.WithOwner, nestpool.WithJointOwner, nestpool.WithoutOwner), pickOne(p.Rand, p.owners...)
		p.onActor(func() { p.owners = append(p.owners, derive(parent)) })
	case n == 95:
		p.note(p.pool.Resize(1+p.IntN(4), ones(p.IntN(3))))
	case n == 96:
		p.pool.SetMaxIdle(p.IntN(3))
	case n > 96:
		pass(time.Duration(p.Int64N(int64(pickOne(p.Rand, 3*time.Second, 2*time.Minute)))))
	}
}

func (p *play) newContext() context.Context {
	ctx := pickOne(p.Rand, p.owners[0], pickOne(p.Rand, p.owners...))
	cancelled, cancel := context.WithCancel(ctx)
	if cancel(); p.oneIn(6) {
		return pickOne(p.Rand, cancelled, nestpool.WithClass(ctx, "other"), nestpool.WithTag(ctx, "set"), nestpool.WithClean(ctx))
	}
	return ctx
}

// onActor reports false if the one that it picks is still waiting.
func (p *play) onActor(job func()) bool {
	defer synctest.Wait()
	select {
	case pickOne(p.Rand, p.actors...) <- job:
		return true
	default:
		return false
	}
}

func TestAHookThatAcquiresIsRefusedThoughAConnectionIsIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var fromHook context.Context
		p := newPool(t, (&fakeServer{onConnect: func(ctx context.Context, _ int) error {
			fromHook = context.WithoutCancel(ctx)
			return nil
		}}).driver(), nestpool.Options{})
		mustAcquire(t.Context(), t, p).Release()
		_, err := p.Acquire(fromHook)
		assert.ErrorContains(t, err, "hook")
	})
}

func TestASecondReleaseSetsNoAlarmInAClosedPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{})
		c := mustAcquire(t.Context(), t, p)
		c.Release()
		require.NoError(t, p.Close(t.Context()))
		require.Equal(t, nestpool.Forever, nestpool.WakeAt(p))
		c.Release()
		assert.Equal(t, nestpool.Forever, nestpool.WakeAt(p))
	})
}

// A finalizer that releases as a safety net runs outside any bubble.
func TestASecondReleaseFromOutsideABubbleLeavesItsPoolInFakeTime(t *testing.T) {
	ended, done := make(chan func()), make(chan struct{})
	go func() {
		defer close(done)
		(<-ended)()
		time.Sleep(300 * time.Millisecond)
	}()
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{UnusedTimeout: 50 * time.Millisecond})
		c := mustAcquire(t.Context(), t, p)
		c.Release()
		ended <- c.Release
		<-done // no time passes in the bubble
		assert.Equal(t, 1, p.Stats().Idle)
	})
}
