package nestpool_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestChildCountsAncestorsOnly(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 9})
	parent, held := ownerHolding(t, p, 1)
	child, sibling := nestpool.WithOwner(parent), nestpool.WithOwner(parent)
	defer mustAcquire(child, t, p).Release()

	assert.Equal(t, 1, levelSeen(parent, t, p))
	assert.Equal(t, 1, levelSeen(sibling, t, p))
	assert.Equal(t, 2, levelSeen(nestpool.WithOwner(nestpool.WithOwner(child)), t, p))
	held[0].Release()
	assert.Equal(t, 0, levelSeen(sibling, t, p))
	assert.Equal(t, 2, levelSeen(child, t, p), "what the child holds keeps its level")
}

func TestByContextIgnoresTheGoroutine(t *testing.T) {
	p := plainPool(t, nestpool.Options{})
	ctx, _ := ownerHolding(t, p, 1)
	assert.Equal(t, 0, levelSeen(t.Context(), t, p))
	assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p))
}

func TestByGoroutineTokenStandsForItsMaker(t *testing.T) {
	p := plainPool(t, nestpool.Options{Tracking: nestpool.ByGoroutine})
	defer mustAcquire(t.Context(), t, p).Release()
	ctx := nestpool.WithOwner(t.Context())
	assert.Equal(t, 1, levelSeen(t.Context(), t, p))
	assert.Equal(t, 0, levelSeenElsewhere(t.Context(), t, p))

	child := onOtherGoroutine(func() nestpool.Conn[*fakeConn] { c, _ := p.Acquire(ctx); return c })
	defer child.Release()
	require.NotNil(t, child.Value())
	assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p), "siblings do not count each other")
	assert.Equal(t, 1, levelSeen(ctx, t, p), "a parent does not count its children")
}

func TestJointTokenCountsEveryGoroutinesHolds(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Tracking: tracking})
			ctx := nestpool.WithJointOwner(t.Context())
			c := onOtherGoroutine(func() nestpool.Conn[*fakeConn] { c, _ := p.Acquire(ctx); return c })
			assert.Equal(t, 1, levelSeen(ctx, t, p))
			assert.Equal(t, 1, levelSeenElsewhere(nestpool.WithOwner(ctx), t, p))
			assert.Equal(t, 0, levelSeen(nestpool.WithJointOwner(t.Context()), t, p))
			c.Release()
			assert.NoError(t, p.Do(ctx, func(context.Context, *fakeConn) error {
				assert.Equal(t, 1, levelSeenElsewhere(ctx, t, p))
				return nil
			}))
			assert.Equal(t, 0, levelSeen(ctx, t, p))
		})
	}
}

func TestCopyOwnerTakesTheOwnerAndNothingElse(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Tracking: tracking})
			owned, _ := ownerHolding(t, p, 1)
			src, cancel := context.WithCancel(nestpool.WithClass(owned, "from"))
			cancel()
			dst := nestpool.CopyOwner(nestpool.WithClass(nestpool.WithoutOwner(t.Context()), "to"), src)
			assert.Equal(t, "to", nestpool.ClassOf(dst))
			assert.Equal(t, 1, levelSeenElsewhere(dst, t, p))
			assert.Equal(t, 0, levelSeenElsewhere(nestpool.CopyOwner(owned, t.Context()), t, p))
			assert.Equal(t, 0, levelSeen(nestpool.CopyOwner(owned, nestpool.WithoutOwner(owned)), t, p))
		})
	}
}

func TestWithoutOwnerCountsAgainstNobody(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Tracking: tracking})
			ctx, _ := ownerHolding(t, p, 1)
			free := nestpool.WithoutOwner(ctx)
			defer mustAcquire(free, t, p).Release()
			assert.Equal(t, 0, levelSeen(free, t, p))
			assert.Equal(t, 1, levelSeen(ctx, t, p))
		})
	}
}

