package stock

import (
	"slices"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/list"
)

func one(b bool) int {
	if b {
		return 1
	}
	return 0
}

// expect is cheap enough for every step of a random run.
func (r *rig) expect(ok bool, format string, args ...any) {
	if !ok {
		r.t.Helper()
		r.t.Fatalf("at %v: "+format, append([]any{r.now}, args...)...)
	}
}

// audit recounts the books of a settled stock.
func (r *rig) audit() {
	r.auditSlots()
	classes, wanted, orders, slots := []*class{&r.base}, 0, 0, 0
	for key, k := range r.classes {
		r.expect(k.key == key, "class %v is misfiled", key)
		r.expect(k.slots.Len()+k.orders()+k.warmers > 0 || k.later != nil || k.failure.Err != nil, "class %v is kept for nothing", key)
		classes = append(classes, k)
	}
	for _, k := range classes {
		r.auditClass(k)
		r.auditOrders(k)
		wanted, orders, slots = wanted+k.wanted, orders+k.orders()+k.pinging.Len(), slots+k.slots.Len()
	}
	for _, filed := range []*list.List[*class]{&r.wanting, &r.surplus, &r.later, &r.failing} {
		for k := range filed.All() {
			r.expect(r.find(k.key) == k, "class %v is forgotten, but still listed", k.key)
		}
	}
	r.expect(r.touched.Len() == 0, "a class has not been recounted")
	r.expect(slots == r.slots.Len(), "the classes have %d slots of %d", slots, r.slots.Len())
	r.expect(orders == len(r.orders), "the classes have %d orders of %d", orders, len(r.orders))
	r.expect(wanted == r.wanted, "%d dials are wanted, not %d", wanted, r.wanted)
	r.expect(wanted == 0 || r.slots.Len() >= r.cap, "a dial is wanted, and there is room")
	r.expect(!r.isShort() || r.idle() == 0, "a dial is short of a slot that an idle connection has")
}

func (r *rig) idle() (n int) {
	for c := range r.Slots() {
		n += one(c.IsIdle())
	}
	return n
}

func (r *rig) auditSlots() {
	type tally struct{ idle, inUse, opening, closing, leaving, vacating, writtenOff, lost, overdue, indexed, timed, aged int }
	var n tally
	for c := range r.Slots() {
		isLeaving := c.phase == closing || c.phase == abandoned
		n.idle += one(c.state == Idle)
		n.inUse += one(c.state == InUse)
		n.opening += one(c.task == Dial && (c.phase == dialing || c.phase == abandoned))
		n.closing += one(c.phase == closing)
		n.leaving += one(isLeaving)
		n.vacating += one(c.graceAt != 0)
		n.lost += one(c.phase == dialing && c.overran && c.order == nil)
		n.overdue += one(isLeaving && c.aside.IsListed())
		n.indexed += one(c.IsIdle() && c.lastOwner != 0 && c.class.top != c)
		n.timed += one(c.deadline.IsListed())
		n.aged += one(c.age.IsListed())

		r.expect(c.phase != loose && !c.writtenOff, "slot %d is nobody's", c.id)
		r.expect(r.find(c.class.key) == c.class, "the class of slot %d is forgotten", c.id)
		r.expect(c.state == r.states[c], "a move of slot %d was not told", c.id)
		r.expect(c.IsLent() == slices.Contains(r.loans, c), "slot %d is wrong about its loan", c.id)
		r.expect((c.phase >= dialing) == slices.Contains(r.tasks, c), "slot %d is wrong about its task", c.id)
		r.expect(!c.IsLent() || c.state == InUse, "slot %d is lent, but not in use", c.id)
		r.expect(!c.IsIdle() || c.state == Idle && c.doom == 0, "slot %d is idle, in state %d with doom %d", c.id, c.state, c.doom)
		r.expect(!c.IsIdle() || c.age.IsListed() && c.age.Key() <= c.rank && c.class.age.IsListed() && c.class.age.Key() <= c.ageKey(), "slot %d would be evicted late", c.id)
		r.expect(c.graceAt == 0 || isLeaving, "slot %d is vacating, but not leaving", c.id)
		r.expect(c.order == nil || slices.Contains(r.orders, c.order), "slot %d works for an order that is gone", c.id)
		due := r.dueAt(c)
		r.expect(due >= clock.Forever || c.deadline.IsListed() && c.deadline.Key() <= int64(due), "slot %d would miss its deadline of %v", c.id, due)
	}
	for _, c := range r.tasks {
		n.writtenOff += one(c.writtenOff)
		r.expect(c.writtenOff != c.inStock.IsListed(), "slot %d has a task that nothing counts", c.id)
	}
	f := r.Figures()
	books := tally{
		f.Idle, f.InUse, f.Opening, f.Closing, r.leaving, r.vacating, r.WrittenOff(), r.lost.Len(), r.overdue.Len(),
		r.byOwner.Len(), r.deadlines.Len(), r.aged(),
	}
	r.expect(books == n, "the stock counts %+v, but has %+v", books, n)
	r.expect(r.draining || r.slots.Len()-n.leaving <= r.cap, "%d connections exceed the cap", r.slots.Len()-n.leaving)
	r.expect(!r.draining || r.idle() == 0, "an idle connection is kept above the cap")
	r.expect(max(r.slots.Len(), n.writtenOff) <= r.highestCap, "there are more slots or write-offs than any cap allowed")
}

