package nestpool_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

// A statementPool is a pool as an adapter makes it.
type statementPool struct {
	*fakePool
	adapted adapter.Pool[*fakeConn, nestpool.Conn[*fakeConn]]
}

func newStatementPool(t *testing.T, o nestpool.Options) statementPool {
	t.Helper()
	extras := &adapter.Extras[*fakeConn, nestpool.Conn[*fakeConn]]{Settings: adapter.Settings{HasStatements: true, WorkIsRemote: true}}
	o.Tracking = nestpool.ByGoroutine
	adapter.Attach(&o, extras)
	return statementPool{plainPool(t, o), extras.Pool}
}

func (p statementPool) statement(ctx context.Context) error {
	c, err := p.adapted.Borrow(ctx, adapter.Statement)
	defer c.Release()
	return err
}

// fanOut holds a connection while it waits for the given generation of descendants.
func fanOut(ctx context.Context, p *fakePool, generations int) error {
	var descend func(int) error
	descend = func(n int) error {
		if n == 0 {
			return nest(ctx, p, 1)
		}
		return together(2, func() error { return descend(n - 1) })
	}
	return holding(ctx, p, func() error { return descend(generations) })
}

func TestSparesFinishHoldersThatWaitForTheirDescendants(t *testing.T) {
	for generations := 1; generations <= 3; generations++ {
		for spares, want := range []error{nestpool.ErrTimeout, nil, nil} {
			t.Run(fmt.Sprint(generations, " generations, spares: ", spares), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					var s fakeServer
					p := newPool(t, s.driver(), nestpool.Options{Primary: 2, Reserved: []int{1}, Spare: spares})
					assert.ErrorIs(t, together(8, func() error { return fanOut(t.Context(), p, generations) }), want)
					assert.Equal(t, 3+spares, p.Stats().Cap)
					assert.LessOrEqual(t, s.counts().peak, 2+spares, "the reserve is not lent")
					assert.Equal(t, spares > 0, p.Stats().Rescues > 0)
				})
			})
		}
	}
}

func TestASpareIsLentOnlyAfterAPauseOrAStall(t *testing.T) {
	for name, tc := range map[string]struct {
		primary   int
		isWorking bool
		wait      time.Duration
	}{"idle holders": {2, false, 20 * time.Millisecond}, "holders at work": {2, true, time.Second}, "a primary of one": {1, false, time.Second}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newStatementPool(t, nestpool.Options{Primary: tc.primary, Spare: 1})
				stranger := nestpool.WithoutOwner(t.Context())
				for range tc.primary {
					held := mustAcquire(stranger, t, p.fakePool)
					defer held.Release()
					if tc.isWorking {
						require.NoError(t, held.StartWork())
					}
				}
				for _, want := range []time.Duration{tc.wait, 0} {
					start := time.Now()
					require.NoError(t, p.statement(stranger))
					assert.Equal(t, want, time.Since(start))
				}
				assert.ErrorIs(t, nest(stranger, p.fakePool, 1), nestpool.ErrTimeout, "it is for statements alone")
				inUnit, unit := p.BeginUnit(t.Context(), 0)
				defer unit.End()
				assert.ErrorIs(t, p.statement(inUnit), nestpool.ErrTimeout)
			})
		})
	}
}

func TestABusyPoolThatMovesLendsNoSpare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newStatementPool(t, nestpool.Options{Primary: 2, Spare: 2})
		require.NoError(t, together(100, func() error {
			c, err := p.adapted.Borrow(t.Context(), adapter.Statement)
			time.Sleep(15 * time.Millisecond)
			c.Release()
			return err
		}))
		assert.Zero(t, p.Stats().Rescues)
	})
}

func TestTheRequestsOfAnAcceptLoopThatHoldsGetNoSpareByEvidence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newStatementPool(t, nestpool.Options{Primary: 2, Spare: 2})
		defer mustAcquire(t.Context(), t, p.fakePool).Release()
		var requests sync.WaitGroup
		for range 20 {
			requests.Go(func() { assert.NoError(t, fanOut(t.Context(), p.fakePool, 1)) })
		}
		requests.Wait()
	})
}