func TestOneTokenHasACountInEachPool(t *testing.T) {
	pools := make([]*fakePool, 16)
	for i := range pools {
		pools[i] = plainPool(t, nestpool.Options{})
	}
	for range 50 {
		ctx := nestpool.WithOwner(t.Context())
		var wg sync.WaitGroup
		for _, p := range pools {
			wg.Go(func() {
				assert.Equal(t, 0, levelSeen(ctx, t, p))
				c, err := p.Acquire(ctx)
				assert.NoError(t, err)
				defer c.Release()
				assert.Equal(t, 1, levelSeen(ctx, t, p))
			})
		}
		wg.Wait()
	}
}

func TestNothingIsKeptForIdleGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, Tracking: nestpool.ByGoroutine})
		held := mustAcquire(nestpool.WithoutOwner(t.Context()), t, p)
		ctx := nestpool.WithOwner(t.Context())
		leaving, cancel := context.WithCancel(ctx)
		var served grantLog
		for range 300 {
			served.join(ctx, t, p, "")
			startAcquire(leaving, p)
		}
		_, err := p.TryAcquire(ctx)
		assert.ErrorIs(t, err, nestpool.ErrNoneFree)
		cancel()
		held.Release()
		assert.Len(t, served.order(), 300)
		assert.Equal(t, 0, levelSeenElsewhere(ctx, t, p))

		assert.Zero(t, nestpool.KnownOwners(p))
	})
}

func TestAUnitSharesOneConnectionUntilItAndItsHandlesEnd(t *testing.T) {
	p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{}, Strict: true})
	ctx, unit := p.BeginUnit(t.Context(), 0)
	assert.Same(t, unit, p.UnitOf(ctx))
	assert.Zero(t, p.Stats().Dials)

	a, b := mustAcquire(ctx, t, p), mustAcquire(ctx, t, p)
	assert.Same(t, a.Value(), b.Value())
	a.Release()
	a.Discard()
	assert.Nil(t, a.Value())
	_, hijacked := b.Hijack()
	assert.False(t, hijacked)
	b.Release()
	assert.Equal(t, 1, p.Stats().InUse)

	last := mustAcquire(ctx, t, p)
	unit.End()
	assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrCannotShare)
	assert.Equal(t, 1, p.Stats().InUse)
	last.Release()
	assert.Equal(t, 1, p.Stats().Idle)
	assert.Equal(t, []int64{1, 2}, []int64{p.Stats().Acquires, p.Stats().Shares})
}

func TestOverrideBeatsRequestBeatsDefault(t *testing.T) {
	const shares, own, refused = "shares", "own", "refused"
	for _, tc := range []struct {
		byDefault, request, force nestpool.Sharing
		want                      string
	}{
		{0, 0, 0, shares},
		{0, nestpool.Unshareable, 0, own},
		{nestpool.Unshareable, 0, 0, own},
		{nestpool.Unshareable, nestpool.Shareable, 0, shares},
		{nestpool.Unshareable, nestpool.Unshareable, nestpool.Shareable, shares},
		{0, nestpool.Unshareable, nestpool.Unshareable, own},
		{0, nestpool.Shareable, nestpool.Unshareable, refused},
		{nestpool.Unshareable, 0, nestpool.Unshareable, refused},
	} {
		p := plainPool(t, nestpool.Options{Sharing: tc.byDefault, ForceSharing: tc.force})
		ctx, unit := p.BeginUnit(t.Context(), 0)
		got := refused
		if err := nest(nestpool.WithSharing(ctx, tc.request), p, 2); err == nil {
			got = map[int64]string{1: shares, 2: own}[p.Stats().Acquires]
		} else {
			assert.ErrorIs(t, err, nestpool.ErrCannotShare)
		}
		assert.Equal(t, tc.want, got, "%+v", tc)
		assert.NoError(t, nest(nestpool.Suspend(ctx), p, 1))
		unit.End()
	}
}

func TestARequestThatCannotShareGetsAnError(t *testing.T) {
	p := plainPool(t, nestpool.Options{})
	ctx, unit := p.BeginUnit(t.Context(), 0)
	defer unit.End()
	c := mustAcquire(ctx, t, p)
	for _, other := range []context.Context{nestpool.WithClass(ctx, "a"), nestpool.WithTag(ctx, "a"), nestpool.WithClean(ctx)} {
		assert.ErrorIs(t, nest(other, p, 1), nestpool.ErrCannotShare)
	}
	assert.ErrorIs(t, together(1, func() error { return nest(ctx, p, 1) }), nestpool.ErrBusy)
	c.Discard()
	assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrCannotShare, "no new connection takes its place unasked")
	unit.Discard()
	assert.Equal(t, 2, nextID(ctx, t, p))
}

