package nestpool_test

import (
	"context"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

func keepFor(ctx context.Context, p *fakePool, d time.Duration) error {
	return holding(ctx, p, func() error { return take(ctx, d) })
}

func TestOnlyATimeoutThatWasSetFailsAQueueThatMoves(t *testing.T) {
	for name, tc := range map[string]struct {
		options    nestpool.Options
		dial, hold time.Duration
		want       error
	}{
		"a long queue":    {nestpool.Options{Primary: 2}, 0, 10 * time.Second, nil},
		"slow logins":     {nestpool.Options{Primary: 40}, 10 * time.Second, 25 * time.Second, nil},
		"AcquireTimeout":  {nestpool.Options{Primary: 2, AcquireTimeout: 30 * time.Second}, 0, 10 * time.Second, nestpool.ErrTimeout},
		"a queue at rest": {nestpool.Options{Primary: 2}, 0, 31 * time.Second, nestpool.ErrTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := adaptedPool(t, &fakeServer{onConnect: slowDial(tc.dial)}, tc.options, adapter.Settings{Patient: true})
				assert.ErrorIs(t, together(100, func() error { return keepFor(t.Context(), p, tc.hold) }), tc.want)
			})
		})
	}
}

func TestOtherClassesDoNotKeepAStuckClassesWaiterFromTimingOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := nestpool.Options{Primary: 3, ClassDefaults: nestpool.ClassOptions{Max: 1}}
		p := adaptedPool(t, new(fakeServer), o, adapter.Settings{Patient: true})
		stuck := nestpool.WithClass(t.Context(), "stuck")
		defer mustAcquire(stuck, t, p).Release()
		waiter := startAcquire(stuck, p)
		assert.NoError(t, together(70, func() error { return keepFor(t.Context(), p, time.Second) }))
		require.True(t, waiter.finished())
		assert.ErrorIs(t, waiter.err, nestpool.ErrTimeout)
	})
}

func TestARefusalLeavesTheCallerTimeForAFallback(t *testing.T) {
	for name, tc := range map[string]struct {
		adapter.Settings
		deadline time.Duration
	}{"a deadline": {deadline: 400 * time.Millisecond}, "an adapter": {adapter.Settings{Patient: true}, time.Hour}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, _ := outage(func(context.Context) error { return errUnreachable })
				p := adaptedPool(t, s, nestpool.Options{}, tc.Settings)
				start := time.Now()
				assert.NoError(t, together(50, func() error {
					for time.Since(start) < 10*time.Second {
						ctx, cancel := context.WithTimeout(t.Context(), tc.deadline)
						asked := time.Now()
						assert.ErrorIs(t, nest(ctx, p, 1), errUnreachable)
						assert.LessOrEqual(t, time.Since(asked), 100*time.Millisecond)
						cancel()
						time.Sleep(time.Millisecond)
					}
					return nil
				}))
				assert.Less(t, s.counts().dials, 150)
			})
		})
	}
}

var errUnreachable = &net.OpError{Op: "dial", Err: errRefused}

func TestADialThatOverrunsAfterRefusalsFailsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var hangs atomic.Bool
		s := &fakeServer{onConnect: func(ctx context.Context, id int) error {
			switch {
			case id == 1:
				return nil
			case hangs.Load():
				return hang(ctx)
			}
			return errRefused
		}}
		o := nestpool.Options{Primary: 1, DialTimeout: time.Second, AcquireTimeout: 5 * time.Second}
		p := newPool(t, s.driver(), o)
		owner, held := ownerHolding(t, p, 1)
		waiter := startAcquire(t.Context(), p)
		for range 3 {
			require.ErrorIs(t, nest(owner, p, 1), errRefused)
		}
		hangs.Store(true)
		short, cancel := context.WithTimeout(owner, 1500*time.Millisecond)
		defer cancel()
		require.ErrorContains(t, nest(short, p, 1), "DialTimeout")
		held[0].Discard()
		_, err := waiter.result()
		assert.ErrorIs(t, err, errRefused, "it was waiting when the server refused")
	})
}