func TestSparesFinishTwoPoolsThatAreTakenInOppositeOrders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := nestpool.Options{Primary: 1, Tracking: nestpool.ByGoroutine, SkipStackDumps: true}
		plain := plainPool(t, o)
		o.Spare = 1
		pools := []*fakePool{plain, plainPool(t, o)}
		var requests sync.WaitGroup
		for i := range 10 {
			requests.Go(func() {
				assert.NoError(t, holding(t.Context(), pools[i%2], func() error { return nest(t.Context(), pools[1-i%2], 1) }))
			})
		}
		requests.Wait()
	})
}

func TestSpareIsCheckedAndSurvivesAResize(t *testing.T) {
	for _, bad := range []int{-1, 3} {
		_, err := nestpool.New(new(fakeServer).driver(), nestpool.Options{Spare: bad})
		assert.ErrorContains(t, err, "Options.Spare")
	}
	p := plainPool(t, nestpool.Options{Spare: 2})
	require.NoError(t, p.Resize(5, []int{1}))
	assert.Equal(t, 8, p.Stats().Cap)
	assert.Len(t, p.Stats().Partitions, 2)

	var log bytes.Buffer
	routed := plainPool(t, nestpool.Options{Primary: 1, Spare: 2, RouteByLevel: true, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	assert.Equal(t, 3, routed.Stats().Cap)
	require.NoError(t, routed.Close(t.Context()))
	assert.Contains(t, log.String(), "Options.Spare is ignored")
}

func TestAStallSaysWhereHoldersAreBlockedAndThatTheirNestingIsHidden(t *testing.T) {
	for _, skip := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var log bytes.Buffer
			p := plainPool(t, nestpool.Options{Primary: 1, SkipStackDumps: skip, Logger: slog.New(slog.NewTextHandler(&log, nil))})
			defer mustAcquire(t.Context(), t, p).Release()
			var child sync.WaitGroup
			var err error
			child.Go(func() { err = nest(t.Context(), p, 1) })
			_, file, line, _ := runtime.Caller(0)
			child.Wait()

			where := fmt.Sprintf("[sync.WaitGroup.Wait] at %s:%d", file, line+1)
			for _, report := range []string{log.String(), err.Error(), p.Snapshot().Holders[0].Blocked} {
				assert.Equal(t, !skip, bytes.Contains([]byte(report), []byte(where)), report)
			}
			for _, report := range []string{log.String(), err.Error()} {
				assert.Regexp(t, `nesting is hidden.*Options\.Spare.*token`, report)
				assert.Equal(t, skip, bytes.Contains([]byte(report), []byte("LISTEN")), report)
			}
		})
	}
}

func TestAHolderThatSleepsOrHasEndedIsNotTakenForHiddenNesting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 2})
		leaked, _ := startAcquire(t.Context(), p).result()
		defer leaked.Release()
		defer mustAcquire(t.Context(), t, p).Release()
		waiter := startAcquire(t.Context(), p)
		time.Sleep(time.Minute)
		_, err := waiter.result()
		assert.NotContains(t, err.Error(), "hidden")
		assert.Regexp(t, `(?s)\[ended\].*\[sleep\] at .*spare_test.go`, err.Error())
	})
}

// occupied returns a pool whose primary of two is held by strangers, until release is called.
func occupied(t *testing.T, s *fakeServer, o nestpool.Options) (p statementPool, release func()) {
	extras := &adapter.Extras[*fakeConn, nestpool.Conn[*fakeConn]]{Settings: adapter.Settings{HasStatements: true, WorkIsRemote: true}}
	o.Primary, o.Tracking = 2, nestpool.ByGoroutine
	adapter.Attach(&o, extras)
	p = statementPool{newPool(t, s.driver(), o), extras.Pool}
	stranger := nestpool.WithoutOwner(t.Context())
	first, second := mustAcquire(stranger, t, p.fakePool), mustAcquire(stranger, t, p.fakePool)
	release = func() { first.Release(); second.Release() }
	t.Cleanup(release)
	return p, release
}

