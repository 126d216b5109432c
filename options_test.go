package nestpool_test

import (
	"math"
	"runtime"
	"slices"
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