func (r *rig) auditClass(k *class) {
	type tally struct{ idle, shelved, tagged, open, dialing, slow, coming, pinging, wanted int }
	var n tally
	for c := range k.slots.All() {
		r.expect(c.class == k && c.inStock.IsListed(), "slot %d is misplaced", c.id)
		n.idle += one(c.IsIdle())
		n.tagged += one(c.IsIdle() && c.tag != "" && c != k.top)
		n.open += one(c.state != Absent)
		n.dialing += one(c.phase == dialing && c.isReliedOn())
		n.slow += one(c.phase == dialing && !c.isReliedOn())
		n.coming += one(c.phase == checking && c.order == nil)
		n.pinging += one(c.phase == checking && c.order != nil)
	}
	n.shelved = n.idle - one(k.top != nil)
	n.wanted = max(0, min(max(k.orders()-n.coming, k.choosy.Len())-n.dialing, r.dialsAllowed(k)))
	size := func(h *shelf) int { return h.inOrder.Len() + h.late.Len() }
	books := tally{k.idle, size(&k.plain) + size(&k.fresh) + size(&k.tagged), 0, k.open, k.dials.Len(), k.slowDials, k.coming, k.pinging.Len(), k.wanted}
	for tag, h := range k.byTag {
		r.expect(size(h) > 0, "tag %q is kept for nothing", tag)
		books.tagged += size(h)
	}
	r.expect(books == n, "class %v counts %+v, but has %+v", k.key, books, n)
	r.expect(k.top == nil || k.top.IsIdle(), "the top of class %v is not idle", k.key)
	r.expect(n.dialing <= r.config.MaxDials, "class %v has too many dials", k.key)
	r.expect(k.inWanting.IsListed() == (n.wanted > 0) && k.inSurplus.IsListed() == (n.dialing > k.orders()) &&
		k.inFailing.IsListed() == (k.failure.Err != nil) && k.inLater.IsListed() == (k.later != nil), "class %v is in the wrong lists", k.key)
	r.expect(r.now >= k.failure.retryAt || k.retry.IsListed() && k.retry.Key() <= int64(k.failure.retryAt), "class %v would miss its retry", k.key)
}

func (r *rig) auditOrders(k *class) {
	undialled := 0
	for _, waiting := range []*list.List[*Order]{&k.needy, &k.choosy} {
		for o := range waiting.All() {
			r.expect(o.class == k && !o.Try && slices.Contains(r.orders, o), "order %d is misplaced", o.Number)
			r.expect(o.Fresh || r.pick(k, &o.Want) == nil, "order %d waits beside an idle connection that suits it", o.Number)
			hasDial := slices.ContainsFunc(slices.Collect(o.tasks.All()), (*Slot).isReliedOn)
			r.expect(o.inUndialled.IsListed() != hasDial, "order %d is wrong about its dial", o.Number)
			undialled += one(!hasDial)
		}
	}
	r.expect(undialled == k.undialled.Len(), "class %v has %d orders without a dial, not %d", k.key, undialled, k.undialled.Len())
}

func (r *rig) aged() int {
	n := r.base.byAge.Len()
	for _, k := range r.classes {
		n += k.byAge.Len()
	}
	return n
}
