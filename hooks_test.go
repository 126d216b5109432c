package nestpool_test

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestAHookThatRefusesEverythingGivesUpWithItsCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		d := s.driver()
		d.BeforeLend = failWith(errRefused)
		p := newPool(t, d, nestpool.Options{Primary: 8})
		require.NoError(t, p.Warm(t.Context(), 5))
		pass(time.Millisecond)
		assert.ErrorIs(t, nest(t.Context(), p, 1), errRefused)
		assert.Equal(t, 5+3, s.counts().dials, "it gives up after three new connections")
		assert.Zero(t, p.Stats().Acquires)
	})
}

func TestARefusedConnectionIsReplacedUnseenAndInPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.BeforeLend = func(_ context.Context, c *fakeConn) error {
			if c.lent.Load() {
				return errRefused
			}
			return nil
		}
		p := newPool(t, d, single())
		dirty := mustAcquire(t.Context(), t, p)
		dirty.Value().lent.Store(true)
		var log grantLog
		log.join(t.Context(), t, p, "a")
		log.join(t.Context(), t, p, "b")
		dirty.Release()
		assert.Equal(t, []string{"a", "b"}, log.order())
		assert.Equal(t, 2, nextID(t.Context(), t, p))
	})
}

func TestAPanicBeforeLendingReachesTheCallerAndFreesTheSlot(t *testing.T) {
	d := new(fakeServer).driver()
	d.BeforeLend = func(_ context.Context, c *fakeConn) error {
		if c.id == 1 {
			panic("boom")
		}
		return nil
	}
	p := newPool(t, d, single())
	assert.PanicsWithValue(t, "boom", func() { _ = nest(t.Context(), p, 1) })
	assert.Equal(t, 2, nextID(t.Context(), t, p))
}

func TestASerialProgramWithAReleaseHookUsesOneConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.AfterRelease = func(ctx context.Context, c *fakeConn) error {
			if c.lent.Load() { // left inside a transaction
				return errRefused
			}
			return take(ctx, 10*time.Millisecond)
		}
		p := newPool(t, d, nestpool.Options{})
		for range 20 {
			assert.Equal(t, 1, nextID(t.Context(), t, p))
		}
		c := mustAcquire(t.Context(), t, p)
		c.Value().lent.Store(true)
		start := time.Now()
		c.Release()
		assert.Zero(t, time.Since(start))
		assert.Equal(t, 2, nextID(t.Context(), t, p))
	})
}

func TestRejectedWarmConnectionIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(fakeServer).driver()
		d.BeforeLend = func(_ context.Context, c *fakeConn) error {
			if c.id == 1 {
				return errBroken
			}
			return nil
		}
		p := newPool(t, d, nestpool.Options{})
		require.NoError(t, p.Warm(t.Context(), 1))
		mustAcquire(t.Context(), t, p).Release()
	})
}

func TestStuckHookHoldsUpOnlyItsOwnSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		defer close(stuck)
		s := &fakeServer{onPing: func(context.Context, *fakeConn) error { <-stuck; return nil }}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 4, Reserved: []int{}})
		require.NoError(t, p.Warm(t.Context(), 1))
		pass(2 * time.Second)
		mustAcquire(t.Context(), t, p).Release() // outwaits the ping
		require.NoError(t, p.Warm(nestpool.WithClass(t.Context(), "a"), 2))

		c, err := p.Acquire(nestpool.WithClass(t.Context(), "b"))
		require.NoError(t, err, "three idle connections could have been evicted")
		c.Release()
	})
}

func TestAPanicInABackgroundHookIsAnErrorAndFreesTheSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		explode := func(context.Context, *fakeConn) error { panic("boom") }
		s, down := outage(func(context.Context) error { panic("boom") })
		s.onPing, s.onClose = explode, explode
		p := newPool(t, s.driver(), single())
		assert.ErrorContains(t, nest(t.Context(), p, 1), "panic in Driver.Connect: boom")
		down.Store(false)
		assert.Equal(t, 2, nextID(t.Context(), t, p))
		pass(time.Minute)
		assert.Equal(t, 3, nextID(t.Context(), t, p))
	})
}

