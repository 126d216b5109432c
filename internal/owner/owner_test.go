package owner

import (
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func token(parent *Token, joint bool, maker Thread) *Token {
	t := new(Token)
	t.Init(parent, joint)
	t.maker = maker
	return t
}

// lineage has owners be goroutines if there is an asker.
func lineage(t *Token, asker Thread) *Lineage {
	l := new(Lineage)
	l.Add(t, asker, asker != Thread{})
	return l
}

func acquire(d *Directory, l *Lineage) *Owner {
	level := int32(d.Level(l))
	return d.Push(l, Permit{level, level}, true)
}

// release returns the permit that becomes free.
func release(d *Directory, o *Owner) (p Permit) {
	for o != nil {
		p, o = d.Pop(o)
	}
	return p
}

func levels(o *Owner) (held []int32) {
	for p := range o.Stack() {
		held = append(held, p.Level)
	}
	return held
}

var nobody, one, two = Thread{}, Thread{Goroutine: 1}, Thread{Goroutine: 2}

func TestALineageNamesTheHolderFirstAndThenItsAncestors(t *testing.T) {
	parent := token(nil, false, Thread{Goroutine: 1, Job: 9})
	child, joint := token(parent, false, parent.maker), token(nil, true, one)
	assert.Zero(t, lineage(nil, nobody).Holder())
	assert.Equal(t, []ID{child.id, parent.id}, lineage(child, nobody).IDs())
	assert.Equal(t, []ID{2, 9, 1}, lineage(child, two).IDs())
	assert.Equal(t, []ID{joint.id, 1, 2}, lineage(joint, two).IDs())
	assert.True(t, lineage(child, parent.maker).IsAlone())
	assert.False(t, lineage(child, two).IsAlone())
	assert.Same(t, child, child.Holder())
	assert.Same(t, joint, token(joint, false, one).Holder())
	assert.Positive(t, Current().Goroutine)
}

func TestCopiesOfALineageTakeGuestsApart(t *testing.T) {
	for depth, tip := 1, token(nil, false, one); depth < 20; depth, tip = depth+1, token(tip, false, one) {
		own := lineage(tip, nobody)
		require.Len(t, own.IDs(), depth)
		a, b := *own, *own
		a.Add(nil, one, true)
		b.Add(nil, two, true)
		assert.Equal(t, append(slices.Clone(own.IDs()), 1), a.IDs())
		assert.True(t, b.HasGuest() && !own.HasGuest())
	}
}

func TestAFatalErrorReachesAncestorsOnly(t *testing.T) {
	root, err := token(nil, false, one), errors.New("broken")
	leaf := token(token(root, false, one), false, one)
	leaf.NoteFatal(err)
	assert.Equal(t, err, root.Fatal())
	assert.NoError(t, leaf.Fatal())
}

func TestPermitsStackUpAndAnOwnerWithNoneIsForgotten(t *testing.T) {
	var d Directory
	l := lineage(nil, one)
	for range 4 {
		acquire(&d, l)
	}
	o := d.Find(1)
	d.Drop(o, 1)
	for _, level := range []int32{3, 2, 0} {
		assert.EqualValues(t, level+1, d.Level(l))
		assert.Equal(t, Permit{level, level}, release(&d, o))
	}
	assert.Zero(t, d.Len())
	assert.Zero(t, d.Find(1).ID())
}

func TestAChildCountsItsParentsPermitsAndNotTheReverse(t *testing.T) {
	var d Directory
	root := token(nil, false, one)
	parent, child := lineage(root, nobody), lineage(token(root, false, one), nobody)
	p, c := acquire(&d, parent), acquire(&d, child)
	assert.Equal(t, []int{1, 2}, []int{d.Level(parent), d.Level(child)})
	assert.Equal(t, 1, d.Level(lineage(token(root, false, one), nobody)), "a sibling")

	p.Attach(&Loan{Item: "parent's"})
	c.Attach(&Loan{Item: "child's"})
	child.Add(root, nobody, false)
	assert.Equal(t, []any{"child's", "parent's"}, slices.Collect(d.Loans(child)))
	assert.Zero(t, release(&d, p).Level, "the parent need not wait for its child")
}

func TestAHolderGetsItsGuestsLowestPermit(t *testing.T) {
	for mayTrade, want := range map[bool][][]int32{true: {{0}, {1, 2}}, false: {{2}, {0, 1}}} {
		var d Directory
		unit := token(nil, false, one)
		user := token(unit, false, one)
		acquire(&d, lineage(user, nobody))
		guest := acquire(&d, lineage(user, nobody))
		l := lineage(unit, nobody)
		l.Add(user, nobody, false)
		holder := d.Push(l, Permit{2, 2}, mayTrade)
		assert.Equal(t, want, [][]int32{levels(holder), levels(guest)})
	}
}

func TestOwnersThatAreEachOthersAncestorsDoNotClimb(t *testing.T) {
	joint := token(nil, true, one)
	for name, pair := range map[string][2]*Lineage{
		"goroutines":    {lineage(token(nil, false, two), one), lineage(token(nil, false, one), two)},
		"a joint token": {lineage(joint, one), lineage(token(joint, false, one), one)},
	} {
		var d Directory
		held := acquire(&d, pair[1])
		for turn := range 100 { // hand over hand
			require.LessOrEqual(t, d.Level(pair[turn%2]), 2, name)
			next := acquire(&d, pair[turn%2])
			release(&d, held)
			held = next
		}
		release(&d, held)
		assert.Zero(t, d.Len(), name)
	}
}

func TestOnlyASeatedOwnerOfOnePrimaryPermitIsSole(t *testing.T) {
	var d Directory
	seated, crowdedOut, onSpare := d.PushFirst(1, 0, 0), d.PushFirst(1+ID(len(d.seats)), 0, 0), d.PushFirst(2, 0, 3)
	assert.Equal(t, []bool{true, false, false}, []bool{d.IsSole(seated), d.IsSole(crowdedOut), d.IsSole(onSpare)})
	d.PopSole(seated)
	assert.Nil(t, d.Find(1))
	assert.Equal(t, 2, d.Len())
}