func TestAUnitsConnectionCountsAgainstItsOwnerWhoeverTookIt(t *testing.T) {
	for _, tracking := range []nestpool.Tracking{nestpool.ByContext, nestpool.ByGoroutine} {
		synctest.Test(t, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}, Tracking: tracking, Strict: true})
			assert.NoError(t, together(20, func() error {
				ctx, unit := p.BeginUnit(t.Context(), 0)
				defer unit.End()
				require.NoError(t, together(1, func() error { return nest(ctx, p, 1) }))
				if tracking == nestpool.ByGoroutine {
					ctx = context.Background()
				}
				return nest(nestpool.Suspend(ctx), p, 1)
			}))
		})
	}
}

func TestAUnitFirstUsedByAHolderIsNested(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1, Reserved: []int{1}})
		ctx, unit := p.BeginUnit(t.Context(), 0)
		defer unit.End()
		assert.NoError(t, p.Do(nestpool.Suspend(ctx), func(inner context.Context, _ *fakeConn) error {
			return nest(nestpool.CopyOwner(ctx, inner), p, 1)
		}))
	})
}

func TestUnitsOfDifferentPoolsAreIndependent(t *testing.T) {
	a, b := plainPool(t, nestpool.Options{}), plainPool(t, nestpool.Options{})
	ctx, unitA := a.BeginUnit(t.Context(), 0)
	assert.Nil(t, b.UnitOf(ctx))
	ctx, unitB := b.BeginUnit(ctx, 0)
	assert.Same(t, unitA, a.UnitOf(ctx))
	assert.Same(t, unitB, b.UnitOf(ctx))
}

func TestAUnitThatEndsWhileItsFirstRequestWaitsKeepsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 1})
		time.AfterFunc(time.Second, mustAcquire(t.Context(), t, p).Release)
		ctx, unit := p.BeginUnit(t.Context(), 0)
		a := startAcquire(ctx, p)
		assert.ErrorIs(t, nest(ctx, p, 1), nestpool.ErrBusy)
		unit.End()
		_, err := a.result()
		assert.ErrorIs(t, err, nestpool.ErrCannotShare)
		assert.Equal(t, 1, p.Stats().Idle)
	})
}

func TestAUnitsPermitMovesDownWhenItsFirstUserLetsGo(t *testing.T) {
	for name, tracking := range bothTrackings {
		for how, end := range map[string]func(nestpool.Conn[*fakeConn]){"Release": nestpool.Conn[*fakeConn].Release, "Discard": nestpool.Conn[*fakeConn].Discard} {
			t.Run(name+"/"+how, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					p := plainPool(t, nestpool.Options{Primary: 1, Reserved: ones(1), Tracking: tracking})
					ctx, unit := p.BeginUnit(t.Context(), 0)
					var rival sync.WaitGroup
					defer rival.Wait()
					defer unit.End()
					assert.NoError(t, together(1, func() error {
						worker := nestpool.WithOwner(ctx)
						own, err := p.Acquire(nestpool.Suspend(worker))
						assert.NoError(t, errors.Join(err, nest(worker, p, 1)))
						end(own)
						assert.Equal(t, []int{1, 0}, permitsOut(p))

						// Were the primary free, the rival would take it and wait for the unit's permit.
						rival.Go(func() { assert.NoError(t, nest(nestpool.WithOwner(t.Context()), p, 2)) })
						pass(time.Millisecond)
						return nest(nestpool.Suspend(worker), p, 1)
					}))
					assert.Zero(t, p.Stats().TooDeep)
				})
			})
		}
	}
}

