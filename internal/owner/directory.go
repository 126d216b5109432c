package owner

import (
	"cmp"
	"iter"
	"slices"

	"github.com/nestpool/nestpool/internal/container/index"
	"github.com/nestpool/nestpool/internal/container/list"
)

// A Permit was granted at Level, from Partition.
type Permit struct{ Level, Partition int32 }

// A Directory has the owners that hold permits in one pool, and nothing of any
// other. It is empty when it is zero.
type Directory struct {
	// OnChange, if set, hears of each owner whose level may have changed.
	OnChange func(ID)

	// An owner takes the cell for its id if nobody there holds a permit, which costs no hashing.
	direct [64]*Owner
	byID   index.Index[*Owner] // the others
	free   list.FreeList[Owner]
}

// An Owner is valid for as long as it holds a permit.
type Owner struct {
	id      ID
	stack   []heldPermit // with levels rising
	loans   []*Loan
	storage [2]heldPermit // backs stack at the usual depths
	entry   index.Entry[*Owner]
	hasGap  bool // see TakeOut
}

type heldPermit struct {
	Permit
	under    ID        // the owner's parent when it was granted, or 0
	handOver *handOver // nil unless it rests on another owner's, or supports one
}

// ID returns 0 for a nil Owner.
func (o *Owner) ID() ID {
	if o == nil {
		return 0
	}
	return o.id
}

// Level is one above the highest that o holds, and 0 for a nil Owner.
func (o *Owner) Level() int {
	if o == nil || len(o.stack) == 0 {
		return 0
	}
	return int(o.stack[len(o.stack)-1].Level) + 1
}

// A Loan is what one of an owner's permits is used for.
type Loan struct {
	Item  any
	index int
}

// Attach lists l until Detach. It does nothing on a nil Owner.
func (o *Owner) Attach(l *Loan) {
	if o != nil {
		l.index = len(o.loans)
		o.loans = append(o.loans, l)
	}
}

// Detach does nothing on a nil Owner.
func (o *Owner) Detach(l *Loan) {
	if o != nil {
		end := len(o.loans) - 1
		if last := o.loans[end]; last != l {
			o.loans[l.index], last.index = last, l.index
		}
		o.loans[end] = nil
		o.loans = o.loans[:end]
	}
}

func (d *Directory) cell(id ID) **Owner { return &d.direct[uint64(id)%uint64(len(d.direct))] }

// Find returns nil for an owner that holds nothing.
func (d *Directory) Find(id ID) *Owner {
	if o := *d.cell(id); o != nil && o.id == id && len(o.stack) > 0 {
		return o
	}
	return d.byID.Get(id)
}

func (d *Directory) add(id ID) *Owner {
	cell := d.cell(id)
	if *cell == nil {
		*cell = d.free.Get()
	}
	o := *cell
	if len(o.stack) > 0 {
		o = d.free.Get()
		d.byID.Add(&o.entry, o, id)
	}
	if o.stack == nil {
		o.stack = o.storage[:0]
	}
	o.id = id
	o.hasGap = false
	return o
}

func (d *Directory) forget(o *Owner) {
	d.byID.Remove(&o.entry)
	o.stack, o.storage = nil, [2]heldPermit{}
	d.free.Put(o)
}

// Level is one above the highest level that anyone in l holds, or 0.
func (d *Directory) Level(l *Ancestors) (level int) {
	for _, id := range l.IDs() {
		level = max(level, d.Find(id).Level())
	}
	return level
}

// Loans yields what is attached to the owners in l, once each.
func (d *Directory) Loans(l *Ancestors) iter.Seq[any] {
	return func(yield func(any) bool) {
		var seen []*Owner
		for _, id := range l.IDs() {
			if o := d.Find(id); o != nil && !slices.Contains(seen, o) {
				seen = append(seen, o)
				for _, loan := range o.loans {
					if !yield(loan.Item) {
						return
					}
				}
			}
		}
	}
}

// Push gives l's holder one more permit: p, which is at l's level. It returns nil if there is no
// holder. If it may hand permits over and l has a first user, the levels of all in l may change.
func (d *Directory) Push(l *Ancestors, p Permit, mayHandOver bool) *Owner {
	if l.Holder() == 0 {
		return nil
	}
	o := d.Find(l.Holder())
	if o == nil {
		o = d.add(l.Holder())
	}
	held := heldPermit{Permit: p, under: l.parent}
	if o.Level() == int(p.Level) {
		o.stack = append(o.stack, held)
	} else {
		d.pushAboveOthers(l, o, held, mayHandOver)
	}
	d.changed(o.id)
	if l.HasFirstUser() {
		for _, id := range l.IDs() {
			d.changed(id)
		}
	}
	return o
}

func (d *Directory) changed(id ID) {
	if d.OnChange != nil {
		d.OnChange(id)
	}
}

// Pop takes the top permit off o's stack, and returns the one that becomes free. If another
// owner's rests on it, that owner receives it, and gives back its own top one instead.
func (d *Directory) Pop(o *Owner) Permit {
	for {
		top := d.remove(o, len(o.stack)-1)
		var receiver *Owner
		if top.handOver != nil {
			receiver = handOn(o, top)
		}
		d.changed(o.id)
		if receiver == nil {
			return top.Permit
		}
		o = receiver
	}
}

// Drop takes the permit at the given level off o's stack. Nobody receives it.
func (d *Directory) Drop(o *Owner, level int32) {
	i, _ := o.place(level)
	if t := d.remove(o, i).handOver; t != nil {
		t.onBase.Remove()
	}
	d.changed(o.id)
}

// TakeOut takes p from beneath o's other permits, and reports whether it was there. That leaves
// a gap: until it holds nothing, o asks one level deeper than its permits account for.
func (d *Directory) TakeOut(o *Owner, p Permit) bool {
	i, has := o.place(p.Level)
	if !has || i == len(o.stack)-1 || o.stack[i].Permit != p || o.stack[i].handOver != nil {
		return false
	}
	d.remove(o, i)
	o.hasGap = true
	return true
}

// HasGap reports whether TakeOut has left a gap in the stack of anyone in l.
func (d *Directory) HasGap(l *Ancestors) bool {
	return slices.ContainsFunc(l.IDs(), func(id ID) bool {
		o := d.Find(id)
		return o != nil && o.hasGap
	})
}

func (o *Owner) place(level int32) (int, bool) {
	return slices.BinarySearchFunc(o.stack, level, func(r heldPermit, level int32) int { return cmp.Compare(r.Level, level) })
}

func (d *Directory) remove(o *Owner, i int) heldPermit {
	r, last := o.stack[i], len(o.stack)-1
	if i < last {
		copy(o.stack[i:], o.stack[i+1:])
	}
	o.stack[last].handOver = nil
	o.stack = o.stack[:last]
	if last == 0 && *d.cell(o.id) != o {
		d.forget(o)
	}
	return r
}
