package nestpool_test

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestBadOptionsNameTheirField(t *testing.T) {
	for name, tc := range map[string]struct {
		options nestpool.Options
		field   string
	}{
		"negative primary":    {nestpool.Options{Primary: -1}, "Primary"},
		"negative partition":  {nestpool.Options{Reserved: []int{-1}}, "Reserved[0]"},
		"empty partition":     {nestpool.Options{Reserved: []int{1, 0}}, "Reserved[1]"},
		"too many partitions": {nestpool.Options{Reserved: slices.Repeat([]int{1}, 16)}, "Reserved"},
		"cap overflows":       {nestpool.Options{Reserved: []int{1, math.MaxInt}}, "Reserved[1]"},
		"negative min":        {nestpool.Options{Min: -1}, "Min"},
		"min above the cap":   {nestpool.Options{Primary: 2, Min: 5}, "Min"},
		"negative max dials":  {nestpool.Options{MaxDials: -1}, "MaxDials"},
		"unknown tracking":    {nestpool.Options{Tracking: 3}, "Tracking"},
		"negative tracking":   {nestpool.Options{Tracking: -1}, "Tracking"},
		"jitter as long":      {nestpool.Options{AgeTimeout: time.Minute, AgeJitter: time.Minute}, "AgeJitter"},
	} {
		t.Run(name, func(t *testing.T) {
			p, err := nestpool.New(new(fakeServer).driver(), tc.options)
			assert.Nil(t, p)
			assert.ErrorContains(t, err, "Options."+tc.field+" ")
		})
	}
}

func TestConnectIsTheOnlyRequiredHook(t *testing.T) {
	_, err := nestpool.New(nestpool.Driver[int]{}, nestpool.Options{})
	require.ErrorContains(t, err, "Driver.Connect")

	p := newPool(t, nestpool.Driver[*fakeConn]{Connect: new(fakeServer).connect}, nestpool.Options{Primary: 1, Reserved: []int{}})
	mustAcquire(t.Context(), t, p).Discard()
	c := mustAcquire(t.Context(), t, p)
	defer c.Release()
	assert.Equal(t, 2, c.Value().id)
}

func TestSizesGiveTheCap(t *testing.T) {
	for name, tc := range map[string]struct {
		options         nestpool.Options
		cap, partitions int
	}{
		"defaults":        {nestpool.Options{}, max(4, runtime.GOMAXPROCS(0)) + 2, 3},
		"no reserve":      {nestpool.Options{Primary: 3, Reserved: []int{}}, 3, 1},
		"min at the cap":  {nestpool.Options{Primary: 2, Min: 4}, 4, 3},
		"most partitions": {nestpool.Options{Primary: 1, Reserved: slices.Repeat([]int{2}, 15)}, 31, 16},
	} {
		t.Run(name, func(t *testing.T) {
			s := plainPool(t, tc.options).Stats()
			assert.Equal(t, tc.cap, s.Cap)
			assert.Len(t, s.Partitions, tc.partitions)
		})
	}
}

func TestChangingReservedAfterNewHasNoEffect(t *testing.T) {
	reserved := []int{1}
	p := plainPool(t, nestpool.Options{Primary: 1, Reserved: reserved})
	reserved[0] = 9
	assert.Equal(t, 2, p.Stats().Cap)
}

func TestBadLifeCycleOptionsNameTheirField(t *testing.T) {
	for field, o := range map[string]nestpool.Options{
		"Options.MinIdle":    {Primary: 1, MinIdle: 4},
		"Options.MaxUses":    {MaxUses: -1},
		"Options.MaxWaiting": {MaxWaiting: -1},
		"Options.Purge is 9": {Purge: 9},
		"Options.Purge is PurgeCheckAll, which needs Driver.Ping": {Purge: nestpool.PurgeCheckAll},
		"Options.KeepAlive needs Driver.Ping":                     {KeepAlive: time.Minute},
	} {
		_, err := nestpool.New(nestpool.Driver[*fakeConn]{Connect: new(fakeServer).connect}, o)
		assert.ErrorContains(t, err, field)
	}
}

func TestBadClassAndSharingOptionsNameTheirField(t *testing.T) {
	for field, o := range map[string]nestpool.Options{
		"ClassDefaults.Max": {ClassDefaults: nestpool.ClassOptions{Max: -1}},
		`Classes["a"].Min`:  {ClassDefaults: nestpool.ClassOptions{Max: 1}, Classes: map[string]nestpool.ClassOptions{"a": {Min: 2}}},
		"Options.Sharing":   {Sharing: 3},
		"ForceSharing":      {ForceSharing: -1},
	} {
		_, err := nestpool.New(new(fakeServer).driver(), o)
		assert.ErrorContains(t, err, field)
	}
}

