package nestpool_test

import (
	"context"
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
