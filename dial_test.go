package nestpool_test

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

func TestDialOutlivesItsRequester(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error { return take(ctx, 2*time.Second) }}
		p := newPool(t, s.driver(), nestpool.Options{AcquireTimeout: time.Second})
		_, err := p.Acquire(t.Context())
		require.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.Equal(t, []int{0, 0, 0}, permitsOut(p))
		pass(time.Second)
		assert.Equal(t, 1, p.Stats().Idle)
	})
}

func TestDialContextHasNoOwnerAndCannotAcquireFromItsPool(t *testing.T) {
	type key struct{}
	other := plainPool(t, nestpool.Options{})
	ctx, _ := ownerHolding(t, other, 1)
	s := new(fakeServer)
	p := newPool(t, s.driver(), nestpool.Options{})
	s.onConnect = func(dial context.Context, _ int) error {
		assert.Equal(t, "kept", dial.Value(key{}))
		assert.Equal(t, 0, levelSeen(dial, t, other))
		for _, derived := range []context.Context{dial, nestpool.WithOwner(dial), nestpool.CopyOwner(dial, ctx), context.WithoutCancel(dial)} {
			_, err := p.Acquire(derived)
			assert.ErrorContains(t, err, "hook cannot acquire from its own pool")
		}
		return nil
	}
	mustAcquire(context.WithValue(ctx, key{}, "kept"), t, p).Release()
}

func TestCallersLeaveOnTimeAndThePoolStillFills(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(time.Second)}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 4})
		start := time.Now()
		assert.ErrorIs(t, together(10, func() error {
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
			defer cancel()
			return nest(ctx, p, 1)
		}), context.DeadlineExceeded)
		assert.Equal(t, 10*time.Millisecond, time.Since(start))
		pass(time.Second)
		assert.Equal(t, 4, p.Stats().Idle)
	})
}

func TestADialContextOutlivesItsRequestAndHasItsValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type passwordKey struct{}
		var kept []context.Context
		s := fakeServer{onConnect: func(ctx context.Context, _ int) error { kept = append(kept, ctx); return nil }}
		p := newPool(t, s.driver(), nestpool.Options{})
		for _, password := range []string{"old", "rotated"} {
			ctx, cancel := context.WithTimeout(context.WithValue(t.Context(), passwordKey{}, password), time.Second)
			fill(ctx, t, p, 1)
			cancel()
			pass(time.Minute)
			last := kept[len(kept)-1]
			assert.NoError(t, last.Err())
			assert.Equal(t, password, last.Value(passwordKey{}))
			p.Purge()
		}
	})
}

func TestWaitersThatExpireTogetherGetNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		held := mustAcquire(t.Context(), t, p)
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, func() { cancel(); held.Release() })
		assert.ErrorIs(t, together(20_000, func() error { return nest(nestpool.WithOwner(ctx), p, 1) }), context.Canceled)
		assert.EqualValues(t, 1, p.Stats().Acquires)
		assert.EqualValues(t, 20_000, p.Stats().Cancels)
	})
}

func TestAFailedDialOrADiscardServesTheQueue(t *testing.T) {
	for _, cancelToo := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			s := fakeServer{onConnect: func(_ context.Context, id int) error {
				if time.Sleep(time.Second); id > 1 {
					return nil
				}
				if cancelToo {
					cancel()
				}
				return errRefused
			}}
			p := newPool(t, s.driver(), single())
			first, second, third := startAcquire(ctx, p), startAcquire(t.Context(), p), startAcquire(t.Context(), p)
			_, err := first.result()
			assert.True(t, errors.Is(err, errRefused) || cancelToo && errors.Is(err, context.Canceled), "%v", err)
			for _, a := range []*attempt{second, third} {
				c, err := a.result()
				require.NoError(t, err)
				c.Discard()
			}
		})
	}
}

func TestASpikeSharesTheWarmConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(150 * time.Millisecond)}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 50})
		require.NoError(t, p.Warm(t.Context(), 5))
		start := time.Now()
		require.NoError(t, together(50, func() error {
			return p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error { return take(ctx, 2*time.Millisecond) })
		}))
		assert.Equal(t, 20*time.Millisecond, time.Since(start))
		pass(time.Second)
		assert.Equal(t, 9, s.counts().dials)
	})
}

// outage returns a server whose dials do what down does, while that is set.
func outage(down func(context.Context) error) (*fakeServer, *atomic.Bool) {
	var isDown atomic.Bool
	isDown.Store(true)
	return &fakeServer{onConnect: func(ctx context.Context, _ int) error {
		if isDown.Load() {
			return down(ctx)
		}
		return nil
	}}, &isDown
}

func refuse(context.Context) error { return errRefused }

func TestHungDialsRecoverWithinOneDialTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(hang)
		p := newPool(t, s.driver(), nestpool.Options{DialTimeout: 7 * time.Second})
		err := nest(t.Context(), p, 1)
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.ErrorContains(t, err, "last dial error: no answer within the DialTimeout of 7s")

		time.AfterFunc(time.Second, func() { down.Store(false) })
		start := time.Now()
		assert.NoError(t, together(20, func() error { return nest(nestpool.WithOwner(t.Context()), p, 2) }))
		assert.LessOrEqual(t, time.Since(start), 8*time.Second)
	})
}

func TestRefusalsReachEveryCallerPromptlyAndBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(refuse)
		p := newPool(t, s.driver(), nestpool.Options{})
		start := time.Now()
		assert.NoError(t, together(500, func() error {
			for time.Since(start) < time.Minute {
				asked := time.Now()
				if err := nest(t.Context(), p, 1); !errors.Is(err, errRefused) || time.Since(asked) > time.Second {
					return errors.Join(err, nestpool.ErrTimeout)
				}
			}
			return nil
		}))
		assert.InDelta(t, 100, s.counts().dials, 30)
		down.Store(false)
		assert.NoError(t, nest(t.Context(), p, 1), "a healed server gives no stale error")
	})
}

func TestATimeoutCarriesTheLastDialError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, id int) error {
			if id == 1 {
				return errRefused
			}
			return hang(ctx)
		}}
		p := newPool(t, s.driver(), nestpool.Options{AcquireTimeout: time.Second})
		assert.ErrorIs(t, nest(t.Context(), p, 1), errRefused)
		err := nest(t.Context(), p, 1)
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.ErrorIs(t, err, errRefused)
	})
}

func TestWarmReportsABadAddressAndStopsAtTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(refuse)
		p := newPool(t, s.driver(), nestpool.Options{Primary: 6})
		assert.ErrorIs(t, p.Warm(t.Context(), 3), errRefused)
		assert.Error(t, p.Warm(t.Context(), -1))
		synctest.Wait()
		down.Store(false)
		require.NoError(t, p.Warm(t.Context(), 3))
		assert.Equal(t, 3, p.Stats().Idle)
		require.NoError(t, p.Warm(t.Context(), 100))
		assert.Equal(t, 8, p.Stats().Idle)
	})
}

func TestMinIdleIsKeptThroughUseAgeAndOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := outage(refuse)
		p := newPool(t, s.driver(), nestpool.Options{MinIdle: 2})
		pass(time.Minute)
		down.Store(false)
		pass(time.Second)
		assert.Equal(t, 2, p.Stats().Idle)
		c := mustAcquire(t.Context(), t, p)
		synctest.Wait()
		assert.Equal(t, 2, p.Stats().Idle)
		c.Release()
		pass(5 * time.Hour)
		assert.Equal(t, 2, p.Stats().Open)
		assert.EqualValues(t, 1, p.Stats().Closes[nestpool.ReasonUnused])
	})
}

func TestTimeoutCarriesADialThatSucceededTooLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer pass(time.Minute) // for the dials that were written off
		s := &fakeServer{onConnect: func(context.Context, int) error { time.Sleep(16 * time.Second); return nil }}
		p := newPool(t, s.driver(), nestpool.Options{AcquireTimeout: 20 * time.Second})
		_, err := p.Acquire(t.Context())
		assert.ErrorContains(t, err, "DialTimeout")
	})
}

func TestRefusalReachesALongQueueDespiteAPurgedHolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var down atomic.Bool
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error {
			if !down.Load() {
				return nil
			}
			_ = take(ctx, time.Millisecond)
			return errRefused
		}}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 4})
		held := mustAcquire(t.Context(), t, p)
		defer held.Release()
		down.Store(true)
		held.Report(errBroken)
		var waiters []*attempt
		for range 200 {
			waiters = append(waiters, startAcquire(t.Context(), p))
		}
		start := time.Now()
		_, err := waiters[len(waiters)-1].result()
		assert.NotErrorIs(t, err, nestpool.ErrTimeout)
		assert.Less(t, time.Since(start), 2*time.Second)
	})
}

func adaptedPool(t *testing.T, s *fakeServer, o nestpool.Options, settings adapter.Settings) *fakePool {
	t.Helper()
	adapter.Attach(&o, &adapter.Extras[*fakeConn, nestpool.Conn[*fakeConn]]{Settings: settings})
	return newPool(t, s.driver(), o)
}

