package nestpool

import (
	"math"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestBadOptionsNameTheirField(t *testing.T) {
	for name, tc := range map[string]struct {
		options Options
		field   string
	}{
		"negative primary":    {Options{Primary: -1}, "Primary"},
		"negative partition":  {Options{Reserved: []int{-1}}, "Reserved[0]"},
		"empty partition":     {Options{Reserved: []int{1, 0}}, "Reserved[1]"},
		"too many partitions": {Options{Reserved: slices.Repeat([]int{1}, 16)}, "Reserved"},
		"cap overflows":       {Options{Reserved: []int{1, math.MaxInt}}, "Reserved[1]"},
		"negative min":        {Options{Min: -1}, "Min"},
		"min above the cap":   {Options{Primary: 2, Min: 5}, "Min"},
		"negative max dials":  {Options{MaxDials: -1}, "MaxDials"},
		"unknown tracking":    {Options{Tracking: 3}, "Tracking"},
		"negative tracking":   {Options{Tracking: -1}, "Tracking"},
		"jitter as long":      {Options{AgeTimeout: time.Minute, AgeJitter: time.Minute}, "AgeJitter"},
	} {
		t.Run(name, func(t *testing.T) {
			p, err := New(new(fakeServer).driver(), tc.options)
			assert.Nil(t, p)
			assert.ErrorContains(t, err, "Options."+tc.field+" ")
		})
	}
}

func TestConnectIsTheOnlyRequiredHook(t *testing.T) {
	_, err := New(Driver[int]{}, Options{})
	require.ErrorContains(t, err, "Driver.Connect")

	p := newPool(t, Driver[*fakeConn]{Connect: new(fakeServer).connect}, Options{Primary: 1, Reserved: []int{}})
	mustAcquire(t.Context(), t, p).Discard()
	c := mustAcquire(t.Context(), t, p)
	defer c.Release()
	assert.Equal(t, 2, c.Value().id)
}

func TestSizesGiveTheCap(t *testing.T) {
	for name, tc := range map[string]struct {
		options         Options
		cap, partitions int
	}{
		"defaults":        {Options{}, max(4, runtime.GOMAXPROCS(0)) + 2, 3},
		"no reserve":      {Options{Primary: 3, Reserved: []int{}}, 3, 1},
		"min at the cap":  {Options{Primary: 2, Min: 4}, 4, 3},
		"most partitions": {Options{Primary: 1, Reserved: slices.Repeat([]int{2}, 15)}, 31, 16},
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
	p := plainPool(t, Options{Primary: 1, Reserved: reserved})
	reserved[0] = 9
	assert.Equal(t, 2, p.Stats().Cap)
}

func TestBadLifeCycleOptionsNameTheirField(t *testing.T) {
	for field, o := range map[string]Options{
		"Options.MinIdle":    {Primary: 1, MinIdle: 4},
		"Options.MaxUses":    {MaxUses: -1},
		"Options.MaxWaiting": {MaxWaiting: -1},
		"Options.Purge is 9": {Purge: 9},
		"Options.Purge is PurgeCheckAll, which needs Driver.Ping": {Purge: PurgeCheckAll},
		"Options.KeepAlive needs Driver.Ping":                     {KeepAlive: time.Minute},
	} {
		_, err := New(Driver[*fakeConn]{Connect: new(fakeServer).connect}, o)
		assert.ErrorContains(t, err, field)
	}
}
