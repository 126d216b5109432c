package nestpool_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// Each cause fills a primary of one. It returns the error of a request that waits for the given time.
func TestEachCauseOfAStallGetsItsOwnAdvice(t *testing.T) {
	stranger := func(ctx context.Context, p *fakePool) error { return nest(ctx, p, 1) }
	hold := func(t *testing.T, p *fakePool, meanwhile func(nestpool.Conn[*fakeConn])) {
		go func() {
			c := mustAcquire(t.Context(), t, p)
			t.Cleanup(c.Release)
			meanwhile(c)
		}()
		synctest.Wait()
	}
	for name, tc := range map[string]struct {
		cause   func(context.Context, *testing.T, *fakePool) error
		kind    string
		isToken bool
	}{
		"a leak": {func(ctx context.Context, t *testing.T, p *fakePool) error {
			hold(t, p, func(nestpool.Conn[*fakeConn]) {})
			return stranger(ctx, p)
		}, "kind=leak ", false},
		"a sleep": {func(ctx context.Context, t *testing.T, p *fakePool) error {
			hold(t, p, func(nestpool.Conn[*fakeConn]) { time.Sleep(time.Minute) })
			return stranger(ctx, p)
		}, `kind="slow holders"`, false},
		"a slow statement": {func(ctx context.Context, t *testing.T, p *fakePool) error {
			hold(t, p, func(c nestpool.Conn[*fakeConn]) {
				assert.NoError(t, c.StartWork())
				time.Sleep(time.Minute)
			})
			return stranger(ctx, p)
		}, `kind="slow holders"`, false},
		"hidden nesting": {func(ctx context.Context, t *testing.T, p *fakePool) error {
			return holding(t.Context(), p, func() error { return onOtherGoroutine(func() error { return stranger(ctx, p) }) })
		}, `kind="hidden nesting"`, true},
	} {
		for _, wait := range []time.Duration{time.Second, 20 * time.Second} {
			synctest.Test(t, func(t *testing.T) {
				var log logLines
				p := plainPool(t, nestpool.Options{Primary: 1, Logger: log.logger()})
				require.NoError(t, p.Do(t.Context(), func(context.Context, *fakeConn) error { return nil })) // shows that holders call StartWork
				ctx, cancel := context.WithTimeout(t.Context(), wait)
				defer cancel()
				err := tc.cause(ctx, t, p)
				require.ErrorIs(t, err, nestpool.ErrTimeout, name)
				assert.Equal(t, tc.isToken, strings.Contains(err.Error(), "owner token"), "%s: %v", name, err)
				if wait > time.Second {
					assert.Len(t, log.with(tc.kind), 1, "%s: %v", name, log.with(""))
					assert.Len(t, log.with("owner token"), one(tc.isToken), name)
				}
				time.Sleep(time.Minute)
			})
		}
	}
}

func TestAWaitBehindDialsIsPutDownToTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, (&fakeServer{onConnect: slowDial(10 * time.Second)}).driver(), nestpool.Options{Primary: 1})
		first := startAcquire(t.Context(), p)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		err := nest(ctx, p, 1)
		assert.ErrorContains(t, err, "waiting for the server")
		assert.NotRegexp(t, "token|LISTEN", err.Error())
		assert.InDelta(t, 1, p.Stats().Saturation, 0)
		c, _ := first.result()
		c.Release()
		assert.Zero(t, p.Stats().Saturation)
	})
}

func TestASnapshotHasTheFindingOfAStallWhileThatLasts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1})
		leaked, _ := startAcquire(t.Context(), p).result()
		waiter := startAcquire(t.Context(), p)
		assert.Empty(t, p.Snapshot().Findings)
		pass(10 * time.Second)
		require.Len(t, p.Snapshot().Findings, 1)
		assert.Contains(t, p.Snapshot().Findings[0].Kind, "leak")
		leaked.Release()
		c, _ := waiter.result()
		assert.Empty(t, p.Snapshot().Findings)
		c.Release()
	})
}

