package nestpool

import (
	"math"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestBadOptionsNameTheField(t *testing.T) {
	for field, o := range map[string]Options{
		"Options.Primary is -1":    {Primary: -1},
		"Options.Reserved[1] is 0": {Reserved: []int{1, 0}},
		"Options.Reserved[0] is -": {Reserved: []int{-2}},
		"Options.Reserved[0] is 2": {Reserved: []int{math.MaxInt32}},
		"the limit is 15":          {Reserved: ones(16)},
		"Options.Min is 5":         {Primary: 2, Min: 5},
		"Options.Min is -1":        {Min: -1},
		"Options.MaxDials":         {MaxDials: -1},
		"Options.Tracking":         {Tracking: 7},
		"Options.AgeJitter":        {AgeJitter: 2 * time.Hour},
	} {
		_, err := New(new(fakeServer).driver(), o)
		assert.ErrorContains(t, err, field)
	}
	_, err := New(Driver[int]{}, Options{})
	assert.ErrorContains(t, err, "Driver.Connect")
}

func TestDefaultSizes(t *testing.T) {
	assert.Equal(t, []PartitionStats{{Size: max(4, runtime.GOMAXPROCS(0))}, {Size: 1}, {Size: 1}}, plainPool(t, Options{}).Stats().Partitions)
	assert.Equal(t, 3, plainPool(t, Options{Primary: 3, Reserved: []int{}}).Stats().Cap)
}