func TestAWaiterLosesNothingToASpareThatCannotConnect(t *testing.T) {
	for name, dial := range map[string]func(context.Context) error{"refused": refuse, "slow": hang} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, down := outage(dial)
				down.Store(false)
				p, release := occupied(t, s, nestpool.Options{Spare: 1})
				down.Store(true)
				time.AfterFunc(3*time.Second, release)
				start := time.Now()
				assert.NoError(t, together(5, func() error { return p.statement(t.Context()) }))
				assert.Equal(t, 3*time.Second, time.Since(start))
				assert.LessOrEqual(t, s.counts().dials, 2+3, "spares rest for a second")
			})
		})
	}
}

func TestASpareThatServesStatementsDoesNotHideALeak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p, _ := occupied(t, new(fakeServer), nestpool.Options{Spare: 1, Logger: log.logger()})
		startAcquire(t.Context(), p.fakePool)
		for range 60 {
			require.NoError(t, p.statement(t.Context()))
			pass(100 * time.Millisecond)
		}
		assert.Len(t, log.with("stalled"), 1)
	})
}

// onMovableRows borrows the first spare for rows that move whenever the pool asks.
func onMovableRows(t *testing.T, p statementPool) (closeRows func()) {
	c, err := p.adapted.Borrow(t.Context(), adapter.Statement)
	require.NoError(t, err)
	closed := make(chan func(), 1)
	p.adapted.OfferRows(c, func() time.Duration {
		closed <- p.adapted.RowsMoved(c)
		c.Release()
		return nestpool.Forever
	})
	return func() { (<-closed)() }
}

func TestMovedRowsFreeTheSpareThoughTheirReaderHoldsMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p, _ := occupied(t, new(fakeServer), nestpool.Options{Spare: 1, Reserved: []int{1}, Logger: log.logger()})
		closeRows := onMovableRows(t, p)
		nested := mustAcquire(t.Context(), t, p.fakePool)
		defer nested.Release()

		start := time.Now()
		assert.NoError(t, p.statement(nestpool.WithoutOwner(t.Context())))
		assert.Equal(t, time.Second, time.Since(start), "rows move only in a stall")

		// The owner now holds one connection, so it must be able to take a second.
		closeRows()
		assert.NoError(t, nest(t.Context(), p.fakePool, 1))
		assert.Empty(t, log.with("too deep"))
	})
}

func TestANestedRequestThatWaitsBecomesAReadersWhenItsRowsMove(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := occupied(t, new(fakeServer), nestpool.Options{Spare: 1, Reserved: []int{}})
		defer onMovableRows(t, p)()
		other := make(chan error)
		go func() { other <- p.statement(nestpool.WithoutOwner(t.Context())) }()
		assert.NoError(t, nest(t.Context(), p.fakePool, 1))
		assert.NoError(t, <-other)
	})
}

// Each parent needs its children to finish. Were the permits that come back to go to fresh
// parents, all children would have to pass through the spares.
func TestHoldersChildrenGoFirstForPrimaryPermits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const parents, child = 60, 50 * time.Millisecond
		p := newStatementPool(t, nestpool.Options{Primary: 10, Spare: 2})
		start := time.Now()
		require.NoError(t, together(parents, func() error {
			return holding(t.Context(), p.fakePool, func() error {
				return together(4, func() error {
					c, err := p.adapted.Borrow(t.Context(), adapter.Statement)
					time.Sleep(child)
					c.Release()
					return err
				})
			})
		}))
		onSparesAlone := parents * 4 * child / 2
		assert.Less(t, time.Since(start), onSparesAlone*2/3)
	})
}