func TestLeaksOnAKeptAliveConnectionAreNotTakenForNesting(t *testing.T) {
	for _, leaks := range []bool{true, false} {
		var log logLines
		p := plainPool(t, nestpool.Options{Primary: 8, Reserved: []int{1}, Tracking: nestpool.ByGoroutine, Logger: log.logger()})
		var mu sync.Mutex
		var site string
		server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			if !leaks {
				assert.NoError(t, nest(r.Context(), p, 3))
				return
			}
			site = nextLine()
			c, _ := p.Acquire(r.Context())
			t.Cleanup(c.Release)
		}))
		for range 4 {
			response, err := server.Client().Get(server.URL)
			require.NoError(t, err)
			require.NoError(t, response.Body.Close())
		}
		server.Close()
		require.Eventually(t, func() bool { return len(log.with("")) == 1 }, 10*time.Second, time.Millisecond)
		assert.Len(t, log.with("Options.Reserved"), one(!leaks))
		assert.Len(t, p.Snapshot().Findings, one(leaks))
		assert.Len(t, log.with("taken at "+site), 1)
	}
}

func TestWhatThinkTimeoutTakesBackIsLoggedOnceAMinuteForEachLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p := plainPool(t, nestpool.Options{Primary: 40, ThinkTimeout: time.Second, Logger: log.logger()})
		var site string
		for range 2 {
			for range 40 {
				site = nextLine()
				c, _ := p.Acquire(t.Context())
				defer c.Release()
			}
			pass(2 * time.Minute)
		}
		assert.Len(t, log.with("ThinkTimeout"), 2)
		assert.Len(t, log.with(site), 2)
	})
}

func TestEachKindOfFailureHasACounter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &fakeServer{onConnect: func(ctx context.Context, _ int) error {
			if nestpool.ClassOf(ctx) == "down" {
				return errors.New("refused")
			}
			return nil
		}}
		p := newPool(t, s.driver(), nestpool.Options{Primary: 2, Reserved: []int{}, Strict: true})
		require.ErrorContains(t, nest(nestpool.WithClass(t.Context(), "down"), p, 1), "refused")
		require.ErrorIs(t, nest(nestpool.WithOwner(t.Context()), p, 2), nestpool.ErrTooDeep)
		stats := p.Stats()
		assert.Equal(t, []int64{1, 1, 0}, []int64{stats.ConnectErrors, stats.TooDeepErrors, stats.Timeouts})
	})
}

func TestTimersSeeEachDialAndEachEndOfALoan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dials, holds := make(chan time.Duration, 3), make(chan time.Duration, 3)
		p := newPool(t, (&fakeServer{onConnect: slowDial(time.Second)}).driver(), nestpool.Options{
			ThinkTimeout: time.Minute,
			Timers:       nestpool.Timers{Dial: func(d time.Duration) { dials <- d }, Hold: func(d time.Duration) { holds <- d }},
		})
		released := mustAcquire(t.Context(), t, p)
		assert.Equal(t, time.Second, <-dials)
		pass(2 * time.Second)
		released.Release()
		released.Release()
		assert.Equal(t, 2*time.Second, <-holds)

		reclaimed := mustAcquire(t.Context(), t, p)
		assert.Equal(t, time.Minute, <-holds)
		reclaimed.Release()
		assert.Empty(t, holds)
	})
}

func TestAConnectionThatDiesJustAfterItsCheckIsOfTheSameOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Purge: nestpool.PurgeCheckAll})
		fill(t.Context(), t, p, 3)
		for _, step := range []struct {
			after time.Duration
			want  int64
		}{{time.Millisecond, 1}, {time.Millisecond, 1}, {time.Minute, 2}} {
			pass(step.after)
			c := mustAcquire(t.Context(), t, p)
			c.Report(errBroken)
			c.Release()
			assert.Equal(t, step.want, p.Stats().Purges)
		}
	})
}