func TestAShrunkPoolDrainsAndKeepsTheGuarantee(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		p := newPool(t, s.driver(), nestpool.Options{Primary: 10, Reserved: []int{3, 2}, Strict: true})
		time.AfterFunc(10*time.Microsecond, func() {
			assert.NoError(t, p.Resize(1, []int{1, 1}))
			assert.Greater(t, p.Stats().InUse, 10)
		})
		require.NoError(t, together(200, func() error { return nest(nestpool.WithOwner(t.Context()), p, 3) }))
		synctest.Wait()
		assert.Equal(t, 3, p.Stats().Cap)
		assert.Equal(t, 3, s.counts().live)
	})
}

func TestGrowingServesWaitersAndAddsDepth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		ctx := nestpool.WithOwner(t.Context())
		defer mustAcquire(ctx, t, p).Release()
		first, nested := startAcquire(t.Context(), p), startAcquire(ctx, p)
		require.NoError(t, p.Resize(1, []int{1}))
		require.True(t, nested.finished())
		require.False(t, first.finished())
		defer nested.conn.Release()
		require.NoError(t, p.Resize(2, []int{1}))
		require.True(t, first.finished())
		first.conn.Release()
		assert.ErrorContains(t, p.Resize(1, []int{0}), "Reserved[0]")
		assert.Equal(t, 3, p.Stats().Cap)
	})
}

func TestTimeoutsCanBeChangedForOpenConnections(t *testing.T) {
	for reason, set := range map[nestpool.Reason]func(*fakePool, time.Duration){
		nestpool.ReasonAged:   (*fakePool).SetAgeTimeout,
		nestpool.ReasonUnused: (*fakePool).SetUnusedTimeout,
	} {
		synctest.Test(t, func(t *testing.T) {
			p := plainPool(t, nestpool.Options{AgeTimeout: nestpool.Never, UnusedTimeout: nestpool.Never})
			fill(t.Context(), t, p, 2)
			pass(time.Hour)
			set(p, time.Minute)
			pass(time.Second)
			assert.Equal(t, map[nestpool.Reason]int64{reason: 2}, p.Stats().Closes)
		})
	}
}

func TestNoMixOfSettingsKeepsAnIdlePoolDialling(t *testing.T) {
	settings := []string{"MaxIdle", "none idle", "class Min", "AgeTimeout", "UnusedTimeout", "KeepAlive"}
	for mix := range 1 << len(settings) {
		var chosen []string
		for i, setting := range settings {
			if mix>>i&1 == 1 {
				chosen = append(chosen, setting)
			}
		}
		t.Run(strings.Join(chosen, ","), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				has := func(setting string) int { return one(slices.Contains(chosen, setting)) }
				tiny := func(setting string) time.Duration { return time.Duration(has(setting)) * time.Millisecond }
				s := fakeServer{onConnect: slowDial(10 * time.Millisecond), onPing: failWith(errRefused)}
				p := newPool(t, s.driver(), nestpool.Options{
					MinIdle: 2, ClassDefaults: nestpool.ClassOptions{Min: has("class Min")},
					AgeTimeout: tiny("AgeTimeout"), UnusedTimeout: tiny("UnusedTimeout"), KeepAlive: tiny("KeepAlive"),
				})
				p.SetMaxIdle(2*has("MaxIdle") - has("none idle"))
				assert.NoError(t, nest(nestpool.WithClass(t.Context(), "tenant"), p, 1))
				pass(2 * time.Second)
				before := s.counts().dials
				pass(3 * time.Second)
				assert.LessOrEqual(t, s.counts().dials-before, 3*8, "dials in three idle seconds")
			})
		})
	}
}

func TestResizeRefusesACapBelowAMinimum(t *testing.T) {
	for name, o := range map[string]nestpool.Options{
		"Min":           {Min: 5},
		"MinIdle":       {MinIdle: 5},
		"ClassDefaults": {ClassDefaults: nestpool.ClassOptions{Min: 5}},
		"Classes":       {Classes: map[string]nestpool.ClassOptions{"a": {Min: 5}}},
	} {
		t.Run(name, func(t *testing.T) {
			o.Primary = 8
			p := plainPool(t, o)
			assert.ErrorContains(t, p.Resize(2, nil), name)
			assert.Equal(t, 10, p.Stats().Cap)
			assert.NoError(t, p.Resize(3, nil))
		})
	}
}

