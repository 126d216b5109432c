package nestpool

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/adapter"
)

func adaptedPool(t *testing.T, s *fakeServer, o Options, settings adapter.Settings) *fakePool {
	t.Helper()
	adapter.Attach(&o, &adapter.Extras[*fakeConn, Conn[*fakeConn]]{Settings: settings})
	return newPool(t, s.driver(), o)
}

func TestOnlyTimeoutsThatWereSetCutAPatientDialShort(t *testing.T) {
	for name, tc := range map[string]struct {
		options Options
		want    error
	}{
		"defaults":       {Options{}, nil},
		"one connection": {single(), nil},
		"AcquireTimeout": {Options{AcquireTimeout: time.Minute}, ErrTimeout},
		"DialTimeout":    {Options{DialTimeout: 20 * time.Second}, ErrTimeout},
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
		p := adaptedPool(t, &s, Options{Primary: 1}, adapter.Settings{Patient: true})
		start := time.Now()
		defer mustAcquire(t.Context(), t, p).Release()
		assert.Equal(t, 15*time.Second, time.Since(start))
		_, err := p.Acquire(t.Context())
		assert.ErrorIs(t, err, ErrTimeout, "a dial that nobody waits for excuses no wait")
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
		p := adaptedPool(t, &s, Options{}, adapter.Settings{IsFull: func(err error) bool { return errors.Is(err, errRefused) }})
		ctx := WithOwner(t.Context())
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
		p := adaptedPool(t, &s, Options{AgeTimeout: time.Minute}, adapter.Settings{KeepOpen: 3})
		pass(61 * time.Second)
		assert.Equal(t, 3, p.Stats().Idle)
		assert.Equal(t, 6, s.counts().dials)
	})
}

func TestAPatientPoolsNextCallerDoesNotInheritALostDial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id%2)*time.Hour) }}
		p := adaptedPool(t, &s, Options{}, adapter.Settings{Patient: true})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, nest(ctx, p, 1), ErrTimeout)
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
		p := adaptedPool(t, &s, Options{}, adapter.Settings{Patient: true})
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
