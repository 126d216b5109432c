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

// ancestorsOf has owners be goroutines if there is an asker.
func ancestorsOf(t *Token, asker Thread) *Ancestors {
	l := new(Ancestors)
	l.Add(t, asker, asker != Thread{})
	return l
}

func acquire(d *Directory, l *Ancestors) *Owner {
	level := int32(d.Level(l))
	return d.Push(l, Permit{level, level}, true)
}

func levels(o *Owner) (held []int32) {
	for _, p := range o.stack {
		held = append(held, p.Level)
	}
	return held
}

var nobody, one, two = Thread{}, Thread{Goroutine: 1}, Thread{Goroutine: 2}

func TestAncestorsNameTheHolderFirstAndThenItsAncestors(t *testing.T) {
	parent := token(nil, false, Thread{Goroutine: 1, Job: 9})
	child, joint := token(parent, false, parent.maker), token(nil, true, one)
	assert.Zero(t, ancestorsOf(nil, nobody).Holder())
	assert.Equal(t, []ID{child.id, parent.id}, ancestorsOf(child, nobody).IDs())
	assert.Equal(t, []ID{2, 9, 1}, ancestorsOf(child, two).IDs())
	assert.Equal(t, []ID{joint.id, 1, 2}, ancestorsOf(joint, two).IDs())
	assert.True(t, ancestorsOf(child, parent.maker).IsAlone())
	assert.False(t, ancestorsOf(child, two).IsAlone())
	assert.Same(t, child, child.Holder())
	assert.Same(t, joint, token(joint, false, one).Holder())
	assert.Positive(t, Current().Goroutine)
}

func TestCopiesOfAncestorsTakeFirstUsersApart(t *testing.T) {
	for depth, tip := 1, token(nil, false, one); depth < 20; depth, tip = depth+1, token(tip, false, one) {
		own := ancestorsOf(tip, nobody)
		require.Len(t, own.IDs(), depth)
		a, b := *own, *own
		a.Add(nil, one, true)
		b.Add(nil, two, true)
		assert.Equal(t, append(slices.Clone(own.IDs()), 1), a.IDs())
		assert.True(t, b.HasFirstUser() && !own.HasFirstUser())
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
	l := ancestorsOf(nil, one)
	for range 4 {
		acquire(&d, l)
	}
	o := d.Find(1)
	d.Drop(o, 1)
	for _, level := range []int32{3, 2, 0} {
		assert.EqualValues(t, level+1, d.Level(l))
		assert.Equal(t, Permit{level, level}, d.Pop(o))
	}
	assert.Zero(t, count(&d))
	assert.Zero(t, d.Find(1).ID())
}

func TestAChildCountsItsParentsPermitsAndNotTheReverse(t *testing.T) {
	var d Directory
	root := token(nil, false, one)
	parent, child := ancestorsOf(root, nobody), ancestorsOf(token(root, false, one), nobody)
	p, c := acquire(&d, parent), acquire(&d, child)
	assert.Equal(t, []int{1, 2}, []int{d.Level(parent), d.Level(child)})
	assert.Equal(t, 1, d.Level(ancestorsOf(token(root, false, one), nobody)), "a sibling")

	p.Attach(&Loan{Item: "parent's"})
	c.Attach(&Loan{Item: "child's"})
	child.Add(root, nobody, false)
	assert.Equal(t, []any{"child's", "parent's"}, slices.Collect(d.Loans(child)))
	assert.Zero(t, d.Pop(p).Level, "the parent need not wait for its child")
}

func TestAHolderGetsItsFirstUsersLowestPermit(t *testing.T) {
	for mayHandOver, want := range map[bool][][]int32{true: {{0}, {1, 2}}, false: {{2}, {0, 1}}} {
		var d Directory
		unit := token(nil, false, one)
		user := token(unit, false, one)
		acquire(&d, ancestorsOf(user, nobody))
		firstUser := acquire(&d, ancestorsOf(user, nobody))
		l := ancestorsOf(unit, nobody)
		l.Add(user, nobody, false)
		holder := d.Push(l, Permit{2, 2}, mayHandOver)
		assert.Equal(t, want, [][]int32{levels(holder), levels(firstUser)})
	}
}

func TestOwnersThatAreEachOthersAncestorsDoNotClimb(t *testing.T) {
	joint := token(nil, true, one)
	for name, pair := range map[string][2]*Ancestors{
		"goroutines":    {ancestorsOf(token(nil, false, two), one), ancestorsOf(token(nil, false, one), two)},
		"a joint token": {ancestorsOf(joint, one), ancestorsOf(token(joint, false, one), one)},
	} {
		var d Directory
		held := acquire(&d, pair[1])
		for turn := range 100 { // hand over hand
			require.LessOrEqual(t, d.Level(pair[turn%2]), 2, name)
			next := acquire(&d, pair[turn%2])
			d.Pop(held)
			held = next
		}
		d.Pop(held)
		assert.Zero(t, count(&d), name)
	}
}

func TestOwnersThatShareACellAreKeptApart(t *testing.T) {
	var d Directory
	ids := []ID{1, 1 + ID(len(d.direct)), 1 + 2*ID(len(d.direct))}
	for round := range len(ids) {
		for _, id := range ids {
			acquire(&d, ancestorsOf(nil, Thread{Goroutine: id}))
		}
		for i := range ids {
			id := ids[(i+round)%len(ids)]
			require.Equal(t, id, d.Find(id).ID())
			d.Pop(d.Find(id))
			assert.Nil(t, d.Find(id))
		}
	}
	assert.Zero(t, count(&d))
}

func count(d *Directory) int {
	n := d.byID.Len()
	for _, o := range d.direct {
		n += min(o.Level(), 1)
	}
	return n
}
