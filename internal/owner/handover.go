package owner

import (
	"math/bits"
	"slices"

	"github.com/nestpool/nestpool/internal/container/list"
)

// This file hands permits from one owner to another. The guarantee needs that where one thread
// of work spans two owners: a unit and its first user, or a goroutine and a joint token.

// A handOver joins the stacks of two owners where they are one thread of work's. Without
// it, a permit would keep its level when the one beneath it was given back.
type handOver struct {
	owner  *Owner
	above  list.List[*handOver] // the permits that rest on this one
	onBase list.Link[*handOver] // its place in that list of the permit beneath
}

func (d *Directory) pushAboveOthers(l *Ancestors, o *Owner, r heldPermit, mayHandOver bool) {
	from := 0 // the level that the holder would have without its first user
	for _, id := range l.IDs()[:l.own] {
		from = max(from, d.Find(id).Level())
	}
	hasUserBelow := l.HasFirstUser() && from < int(r.Level)
	if hasUserBelow && mayHandOver && d.usersDescend(l, from) {
		d.handDown(l, o, r, from)
		return
	}
	base := d.baseFor(l, r.Level, hasUserBelow)
	o.push(r)
	if base != nil {
		base.support(o, len(o.stack)-1)
	}
}

func (o *Owner) push(r heldPermit) {
	o.stack = append(o.stack, r)
	if r.handOver != nil {
		r.handOver.owner = o
	}
}

// usersDescend reports whether l's first user and its ancestors took all their permits from a level up as
// descendants of its holder.
func (d *Directory) usersDescend(l *Ancestors, from int) bool {
	users := l.IDs()[l.own:]
	holder := slices.Index(users, l.Holder())
	for i, id := range users {
		if o := d.Find(id); o.Level() > from {
			at, _ := o.place(int32(from))
			if i > holder || slices.ContainsFunc(o.stack[at:], func(r heldPermit) bool { return !slices.Contains(users[i+1:holder+1], r.under) }) {
				return false
			}
		}
	}
	return true
}

// handDown leaves the stacks as they would be had the holder asked before its descendants
// took anything: it gets their lowest permit, and each of them the next higher, up to r.
// Otherwise a unit would keep the level of its first user. They get theirs back when it ends.
func (d *Directory) handDown(l *Ancestors, taker *Owner, r heldPermit, from int) {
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
			below.support(taker, takerAt)
		}
		below, taker, takerAt = taker, giver, at
	}
}

// baseFor returns the owner on whose top permit one at level is to rest, if any. A
// child's does not rest on its parent's, or the parent could not ask again until the
// child had finished. But goroutines and joint tokens can be each other's ancestors,
// and must not climb, nor may a unit stay above a stranger that was its first user.
func (d *Directory) baseFor(l *Ancestors, level int32, isFirstUser bool) (base *Owner) {
	if !l.byGoroutine && !isFirstUser {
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
	if isJoint, hasGap := l.Holder() < 0 || base.id < 0, bits.OnesCount64(held) < int(level); isFirstUser || isJoint || hasGap {
		return base
	}
	return nil
}

// support has one of receiver's permits rest on o's top one.
func (o *Owner) support(receiver *Owner, i int) {
	t := receiver.handOverOf(i)
	t.onBase.Remove()
	o.handOverOf(len(o.stack)-1).above.PushBack(&t.onBase, t)
}

func (o *Owner) handOverOf(i int) *handOver {
	if o.stack[i].handOver == nil {
		o.stack[i].handOver = &handOver{owner: o}
	}
	return o.stack[i].handOver
}

// handOn gives top, which o has let go of, to an owner whose permit rests on it, if there is one.
func handOn(o *Owner, top heldPermit) (receiver *Owner) {
	for t := range top.handOver.above.All() {
		t.onBase.Remove()
		if i, has := t.owner.place(top.Level); !has {
			receiver = t.owner
			top.under = receiver.stack[len(receiver.stack)-1].under
			top.handOver.owner, receiver.stack = receiver, slices.Insert(receiver.stack, i, top)
			if len(o.stack) > 0 && o.Level() == int(top.Level) && !top.handOver.onBase.IsListed() {
				o.support(receiver, i)
			}
			return receiver
		}
	}
	top.handOver.onBase.Remove()
	return nil
}