func TestAHookThatIgnoresItsTimeLimitIsWrittenOff(t *testing.T) {
	for hook, limit := range map[string]time.Duration{"Connect": 15 * time.Second, "Ping": 3 * time.Second, "Close": 15 * time.Second} {
		t.Run(hook, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				answer := make(chan struct{})
				stall := func(name string, id int) error {
					if name == hook && id == 1 {
						<-answer
					}
					return nil
				}
				s := fakeServer{
					onConnect: func(_ context.Context, id int) error { return stall("Connect", id) },
					onPing:    func(_ context.Context, c *fakeConn) error { return stall("Ping", c.id) },
					onClose:   func(_ context.Context, c *fakeConn) error { return stall("Close", c.id) },
				}
				p := newPool(t, s.driver(), single())
				switch hook {
				case "Ping":
					nextID(t.Context(), t, p)
					pass(2 * time.Second)
				case "Close":
					mustAcquire(t.Context(), t, p).Discard()
				}
				start := time.Now()
				assert.Equal(t, 2, nextID(t.Context(), t, p))
				assert.Equal(t, limit+500*time.Millisecond, time.Since(start))
				assert.EqualValues(t, 1, p.Stats().WriteOffs)
				require.NoError(t, p.Close(t.Context()), "Close does not wait for it")

				close(answer)
				synctest.Wait()
				assert.Zero(t, s.counts().live, "it is closed when the hook returns")
			})
		})
	}
}

func TestNoMoreSlotsAreWrittenOffThanTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answer := make(chan struct{})
		defer close(answer)
		s := fakeServer{onClose: func(context.Context, *fakeConn) error { <-answer; return nil }}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 2, Reserved: []int{}})
		for range 4 {
			mustAcquire(t.Context(), t, p).Discard()
		}
		_, err := p.Acquire(t.Context())
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.Equal(t, 4, s.counts().peak)

		answer <- struct{}{}
		assert.Equal(t, 5, nextID(t.Context(), t, p))
		assert.Equal(t, 4, s.counts().peak)
		assert.NoError(t, p.Close(t.Context()), "Close waits for none of them")
	})
}

func TestHooksSeeEachAcquireAndReleaseWithExactTimes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p *fakePool
		var events []any
		s := fakeServer{onConnect: slowDial(time.Second)}
		p = newPool(t, s.driver(), nestpool.Options{
			Primary:      1,
			OnAcquire:    func(e nestpool.AcquireEvent) { p.Stats(); events = append(events, e) },
			OnRelease:    func(e nestpool.ReleaseEvent) { p.Stats(); events = append(events, e) },
			OnTransition: func(nestpool.Transition) { panic("must not strand the connection") },
		})
		ctx := nestpool.WithOwner(nestpool.WithClass(t.Context(), "a"))
		outer, inner := mustAcquire(ctx, t, p), mustAcquire(ctx, t, p)
		_, err := p.TryAcquire(t.Context())
		pass(time.Microsecond)
		inner.Discard()
		outer.Release()
		assert.Equal(t, []any{
			nestpool.AcquireEvent{Class: "a", Waited: time.Second},
			nestpool.AcquireEvent{Class: "a", Level: 1, Waited: time.Second},
			nestpool.AcquireEvent{Err: err},
			nestpool.ReleaseEvent{"a", 1, time.Microsecond},
			nestpool.ReleaseEvent{"a", 0, time.Second + time.Microsecond},
		}, events)
	})
}

func TestEveryReleaseEventFollowsAnAcquireEvent(t *testing.T) {
	for name, use := range map[string]func(context.Context, *fakePool){
		"all idle": func(ctx context.Context, p *fakePool) {
			for _, c := range p.AcquireIdle(ctx) {
				c.Release()
			}
		},
		"panic in BeforeLend": func(ctx context.Context, p *fakePool) {
			assert.Panics(t, func() { _, _ = p.Acquire(ctx) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				out, lent, d, o := 0, 0, new(fakeServer).driver(), single()
				o.OnAcquire = func(e nestpool.AcquireEvent) { out += one(e.Err == nil) }
				o.OnRelease = func(nestpool.ReleaseEvent) { out-- }
				d.BeforeLend = func(context.Context, *fakeConn) error {
					if lent++; lent > 1 {
						panic(errBroken)
					}
					return nil
				}
				p := newPool(t, d, o)
				fill(t.Context(), t, p, 1)
				use(t.Context(), p)
				synctest.Wait()
				assert.Zero(t, out)
			})
		})
	}
}

// callerPatience is the longest that a caller waits for an observer.
const callerPatience = 50 * time.Millisecond

// observers install f as each of the callbacks that run on goroutines of their own.
var observers = map[string]func(o *nestpool.Options, f func()){
	"Logger":       func(o *nestpool.Options, f func()) { o.Logger = slog.New(unlockedHandler{f}) },
	"OnTransition": func(o *nestpool.Options, f func()) { o.OnTransition = func(nestpool.Transition) { f() } },
	"OnRelease":    func(o *nestpool.Options, f func()) { o.OnRelease = func(nestpool.ReleaseEvent) { f() } },
}

