package nestpool

import (
	"bytes"
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A grantLog records the order in which waiters are served. Each releases at once.
type grantLog struct {
	mu    sync.Mutex
	names []string
}

func (l *grantLog) join(ctx context.Context, t *testing.T, p *fakePool, name string) {
	go func() {
		c, err := p.Acquire(ctx)
		if assert.NoError(t, err, name) {
			l.mu.Lock()
			l.names = append(l.names, name)
			l.mu.Unlock()
			c.Release()
		}
	}()
	synctest.Wait()
}

func (l *grantLog) order() []string {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.names)
}

// ownerHolding returns a new owner that holds n connections until the test ends.
func ownerHolding(t *testing.T, p *fakePool, n int) (context.Context, []Conn[*fakeConn]) {
	t.Helper()
	ctx := WithOwner(t.Context())
	conns := make([]Conn[*fakeConn], n)
	for i := range conns {
		conns[i] = mustAcquire(ctx, t, p)
		t.Cleanup(conns[i].Release)
	}
	return ctx, conns
}

// fillReserveBelow takes the one permit of a reserved partition for a child of parent.
func fillReserveBelow(parent context.Context, t *testing.T, p *fakePool) {
	t.Helper()
	t.Cleanup(mustAcquire(WithOwner(parent), t, p).Release)
}

func permitsOut(p *fakePool) (out []int) {
	for _, part := range p.Stats().Partitions {
		out = append(out, part.InUse)
	}
	return out
}

func TestReserveIsTouchedOnlyWhenThePrimaryIsFull(t *testing.T) {
	p := plainPool(t, Options{Primary: 2})
	ctx, _ := ownerHolding(t, p, 2)
	assert.Equal(t, []int{2, 0, 0}, permitsOut(p))
	_, err := p.TryAcquire(t.Context())
	require.ErrorIs(t, err, ErrNoneFree, "a first request may not use the reserve")
	defer mustAcquire(ctx, t, p).Release()
	assert.Equal(t, []int{2, 1, 0}, permitsOut(p))
}

func TestReleaseGivesBackTheTopPermit(t *testing.T) {
	p := plainPool(t, Options{Primary: 1})
	_, conns := ownerHolding(t, p, 3)
	conns[0].Release()
	assert.Equal(t, []int{1, 1, 0}, permitsOut(p))
	conns[1].Release()
	assert.Equal(t, []int{1, 0, 0}, permitsOut(p))
}

func TestDeepestGoesFirstThenFirstCome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 4})
		shallow, _ := ownerHolding(t, p, 1)
		deep, _ := ownerHolding(t, p, 2)
		_, last := ownerHolding(t, p, 1)
		fillReserveBelow(shallow, t, p)
		fillReserveBelow(deep, t, p)

		var log grantLog
		for _, round := range []string{"a", "b"} {
			log.join(t.Context(), t, p, "0"+round)
			log.join(WithOwner(shallow), t, p, "1"+round)
			log.join(WithOwner(deep), t, p, "2"+round)
		}
		last[0].Release()
		assert.Equal(t, []string{"2a", "2b", "1a", "1b", "0a", "0b"}, log.order())
	})
}

func TestWaitersKeepTheirPlaceWhenTheirLevelFalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 2, Reserved: []int{1}})
		parent, held := ownerHolding(t, p, 1)
		other, _ := ownerHolding(t, p, 1)
		fillReserveBelow(other, t, p)

		var log grantLog
		want := strings.Split("abcdefghi", "")
		for i, name := range want {
			log.join([]context.Context{t.Context(), WithOwner(parent), parent}[i%3], t, p, name)
		}
		held[0].Release()
		assert.Equal(t, want, log.order())
	})
}

func TestWaitersMoveUpWhenTheirParentAcquires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: []int{1}})
		_, held := ownerHolding(t, p, 1)
		parent := WithOwner(t.Context())
		own := startAcquire(parent, p)
		var log grantLog
		log.join(t.Context(), t, p, "stranger")
		log.join(WithOwner(parent), t, p, "a")
		log.join(WithOwner(WithOwner(parent)), t, p, "b")

		held[0].Release()
		assert.Equal(t, []string{"a", "b"}, log.order())
		c, err := own.result()
		require.NoError(t, err)
		c.Release()
		assert.Equal(t, []string{"a", "b", "stranger"}, log.order())
	})
}

func TestPassOverIsBoundedAtEveryLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 4})
		shallow, _ := ownerHolding(t, p, 1)
		deep, _ := ownerHolding(t, p, 2)
		_, last := ownerHolding(t, p, 1)
		fillReserveBelow(shallow, t, p)
		fillReserveBelow(deep, t, p)

		var log grantLog
		log.join(t.Context(), t, p, "first")
		log.join(WithOwner(shallow), t, p, "second")
		for range 10 * maxPassOvers {
			log.join(WithOwner(deep), t, p, "third")
		}
		last[0].Release()
		for _, name := range []string{"first", "second"} {
			assert.InDelta(t, maxPassOvers, slices.Index(log.order(), name), 1, name)
		}
	})
}

