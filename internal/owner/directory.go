package owner

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"

	"github.com/nestpool/nestpool/internal/index"
	"github.com/nestpool/nestpool/internal/list"
)

// A Permit was granted at Level, from Partition.
type Permit struct{ Level, Partition int32 }

// A Directory has the owners that hold permits in one pool, and nothing of any
// other. It is empty when it is zero.
type Directory struct {
	// An owner takes the seat for its id if that is empty, which costs no pointer's write.
	seats  [64]*Owner
	seated int
	byID   index.Index[*Owner] // the others
	spares list.Spares[Owner]
}

// An Owner is valid for as long as it holds a permit.
type Owner struct {
	id      ID
	stack   []rung // with levels rising
	loans   []*Loan
	storage [2]rung // backs stack at the usual depths
	entry   index.Entry[*Owner]
	hasGap  bool // see TakeOut
}

type rung struct {
	Permit
	under ID    // the owner's parent when it was granted, or 0
	ties  *ties // nil unless it rests on another owner's, or bears one
}

// ties join the stacks of two owners where they are one thread of work's. Without
// them, a permit would keep its level when the one beneath it was given back.
type ties struct {
	owner *Owner
	heirs list.List[*ties] // the permits that rest on this one
	heir  list.Link[*ties]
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

// Stack yields o's permits from the bottom, each with the owners whose own rest on it.
func (o *Owner) Stack() iter.Seq2[Permit, []ID] {
	return func(yield func(Permit, []ID) bool) {
		for _, r := range o.stack {
			var heirs []ID
			if r.ties != nil {
				for heir := range r.ties.heirs.All() {
					heirs = append(heirs, heir.owner.id)
				}
			}
			if !yield(r.Permit, heirs) {
				return
			}
		}
	}
}

// A Loan is what one of an owner's permits is used for.
type Loan struct {
	Item  any
	index int
}

// Attach lists l until Detach. It does nothing on a nil Owner.
func (o *Owner) Attach(l *Loan) {
	if o != nil {
		l.index, o.loans = len(o.loans), append(o.loans, l)
	}
}

// Detach does nothing on a nil Owner.
func (o *Owner) Detach(l *Loan) {
	if o != nil {
		end := len(o.loans) - 1
		if last := o.loans[end]; last != l {
			o.loans[l.index], last.index = last, l.index
		}
		o.loans[end], o.loans = nil, o.loans[:end]
	}
}

// Len returns the number of owners.
func (d *Directory) Len() int { return d.seated + d.byID.Len() }

func (d *Directory) seat(id ID) **Owner { return &d.seats[uint64(id)%uint64(len(d.seats))] }

// Find returns nil for an owner that holds nothing.
func (d *Directory) Find(id ID) *Owner {
	if o := *d.seat(id); o != nil && o.id == id && len(o.stack) > 0 {
		return o
	}
	return d.byID.Get(id)
}

// PushFirst is Push for a request at level 0, whose lineage has the given holder and parent.
func (d *Directory) PushFirst(holder, parent ID, partition int32) *Owner {
	o := d.admit(holder)
	o.stack = o.stack[:1]
	o.stack[0].Permit, o.stack[0].under = Permit{0, partition}, parent
	return o
}

// IsSole reports whether o is nil, or has one primary permit at level 0 and may be given to PopSole.
func (d *Directory) IsSole(o *Owner) bool {
	return o == nil || len(o.stack) == 1 && o.stack[0].Permit == Permit{} && o.stack[0].ties == nil && *d.seat(o.id) == o
}

// PopSole is Pop for such an owner.
func (d *Directory) PopSole(o *Owner) {
	if o != nil {
		o.stack = o.stack[:0]
		d.seated--
	}
}

func (d *Directory) admit(id ID) *Owner {
	seat := d.seat(id)
	o := *seat
	if o == nil || len(o.stack) > 0 {
		o = d.spares.Get()
		o.stack, o.hasGap = o.storage[:0], false
		if *seat != nil {
			o.id, o.storage = id, [2]rung{}
			d.byID.Add(&o.entry, o, id)
			return o
		}
		*seat = o
	}
	o.id, o.hasGap = id, false
	d.seated++
	return o
}

func (d *Directory) dismiss(o *Owner) {
	if *d.seat(o.id) == o {
		d.seated--
		return
	}
	d.byID.Remove(&o.entry)
	d.spares.Put(o)
}

// Level is one above the highest level that anyone in l holds, or 0.
func (d *Directory) Level(l *Lineage) (level int) {
	if l.len == 1 {
		return d.Find(l.Holder()).Level()
	}
	for _, id := range l.IDs() {
		level = max(level, d.Find(id).Level())
	}
	return level
}

// Loans yields what is attached to the owners in l, once each.
func (d *Directory) Loans(l *Lineage) iter.Seq[any] {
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

// Push gives l's holder one more permit: p, which is at l's level. If it may trade and
// l has a guest, the levels of all in l may change.
func (d *Directory) Push(l *Lineage, p Permit, mayTrade bool) *Owner {
	o := d.Find(l.Holder())
	if o == nil {
		o = d.admit(l.Holder())
	}
	if o.Level() == int(p.Level) {
		o.stack = append(o.stack, rung{Permit: p, under: l.parent})
	} else {
		d.pushAboveOthers(l, o, rung{Permit: p, under: l.parent}, mayTrade)
	}
	return o
}

func (d *Directory) pushAboveOthers(l *Lineage, o *Owner, r rung, mayTrade bool) {
	from := 0 // the level that the holder would have without its guests
	for _, id := range l.IDs()[:l.own] {
		from = max(from, d.Find(id).Level())
	}
	hasGuestBelow := l.HasGuest() && from < int(r.Level)
	if hasGuestBelow && mayTrade && d.guestsDescend(l, from) {
		d.trade(l, o, r, from)
		return
	}
	base := d.baseFor(l, r.Level, hasGuestBelow)
	o.push(r)
	if base != nil {
		base.bear(o, len(o.stack)-1)
	}
}

func (o *Owner) push(r rung) {
	o.stack = append(o.stack, r)
	if r.ties != nil {
		r.ties.owner = o
	}
}

// guestsDescend reports whether l's guests took all their permits from a level up as
// descendants of its holder.
func (d *Directory) guestsDescend(l *Lineage, from int) bool {
	guests := l.IDs()[l.own:]
	holder := slices.Index(guests, l.Holder())
	for i, id := range guests {
		if o := d.Find(id); o.Level() > from {
			at, _ := o.place(int32(from))
			if i > holder || slices.ContainsFunc(o.stack[at:], func(r rung) bool { return !slices.Contains(guests[i+1:holder+1], r.under) }) {
				return false
			}
		}
	}
	return true
}

// trade leaves the stacks as they would be had the holder asked before its descendants
// took anything: it gets their lowest permit, and each of them the next higher, up to r.
// Otherwise a unit would keep the level of its first user. They get theirs back when it ends.
func (d *Directory) trade(l *Lineage, taker *Owner, r rung, from int) {
	var below *Owner
	var takerAt int
	for taker != nil {
		var giver *Owner
		var at int
		for _, id := range l.IDs()[l.own:] {
			if o := d.Find(id); o.Level() > from {
				if i, _ := o.place(int32(from)); giver == nil || o.stack[i].Level < giver.stack[at].Level {
					giver, at = o, i
				}
			}
		}
		taken := r
		if giver != nil {
			taken, from = giver.stack[at], giver.Level()
			giver.stack = slices.Delete(giver.stack, at, at+1)
			taken.under, r.under = r.under, taken.under
		}
		taker.push(taken)
		if below != nil {
			below.bear(taker, takerAt)
		}
		below, taker, takerAt = taker, giver, at
	}
}

// baseFor returns the owner on whose top permit one at level is to rest, if any. A
// child's does not rest on its parent's, or the parent could not ask again until the
// child had finished. But goroutines and joint tokens can be each other's ancestors,
// and must not climb, nor may a unit stay above a stranger that was its first user.
func (d *Directory) baseFor(l *Lineage, level int32, isGuest bool) (base *Owner) {
	if !l.byGoroutine && !isGuest {
		return nil
	}
	var held uint64 // a bit for each level
	for _, id := range l.IDs() {
		if o := d.Find(id); o != nil {
			if base == nil && o.Level() == int(level) {
				base = o
			}
			for _, r := range o.stack[:min(len(o.stack), 64)] {
				held |= 1 << r.Level
			}
		}
	}
	if isJoint, hasGap := l.Holder() < 0 || base.id < 0, bits.OnesCount64(held) < int(level); isGuest || isJoint || hasGap {
		return base
	}
	return nil
}

// bear has one of heir's permits rest on o's top one.
func (o *Owner) bear(heir *Owner, i int) {
	t := heir.tiesOf(i)
	t.heir.Remove()
	o.tiesOf(len(o.stack)-1).heirs.PushBack(&t.heir, t)
}

func (o *Owner) tiesOf(i int) *ties {
	if o.stack[i].ties == nil {
		o.stack[i].ties = &ties{owner: o}
	}
	return o.stack[i].ties
}

// Pop takes the top permit off o's stack. If another owner's rests on it, that
// heir has it now, and must give back its own top one instead.
func (d *Directory) Pop(o *Owner) (p Permit, heir *Owner) {
	last := len(o.stack) - 1
	if top := &o.stack[last]; top.ties == nil {
		o.stack = o.stack[:last]
		if last == 0 {
			d.dismiss(o)
		}
		return top.Permit, nil
	}
	return d.bequeath(o, d.remove(o, last))
}

func (d *Directory) bequeath(o *Owner, top rung) (p Permit, heir *Owner) {
	for t := range top.ties.heirs.All() {
		t.heir.Remove()
		if i, has := t.owner.place(top.Level); !has {
			heir = t.owner
			top.under = heir.stack[len(heir.stack)-1].under
			top.ties.owner, heir.stack = heir, slices.Insert(heir.stack, i, top)
			if len(o.stack) > 0 && o.Level() == int(top.Level) && !top.ties.heir.IsListed() {
				o.bear(heir, i)
			}
			return top.Permit, heir
		}
	}
	top.ties.heir.Remove()
	return top.Permit, nil
}

// Drop takes the permit at the given level off o's stack. Nobody inherits it.
func (d *Directory) Drop(o *Owner, level int32) {
	i, _ := o.place(level)
	if t := d.remove(o, i).ties; t != nil {
		t.heir.Remove()
	}
}

// TakeOut takes p from beneath o's other permits, and reports whether it was there. That leaves
// a gap: until it holds nothing, o asks one level deeper than its permits account for.
func (d *Directory) TakeOut(o *Owner, p Permit) bool {
	i, has := o.place(p.Level)
	if !has || i == len(o.stack)-1 || o.stack[i].Permit != p || o.stack[i].ties != nil {
		return false
	}
	d.remove(o, i)
	o.hasGap = true
	return true
}

// HasGap reports whether TakeOut has left a gap in the stack of anyone in l.
func (d *Directory) HasGap(l *Lineage) bool {
	return slices.ContainsFunc(l.IDs(), func(id ID) bool {
		o := d.Find(id)
		return o != nil && o.hasGap
	})
}

func (o *Owner) place(level int32) (int, bool) {
	return slices.BinarySearchFunc(o.stack, level, func(r rung, level int32) int { return cmp.Compare(r.Level, level) })
}

func (d *Directory) remove(o *Owner, i int) rung {
	r, last := o.stack[i], len(o.stack)-1
	if i < last {
		copy(o.stack[i:], o.stack[i+1:])
	}
	o.stack[last].ties, o.stack = nil, o.stack[:last]
	if last == 0 {
		d.dismiss(o)
	}
	return r
}