func TestOnlyTimeoutsThatWereSetCutAPatientDialShort(t *testing.T) {
	for name, tc := range map[string]struct {
		options nestpool.Options
		want    error
	}{
		"defaults":       {nestpool.Options{}, nil},
		"one connection": {single(), nil},
		"AcquireTimeout": {nestpool.Options{AcquireTimeout: time.Minute}, nestpool.ErrTimeout},
		"DialTimeout":    {nestpool.Options{DialTimeout: 20 * time.Second}, nestpool.ErrTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := adaptedPool(t, &fakeServer{onConnect: slowDial(5 * time.Minute)}, tc.options, adapter.Settings{Patient: true})
				assert.ErrorIs(t, together(20, func() error { return nest(t.Context(), p, 1) }), tc.want)
			})
		})
	}
}

func TestAPatientPoolDialsAgainBesideADialThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, id int) error {
			if id == 1 {
				return hang(ctx)
			}
			return nil
		}}
		p := adaptedPool(t, &s, nestpool.Options{Primary: 1}, adapter.Settings{Patient: true})
		start := time.Now()
		defer mustAcquire(t.Context(), t, p).Release()
		assert.Equal(t, 15*time.Second, time.Since(start))
		_, err := p.Acquire(t.Context())
		assert.ErrorIs(t, err, nestpool.ErrTimeout, "a dial that nobody waits for excuses no wait")
	})
}

func TestAFirstRequestWaitsForAConnectionThatIsOutWhenTheServerIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(_ context.Context, id int) error {
			if id > 1 {
				return errRefused
			}
			return nil
		}}
		p := adaptedPool(t, &s, nestpool.Options{}, adapter.Settings{IsFull: func(err error) bool { return errors.Is(err, errRefused) }})
		ctx := nestpool.WithOwner(t.Context())
		held := mustAcquire(ctx, t, p)
		first := startAcquire(t.Context(), p)
		pass(10 * time.Second)
		require.False(t, first.finished())
		assert.ErrorIs(t, nest(ctx, p, 1), errRefused, "a nested request would wait for itself")

		held.Release()
		c, err := first.result()
		require.NoError(t, err)
		last := startAcquire(t.Context(), p)
		c.Discard()
		_, err = last.result()
		assert.ErrorIs(t, err, errRefused, "nothing is left to wait for")
		assert.Less(t, s.counts().dials, 40)
	})
}

func TestConnectionsThatAreKeptOpenAreReplacedAsTheyExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := adaptedPool(t, &s, nestpool.Options{AgeTimeout: time.Minute}, adapter.Settings{KeepOpen: 3})
		pass(61 * time.Second)
		assert.Equal(t, 3, p.Stats().Idle)
		assert.Equal(t, 6, s.counts().dials)
	})
}

func TestAPatientPoolsNextCallerDoesNotInheritALostDial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id%2)*time.Hour) }}
		p := adaptedPool(t, &s, nestpool.Options{}, adapter.Settings{Patient: true})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrTimeout)
		start := time.Now()
		assert.Equal(t, 2, nextID(t.Context(), t, p))
		assert.Zero(t, time.Since(start))
	})
}

func TestOneCallersBadLoginFailsNobodyElseInAPatientPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type key struct{}
		s := fakeServer{onConnect: func(ctx context.Context, _ int) error {
			time.Sleep(time.Millisecond)
			err, _ := ctx.Value(key{}).(error)
			return err
		}}
		p := adaptedPool(t, &s, nestpool.Options{}, adapter.Settings{Patient: true})
		bad := context.WithValue(t.Context(), key{}, errors.New("wrong password"))
		for range 5 {
			require.Error(t, nest(bad, p, 1))
		}
		last := startAcquire(bad, p)
		assert.NoError(t, nest(t.Context(), p, 1))
		c, _ := last.result()
		c.Release()
	})
}

func TestARetryAfterBeforeLendGetsNoOlderDialError(t *testing.T) {
	for _, since := range []time.Duration{time.Millisecond, 5 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			s, down := outage(refuse)
			d := s.driver()
			d.BeforeLend = func(_ context.Context, c *fakeConn) error { return map[bool]error{true: errBroken}[c.lent.Load()] }
			p := newPool(t, d, nestpool.Options{})
			down.Store(false)
			survivor := mustAcquire(t.Context(), t, p)
			down.Store(true)
			for range 5 {
				assert.ErrorIs(t, nest(t.Context(), p, 1), errRefused)
			}
			down.Store(false)
			survivor.Value().lent.Store(true)
			survivor.Release()
			pass(since)
			assert.NoError(t, nest(t.Context(), p, 1), "%v after the outage", since)
		})
	}
}

func TestWarmingWithoutLimitFillsTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 3})
		for range 3 {
			require.NoError(t, p.Warm(t.Context(), math.MaxInt))
			assert.Equal(t, 5, p.Stats().Idle)
			p.Purge()
			synctest.Wait()
		}
	})
}