// A partition that is added may need one connection more, or those who wait for it could not finish.
func TestAResizeStaysWithinTheLargerCap(t *testing.T) {
	for _, tc := range []struct {
		from, to []int
		most     int
	}{
		{[]int{8, 1, 1}, []int{2, 7, 1}, 10},
		{[]int{8, 1, 1}, []int{1, 1, 8}, 10},
		{[]int{2, 7, 1}, []int{8, 1, 1}, 10},
		{[]int{6, 1}, []int{2, 7}, 9},
		{[]int{2, 6, 1}, []int{7, 1}, 9},
		{[]int{6, 1}, []int{1, 3, 3}, 7 + 1},
		{[]int{8}, []int{2, 3, 3}, 8 + 2},
	} {
		t.Run(fmt.Sprint(tc.from, " to ", tc.to), func(t *testing.T) {
			for _, at := range []time.Duration{500 * time.Microsecond, 1500 * time.Microsecond, 4500 * time.Microsecond} {
				synctest.Test(t, func(t *testing.T) {
					var s fakeServer
					p := newPool(t, s.driver(), nestpool.Options{Primary: tc.from[0], Reserved: tc.from[1:]})
					var work func(ctx context.Context, depth int) error
					work = func(ctx context.Context, depth int) error {
						if depth == 0 {
							return nil
						}
						return holding(ctx, p, func() error { time.Sleep(time.Millisecond); return work(ctx, depth-1) })
					}
					time.AfterFunc(at, func() { assert.NoError(t, p.Resize(tc.to[0], tc.to[1:])) })
					assert.NoError(t, together(30, func() error { return work(nestpool.WithOwner(t.Context()), len(tc.to)) }))
					assert.LessOrEqual(t, s.counts().peak, tc.most, "resized after %v", at)
				})
			}
		})
	}
}

const (
	mostOpenedAhead = 1 << 17
	longestName     = 1 << 20
)

// assertBrief does not print err, which may be huge.
func assertBrief(t *testing.T, err error, what string) {
	t.Helper()
	if assert.Error(t, err, what) {
		assert.Less(t, len(err.Error()), 2500, what)
	}
}

func TestOpeningAbsurdlyManyAheadIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(time.Hour)}
		p, err := nestpool.New(s.driver(), nestpool.Options{Primary: 1 << 30, MinIdle: mostOpenedAhead + 1})
		if !assert.ErrorContains(t, err, "Options.MinIdle") {
			require.NoError(t, p.Close(t.Context()))
		}
		p = newPool(t, s.driver(), nestpool.Options{Primary: 1 << 30})
		for _, n := range []int{mostOpenedAhead + 1, math.MaxInt} {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			assertBrief(t, p.Warm(ctx, n), "Warm")
			cancel()
		}
		assert.Zero(t, s.counts().dials)
	})
}

func TestAnAbsurdNameIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s fakeServer
		name := strings.Repeat("x", longestName+1)
		_, err := nestpool.New(s.driver(), nestpool.Options{Name: name})
		assertBrief(t, err, "Options.Name")
		p := newPool(t, s.driver(), nestpool.Options{})
		assertBrief(t, nest(nestpool.WithClass(t.Context(), name), p, 1), "class")
		assertBrief(t, nest(nestpool.WithTag(t.Context(), name), p, 1), "tag")
		assertBrief(t, p.Warm(nestpool.WithClass(t.Context(), name), 1), "class to warm")
		assert.Zero(t, s.counts().dials)
	})
}

func TestALongNameIsClippedInErrors(t *testing.T) {
	for _, letter := range []string{"x", "\x00"} { // the second grows when it is quoted
		synctest.Test(t, func(t *testing.T) {
			name := strings.Repeat(letter, longestName)
			s, down := outage(refuse)
			_, err := nestpool.New(s.driver(), nestpool.Options{Classes: map[string]nestpool.ClassOptions{name: {Max: -1}}})
			assertBrief(t, err, "bad option")

			p := newPool(t, s.driver(), nestpool.Options{Name: name, Primary: 1, Reserved: []int{}, Strict: true})
			ctx := nestpool.WithTag(nestpool.WithClass(nestpool.WithOwner(t.Context()), name), name)
			assertBrief(t, nest(ctx, p, 1), "failed dial")
			assertBrief(t, p.Warm(ctx, 1), "failed Warm")
			down.Store(false)
			defer mustAcquire(ctx, t, p).Release()
			assertBrief(t, nest(ctx, p, 1), "too deep")
			assertBrief(t, nest(nestpool.WithoutOwner(ctx), p, 1), "timeout")
			ended, cancel := context.WithCancel(t.Context())
			cancel()
			assertBrief(t, p.Close(ended), "Close")
		})
	}
}
