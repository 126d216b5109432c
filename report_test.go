package nestpool

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAStallIsReportedThoughEveryWaitIsShorterThanATick(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		o := single()
		o.Logger = log.logger()
		p := plainPool(t, o)
		ownerHolding(t, p, 1)
		for range 120 {
			ctx, cancel := context.WithTimeout(WithOwner(t.Context()), 50*time.Millisecond)
			assert.ErrorIs(t, nest(ctx, p, 1), ErrTimeout)
			cancel()
			pass(time.Second)
		}
		assert.NotEmpty(t, log.with("stalled"))
	})
}

func TestARejectedConnectionDoesNotCountItsRequestTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := (&fakeServer{onConnect: slowDial(time.Second)}).driver()
		d.BeforeLend = func(_ context.Context, c *fakeConn) error {
			if c.id < 3 {
				return errRefused
			}
			return nil
		}
		p, start := newPool(t, d, single()), time.Now()
		require.NoError(t, nest(t.Context(), p, 1))
		require.NoError(t, nest(t.Context(), p, 1))
		s := p.Stats()
		assert.LessOrEqual(t, s.WaitTime, time.Since(start))
		assert.Equal(t, [3]int64{1, 1, 1}, [3]int64{s.Waits, s.ClassHits, s.ClassMisses})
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
			out, lent, d, o := 0, 0, new(fakeServer).driver(), single()
			o.OnAcquire = func(e AcquireEvent) { out += one(e.Err == nil) }
			o.OnRelease = func(ReleaseEvent) { out-- }
			d.BeforeLend = func(context.Context, *fakeConn) error {
				if lent++; lent > 1 {
					panic(errBroken)
				}
				return nil
			}
			p := newPool(t, d, o)
			fill(t.Context(), t, p, 1)
			use(t.Context(), p)
			assert.Zero(t, out)
		})
	}
}

func TestACancelledWaitIsReportedAtItsLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last AcquireEvent
		p := plainPool(t, Options{Primary: 1, Reserved: []int{1}, OnAcquire: func(e AcquireEvent) { last = e }})
		ctx, _ := ownerHolding(t, p, 2)
		ctx, cancel := context.WithCancel(ctx)
		time.AfterFunc(time.Second, cancel)
		require.ErrorIs(t, nest(ctx, p, 1), context.Canceled)
		assert.Equal(t, 2, last.Level)
	})
}

func TestATimeoutOnAHungDialDoesNotBlameHolders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(time.Hour)}
		p := newPool(t, s.driver(), Options{Primary: 1, Reserved: []int{1}, AcquireTimeout: time.Second})
		err := nest(t.Context(), p, 1)
		require.ErrorIs(t, err, ErrTimeout)
		assert.NotContains(t, err.Error(), "kept for good")
	})
}

func TestATooDeepTimeoutListsWhatItsOwnerHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		ctx, _ := ownerHolding(t, p, 1)
		var e *Error
		require.ErrorAs(t, nest(ctx, p, 1), &e)
		require.ErrorIs(t, e, ErrTooDeep)
		assert.Len(t, e.Nested, 1)
	})
}

func TestAHealthyDialIsNotBlamedForAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		s := fakeServer{onConnect: slowDial(200 * time.Millisecond)}
		p := newPool(t, s.driver(), Options{Primary: 1, Reserved: []int{1}, Logger: log.logger()})
		ctx, _ := ownerHolding(t, p, 1)
		starved := startAcquire(WithOwner(t.Context()), p)
		pass(4900 * time.Millisecond)
		require.NoError(t, nest(ctx, p, 1))
		_, err := starved.result()
		require.ErrorIs(t, err, ErrTimeout)
		assert.Empty(t, log.with("failing dials"))
	})
}
