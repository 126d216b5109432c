package index

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestExactlyWhatIsFiledIsFoundAsTheIndexGrowsAndShrinks(t *testing.T) {
	const items = 600
	random := rand.New(rand.NewPCG(1, 0))
	var x Index[int]
	var entries [items + 1]Entry[int]
	idOf := func(item int) int64 { return int64(item/2 - items/4) } // shared in pairs
	filed := map[int]bool{}
	for step := range 24 * items {
		item := 1 + random.IntN(items)
		if isFilling := step/items%8 < 2; !isFilling || random.IntN(4) == 0 {
			x.Remove(&entries[item])
			delete(filed, item)
		} else if !filed[item] {
			x.Add(&entries[item], item, idOf(item))
			filed[item] = true
		}

		item = 1 + random.IntN(items)
		got := x.Get(idOf(item))
		require.Equal(t, filed[item] || filed[item^1], got != 0)
		require.True(t, got == 0 || filed[got] && idOf(got) == idOf(item))
		require.Equal(t, filed[item], x.Find(idOf(item), items, func(i int) bool { return i == item }) == item)
		require.Equal(t, len(filed), x.Len())
		require.LessOrEqual(t, x.Len(), len(x.buckets))
		require.LessOrEqual(t, len(x.buckets), 16*max(x.Len(), minBuckets))
	}
}

func TestFindGivesUpAtItsLimit(t *testing.T) {
	var x Index[int]
	for item := range 10 {
		x.Add(new(Entry[int]), item+1, 7)
	}
	asked := 0
	assert.Zero(t, x.Find(7, 3, func(int) bool { asked++; return false }))
	assert.Equal(t, 3, asked)
}