// An unlockedHandler has no mutex, unlike slog's own, since waiting for one stops a bubble's clock.
type unlockedHandler struct{ handle func() }

func (unlockedHandler) Enabled(context.Context, slog.Level) bool    { return true }
func (h unlockedHandler) Handle(context.Context, slog.Record) error { h.handle(); return nil }
func (h unlockedHandler) WithAttrs([]slog.Attr) slog.Handler        { return h }
func (h unlockedHandler) WithGroup(string) slog.Handler             { return h }

// survive runs f as a server runs a handler, and reports whether it returned.
func survive(f func()) (returned bool) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { _ = recover() }()
		f()
		returned = true
	}()
	<-done
	return returned
}

// An observedPool has two connections, and an owner that holds one of them. That
// owner's next request is too deep, so one cycle of it reaches every observer.
type observedPool struct {
	*fakePool
	server fakeServer
	owner  context.Context
	held   nestpool.Conn[*fakeConn]
	calls  atomic.Int64 // left to misbehave in
}

func newObservedPool(t *testing.T, install func(*nestpool.Options, func()), calls int64, misbehave func(*fakePool)) *observedPool {
	t.Helper()
	p, o := &observedPool{owner: nestpool.WithOwner(t.Context())}, nestpool.Options{Primary: 2, Reserved: []int{}}
	install(&o, func() {
		if p.calls.Add(-1) >= 0 {
			misbehave(p.fakePool)
		}
	})
	p.fakePool = newPool(t, p.server.driver(), o)
	require.NoError(t, p.Warm(t.Context(), 2))
	p.held = mustAcquire(p.owner, t, p.fakePool)
	synctest.Wait()
	p.calls.Store(calls)
	t.Cleanup(func() { p.calls.Store(0); p.held.Release() })
	return p
}

func TestAnObserverThatMisbehavesHarmsNothing(t *testing.T) {
	for observer, install := range observers {
		for name, tc := range map[string]struct {
			calls     int64
			misbehave func(*testing.T, *fakePool)
		}{
			"blocks": {100, func(t *testing.T, _ *fakePool) { _ = take(t.Context(), time.Hour) }},
			"panics": {100, func(*testing.T, *fakePool) { panic("boom") }},
			"exits":  {100, func(*testing.T, *fakePool) { runtime.Goexit() }},
			"uses the pool": {1, func(t *testing.T, p *fakePool) {
				assert.NoError(t, nest(nestpool.WithOwner(t.Context()), p, 2))
			}},
			"closes the pool": {1, func(t *testing.T, p *fakePool) {
				ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
				defer cancel()
				assert.NoError(t, p.Close(ctx))
			}},
		} {
			t.Run(observer+" "+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					p := newObservedPool(t, install, tc.calls, func(p *fakePool) { tc.misbehave(t, p) })
					assert.True(t, survive(func() {
						start := time.Now()
						c, err := p.Acquire(p.owner)
						assert.True(t, err == nil || name == "closes the pool" && errors.Is(err, nestpool.ErrClosed), "%v", err)
						assert.LessOrEqual(t, time.Since(start), callerPatience)
						for _, c := range []nestpool.Conn[*fakeConn]{c, p.held} {
							start = time.Now()
							c.Release()
							assert.LessOrEqual(t, time.Since(start), callerPatience)
						}
					}), "the caller did not return")
					pass(10 * time.Minute)
					assert.Less(t, p.calls.Swap(0), tc.calls, "the observer was never called")
					require.Equal(t, []int{0}, permitsOut(p.fakePool))
					assert.NoError(t, p.Close(t.Context()))
					assert.Zero(t, p.server.counts().live)
				})
			})
		}
	}
}

func TestAQueuedCallerNeverWaitsForAnObserver(t *testing.T) {
	for observer, install := range observers {
		t.Run(observer, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newObservedPool(t, install, 0, func(*fakePool) { _ = take(t.Context(), time.Hour) })
				other := mustAcquire(t.Context(), t, p.fakePool)
				synctest.Wait()
				p.calls.Store(100)

				ctx, cancel := context.WithCancel(p.owner)
				leaver := startAcquire(ctx, p.fakePool)
				cancel()
				assert.True(t, leaver.finished(), "leaving took time")

				stayer := startAcquire(p.owner, p.fakePool)
				pass(10 * time.Second) // long enough to be warned of a stall
				go other.Release()
				assert.True(t, stayer.finished(), "the hand-over took time")
				p.calls.Store(0)
				c, err := stayer.result()
				assert.NoError(t, err)
				c.Release()
				pass(2 * time.Hour)
			})
		})
	}
}

func TestABlockedLoggerHoldsUpNoDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := single()
		o.DialTimeout, o.StallThreshold, o.AcquireTimeout = 2*time.Second, 2*time.Second, 3*time.Second
		observers["Logger"](&o, func() { _ = take(t.Context(), time.Hour) })
		s := fakeServer{onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id%2)*time.Hour) }}
		p, start := newPool(t, s.driver(), o), time.Now()
		assert.NoError(t, nest(t.Context(), p, 1))
		assert.Less(t, time.Since(start), o.AcquireTimeout)
		assert.Equal(t, 1, s.counts().peak, "the hung dial was cancelled, not written off")
	})
}

func TestCloseWaitsForAnObserverButNotForEver(t *testing.T) {
	for observer, install := range observers {
		for name, tc := range map[string]struct{ blocks, deadline, least, most time.Duration }{
			"until it returns":       {5 * time.Second, time.Hour, 4 * time.Second, 6 * time.Second},
			"until the context ends": {time.Hour, time.Second, time.Second, time.Second + 2*callerPatience},
			"for about a minute":     {time.Hour, nestpool.Forever, 30 * time.Second, 2 * time.Minute},
		} {
			t.Run(observer+" "+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					p := newObservedPool(t, install, 1, func(*fakePool) { _ = take(t.Context(), tc.blocks) })
					require.NoError(t, nest(p.owner, p.fakePool, 1))
					p.held.Release()
					ctx, cancel := context.WithTimeout(t.Context(), tc.deadline)
					defer cancel()
					start := time.Now()
					assert.NoError(t, p.Close(ctx))
					assert.WithinRange(t, time.Now(), start.Add(tc.least), start.Add(tc.most))
					assert.Zero(t, p.server.counts().live)
				})
			})
		}
	}
}

func TestOnAcquireThatDoesNotReturnLosesNoConnection(t *testing.T) {
	for how, leave := range map[string]func(){"panic": func() { panic("boom") }, "Goexit": runtime.Goexit} {
		for name, use := range map[string]func(context.Context, *fakePool) error{
			"Acquire": func(ctx context.Context, p *fakePool) error { return nest(ctx, p, 1) },
			"Do":      func(ctx context.Context, p *fakePool) error { return p.Do(ctx, failWith(nil)) },
			"unit": func(ctx context.Context, p *fakePool) error {
				ctx, unit := p.BeginUnit(ctx, 0)
				defer unit.End()
				return nest(ctx, p, 1)
			},
		} {
			t.Run(how+" in "+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					var once sync.Once
					o := single()
					o.OnAcquire = func(nestpool.AcquireEvent) { once.Do(leave) }
					p := plainPool(t, o)
					returned := survive(func() { assert.NoError(t, use(t.Context(), p)) })
					assert.False(t, returned && how == "Goexit", "it runs on the requester's goroutine")
					assert.Equal(t, []int{0}, permitsOut(p))
					assert.NoError(t, nest(t.Context(), p, 1))
				})
			})
		}
	}
}

func TestAGrantIsNotReclaimedBeforeItsRequesterHasIt(t *testing.T) {
	delays := maps.Clone(observers)
	delete(delays, "OnRelease")
	delays["OnAcquire"] = func(o *nestpool.Options, f func()) { o.OnAcquire = func(nestpool.AcquireEvent) { f() } }
	for hook, install := range delays {
		for name, deadline := range map[string]time.Duration{"kept": time.Hour, "cancelled": 20 * time.Millisecond} {
			t.Run(hook+" "+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					var s fakeServer
					var slow atomic.Bool
					d, o := s.driver(), nestpool.Options{Primary: 2, Reserved: []int{}, ThinkTimeout: 7 * time.Millisecond}
					d.Abort = func(*fakeConn) {}
					install(&o, func() { time.Sleep(time.Duration(one(slow.Swap(false))) * time.Second) })
					p := newPool(t, d, o)
					require.NoError(t, p.Warm(t.Context(), 2))
					assert.NoError(t, p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error {
						ctx, cancel := context.WithTimeout(ctx, deadline)
						defer cancel()
						slow.Store(true)
						c, err := p.Acquire(ctx)
						if err != nil && ctx.Err() != nil {
							return nil
						}
						defer c.Release()
						defer c.EndWork()
						return errors.Join(err, c.StartWork())
					}))
					assert.Zero(t, p.Stats().Closes[nestpool.ReasonReclaimed])
					assert.NoError(t, p.Close(t.Context()))
					assert.Zero(t, s.counts().live)
				})
			})
		}
	}
}
