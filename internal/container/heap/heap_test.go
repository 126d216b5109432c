package heap

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheLeastKeyIsFirstAfterAnyMovesAndRemovals(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var h Heap[int]
	var nodes [41]Node[int]
	keys := map[int]int64{}
	for step := range 10_000 {
		item := 1 + random.IntN(40)
		if random.IntN(4) == 0 && len(keys) > 0 {
			item = h.First()
		}
		if isDraining := step%500 > 400; isDraining || random.IntN(4) == 0 {
			h.Remove(&nodes[item])
			delete(keys, item)
		} else {
			keys[item] = random.Int64N(100) - 50
			h.Set(&nodes[item], item, keys[item])
		}

		_, isListed := keys[item]
		require.Equal(t, isListed, nodes[item].IsListed())
		require.Equal(t, len(keys), h.Len())
		require.Equal(t, slices.Sorted(maps.Keys(keys)), slices.Sorted(h.All()))
		if len(keys) == 0 {
			require.Zero(t, h.First())
		} else {
			require.Equal(t, slices.Min(slices.Collect(maps.Values(keys))), nodes[h.First()].Key())
		}
	}
}
