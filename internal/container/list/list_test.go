package list

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

func listOf(n int) (*List[int], []Link[int]) {
	l, links := new(List[int]), make([]Link[int], n+1)
	for i := 1; i <= n; i++ {
		l.PushBack(&links[i], i)
	}
	return l, links
}

func TestItemsStayWhereTheyArePut(t *testing.T) {
	l, links := listOf(3)
	l.InsertAfter(nil, new(Link[int]), 4)
	l.InsertAfter(&links[1], new(Link[int]), 5)
	l.Keep(&links[1], 1, true)
	l.Keep(&links[2], 2, false)
	l.Keep(new(Link[int]), 6, true)
	assert.Equal(t, []int{4, 1, 5, 3, 6}, slices.Collect(l.All()))
	assert.Equal(t, []int{5, 4, 6, 5}, []int{l.Len(), l.First(), l.Last(), links[3].Prev()})
	assert.False(t, links[2].IsListed())
}

func TestALoopMayRemoveItsCurrentItemEvenTwice(t *testing.T) {
	l, links := listOf(3)
	for i := range l.All() {
		links[i].Remove()
		links[i].Remove()
	}
	assert.Zero(t, *l)
	assert.Equal(t, make([]Link[int], 4), links)
	assert.Zero(t, l.First()+l.Last())
}

func TestFindLooksNoFurtherThanItsLimit(t *testing.T) {
	l, _ := listOf(4)
	isLarge := func(i int) bool { return i >= 3 }
	assert.Zero(t, l.Find(2, isLarge))
	assert.Equal(t, 3, l.Find(3, isLarge))
}

func TestABurstLeavesABoundedNumberOfFreeList(t *testing.T) {
	var s FreeList[int]
	used, reused := 1, 0
	for range 3 * maxFree {
		s.Put(&used)
	}
	for range 3 * maxFree {
		reused += *s.Get()
	}
	assert.Equal(t, maxFree, reused)
	assert.Zero(t, testing.AllocsPerRun(100, func() { s.Put(s.Get()) }))
}