func TestAJointTokenAndItsChildGoHandOverHandWithOnePartition(t *testing.T) {
	type descent func(context.Context, *fakePool) context.Context
	for name, childOf := range map[string]descent{
		"child": func(ctx context.Context, _ *fakePool) context.Context { return nestpool.WithOwner(ctx) },
		"grandchild": func(ctx context.Context, _ *fakePool) context.Context {
			return nestpool.WithOwner(nestpool.WithOwner(ctx))
		},
		"beside a unit": func(ctx context.Context, p *fakePool) context.Context {
			ctx, unit := p.BeginUnit(ctx, 0)
			unit.End()
			return nestpool.Suspend(ctx)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := plainPool(t, nestpool.Options{Primary: 2, Reserved: ones(1), Tracking: nestpool.ByGoroutine, Strict: true})
				assert.NoError(t, together(4, func() (err error) {
					joint := nestpool.WithJointOwner(t.Context())
					turns := []context.Context{joint, childOf(joint, p)}
					var held nestpool.Conn[*fakeConn]
					for step := 0; step < 40 && err == nil; step++ {
						previous := held
						held, err = p.Acquire(turns[step%2])
						time.Sleep(time.Microsecond)
						previous.Release()
					}
					held.Release()
					return err
				}))
			})
		})
	}
}

func TestGoroutinesThatUseEachOthersTokensStayShallow(t *testing.T) {
	for _, tc := range []struct{ size, direction int }{{2, 1}, {3, 1}, {3, -1}} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := plainPool(t, nestpool.Options{Primary: 3, Reserved: ones(tc.size), Tracking: nestpool.ByGoroutine, Strict: true})
				tokens := make([]context.Context, tc.size)
				var made, ring sync.WaitGroup
				made.Add(tc.size)
				for i := range tc.size {
					ring.Go(func() {
						tokens[i] = nestpool.WithOwner(t.Context())
						made.Done()
						made.Wait()
						// They take turns to swap their one connection, while the others hold theirs.
						time.Sleep(time.Duration(i) * time.Millisecond)
						for range 20 {
							c, err := p.Acquire(tokens[(i+tc.size+tc.direction)%tc.size])
							if !assert.NoError(t, err) {
								return
							}
							time.Sleep(time.Duration(tc.size) * time.Millisecond)
							c.Release()
						}
					})
				}
				ring.Wait()
				assert.LessOrEqual(t, p.Stats().DeepestLevel, tc.size)
			})
		})
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // a sync.Pool lets go only at the second
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestALongLivedTokenKeepsNothingForClosedPools(t *testing.T) {
	for name, tracking := range bothTrackings {
		t.Run(name, func(t *testing.T) {
			const pools = 2000
			ctx := nestpool.WithOwner(nestpool.WithJointOwner(context.Background()))
			for range pools {
				p, err := nestpool.New(new(fakeServer).driver(), nestpool.Options{Tracking: tracking})
				require.NoError(t, err)
				mustAcquire(ctx, t, p).Release()
				require.NoError(t, p.Close(t.Context()))
			}
			withToken := liveHeap()
			runtime.KeepAlive(ctx)
			assert.Less(t, withToken-liveHeap(), int64(24*pools), "bytes that only the token kept")
		})
	}
}

func TestAWorkerThatIsTheFirstUserOfManyUnitsKeepsItsLevel(t *testing.T) {
	for name, tc := range map[string]struct{ isChild, overlap bool }{"a stranger": {}, "of open units": {overlap: true}, "a child": {isChild: true}} {
		t.Run(name, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{Primary: 9, Reserved: ones(1), Tracking: nestpool.ByGoroutine, Strict: true})
			jobs, done := make(chan context.Context), make(chan struct{})
			first := t.Context()
			if tc.isChild {
				first = nestpool.WithOwner(first)
			}
			var worker sync.WaitGroup
			worker.Go(func() {
				own, _ := p.Acquire(first)
				defer own.Release()
				for ctx := range jobs {
					assert.NoError(t, nest(ctx, p, 1))
					done <- struct{}{}
				}
			})
			for range 5 {
				var ctx context.Context
				var unit *nestpool.Unit
				begin := func() bool { ctx, unit = p.BeginUnit(t.Context(), 0); return true }
				if tc.isChild {
					begin()
				} else {
					onOtherGoroutine(begin)
				}
				jobs <- ctx
				<-done
				defer unit.End()
				if !tc.overlap {
					unit.End()
				}
			}
			close(jobs)
			worker.Wait()
		})
	}
}