func TestStrictRefusesTooDeepAtOnce(t *testing.T) {
	p := plainPool(t, Options{Primary: 9, Reserved: []int{1}, Strict: true})
	ctx, _ := ownerHolding(t, p, 2)
	for _, acquire := range []func(context.Context) (Conn[*fakeConn], error){p.Acquire, p.TryAcquire} {
		_, err := acquire(ctx)
		require.ErrorIs(t, err, ErrTooDeep)
		require.NotErrorIs(t, err, ErrTimeout)
		var e *Error
		require.ErrorAs(t, err, &e)
		assert.Equal(t, 2, e.Level)
		assert.Contains(t, e.Error(), "Options.Reserved")
	}
	assert.EqualValues(t, 2, p.Stats().TooDeep)
}

func TestStrictRefusesAWaiterThatBecomesTooDeep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 1, Reserved: []int{}, Strict: true})
		_, held := ownerHolding(t, p, 1)
		ctx := WithOwner(t.Context())
		first, second := startAcquire(ctx, p), startAcquire(ctx, p)
		held[0].Release()
		require.True(t, first.finished() && second.finished())
		defer first.conn.Release()
		assert.NoError(t, first.err)
		assert.ErrorIs(t, second.err, ErrTooDeep)
	})
}

func TestTooDeepTakesAnyPermitAndIsCountedAndLogged(t *testing.T) {
	var logged bytes.Buffer
	p := plainPool(t, Options{Primary: 2, Reserved: []int{2}, Logger: slog.New(slog.NewTextHandler(&logged, nil))})
	ownerHolding(t, p, 4)
	assert.Equal(t, []int{2, 2}, permitsOut(p))
	assert.EqualValues(t, 2, p.Stats().TooDeep)
	assert.Equal(t, 1, strings.Count(logged.String(), "too deep"))
}

func TestTooDeepWaitsItsTurnWithFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 4, Reserved: []int{1}})
		nested, _ := ownerHolding(t, p, 1)
		tooDeep, _ := ownerHolding(t, p, 2)
		_, last := ownerHolding(t, p, 1)
		fillReserveBelow(nested, t, p)

		var log grantLog
		log.join(t.Context(), t, p, "a")
		log.join(tooDeep, t, p, "b")
		log.join(t.Context(), t, p, "c")
		log.join(nested, t, p, "nested")
		last[0].Release()
		assert.Equal(t, []string{"nested", "a", "b", "c"}, log.order())
	})
}

func TestTooDeepTimeoutMatchesBothErrors(t *testing.T) {
	for name, deadline := range map[string]time.Duration{"deadline": time.Second, "AcquireTimeout": time.Hour} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := plainPool(t, Options{Primary: 1})
				ctx, _ := ownerHolding(t, p, 3)
				ctx, cancel := context.WithTimeout(ctx, deadline)
				defer cancel()
				_, err := p.Acquire(ctx)
				assert.ErrorIs(t, err, ErrTimeout)
				assert.ErrorIs(t, err, ErrTooDeep)
				assert.EqualValues(t, 1, p.Stats().TooDeep)
			})
		})
	}
}

// Every grant changes the token's level, and costs one move for each watcher.
func TestFanOutUnderOneTokenMovesAsOne(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const n = 3000
				p := plainPool(t, Options{Primary: 1, Tracking: tracking})
				held := mustAcquire(WithoutOwner(t.Context()), t, p)
				ctx := WithJointOwner(t.Context())
				var wg sync.WaitGroup
				for range n {
					wg.Go(func() {
						c, err := p.Acquire(ctx)
						assert.NoError(t, err)
						c.Release()
					})
				}
				synctest.Wait()
				assert.Equal(t, 1, watchersOf(ctx, p))
				held.Release()
				wg.Wait()
				assert.EqualValues(t, n+1, p.Stats().Acquires)
			})
		})
	}
}

func watchersOf(ctx context.Context, p *fakePool) int {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	return p.engine.gate.owners.ofToken(scopeOf(ctx).token).watchers.len
}

func TestANewcomerDoesNotInheritPassOvers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 2, Reserved: []int{1}})
		nested, _ := ownerHolding(t, p, 1)
		held := mustAcquire(t.Context(), t, p)
		fillReserveBelow(nested, t, p)
		ctx, cancel := context.WithCancel(t.Context())
		startAcquire(ctx, p)
		for range maxPassOvers {
			next := startAcquire(WithOwner(nested), p)
			held.Release()
			held, _ = next.result()
		}
		cancel()
		pass(time.Hour)

		var log grantLog
		log.join(nested, t, p, "nested")
		log.join(t.Context(), t, p, "first")
		held.Release()
		assert.Equal(t, []string{"nested", "first"}, log.order())
	})
}
