package conns

import (
	"slices"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/container/list"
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

// audit recounts the books of a settled set.
func (r *rig) audit() {
	r.auditSlots()
	classes, wanted, requests, slots := []*class{&r.base}, 0, 0, 0
	for key, k := range r.classes {
		r.expect(k.key == key, "class %v is misfiled", key)
		r.expect(k.slots.Len()+k.requests()+k.warmers > 0 || k.later != nil || k.failure.Err != nil, "class %v is kept for nothing", key)
		classes = append(classes, k)
	}
	for _, k := range classes {
		r.auditClass(k)
		r.auditRequests(k)
		wanted, requests, slots = wanted+k.wanted, requests+k.requests()+k.pinging.Len(), slots+k.slots.Len()
	}
	for _, filed := range []*list.List[*class]{&r.Dialer.wanting, &r.Dialer.surplus, &r.Dialer.later, &r.Dialer.failing} {
		for k := range filed.All() {
			r.expect(r.find(k.key) == k, "class %v is forgotten, but still listed", k.key)
		}
	}
	r.expect(r.touched.Len() == 0, "a class has not been recounted")
	r.expect(slots == r.slots.Len(), "the classes have %d slots of %d", slots, r.slots.Len())
	r.expect(requests == len(r.requests), "the classes have %d requests of %d", requests, len(r.requests))
	r.expect(wanted == r.Dialer.wanted, "%d dials are wanted, not %d", wanted, r.Dialer.wanted)
	r.expect(wanted == 0 || r.slots.Len() >= r.cap, "a dial is wanted, and there is room")
	r.expect(!r.isShort() || r.countIdle() == 0, "a dial is short of a slot that an idle connection has")
}

func (r *rig) countIdle() (n int) {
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
		n.lost += one(c.phase == dialing && c.overran && c.request == nil)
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
		r.expect(c.request == nil || slices.Contains(r.requests, c.request), "slot %d works for a request that is gone", c.id)
		due := r.Deadlines.dueAt(c)
		r.expect(due >= clock.Forever || c.deadline.IsListed() && c.deadline.Key() <= int64(due), "slot %d would miss its deadline of %v", c.id, due)
	}
	for _, c := range r.tasks {
		n.writtenOff += one(c.writtenOff)
		r.expect(c.writtenOff != c.inSet.IsListed(), "slot %d has a task that nothing counts", c.id)
	}
	f := r.Figures()
	books := tally{
		f.Idle, f.InUse, f.Opening, f.Closing, r.leaving, r.vacating, r.WrittenOff(), r.Dialer.lost.Len(), r.overdue.Len(),
		r.idle.byOwner.Len(), r.Deadlines.byTime.Len(), r.aged(),
	}
	r.expect(books == n, "the set counts %+v, but has %+v", books, n)
	r.expect(r.draining || r.slots.Len()-n.leaving <= r.cap, "%d connections exceed the cap", r.slots.Len()-n.leaving)
	r.expect(!r.draining || r.countIdle() == 0, "an idle connection is kept above the cap")
	r.expect(max(r.slots.Len(), n.writtenOff) <= r.highestCap, "there are more slots or write-offs than any cap allowed")
}

func (r *rig) auditClass(k *class) {
	type tally struct{ idle, resting, tagged, open, dialing, slow, coming, pinging, wanted int }
	var n tally
	for c := range k.slots.All() {
		r.expect(c.class == k && c.inSet.IsListed(), "slot %d is misplaced", c.id)
		n.idle += one(c.IsIdle())
		n.tagged += one(c.IsIdle() && c.tag != "" && c != k.top)
		n.open += one(c.state != Absent)
		n.dialing += one(c.phase == dialing && c.isReliedOn())
		n.slow += one(c.phase == dialing && !c.isReliedOn())
		n.coming += one(c.phase == checking && c.request == nil)
		n.pinging += one(c.phase == checking && c.request != nil)
	}
	n.resting = n.idle - one(k.top != nil)
	n.wanted = max(0, min(max(k.requests()-n.coming, k.choosy.Len())-n.dialing, r.Dialer.dialsAllowed(k)))
	size := func(h *idleList) int { return h.inOrder.Len() + h.late.Len() }
	books := tally{k.idle, size(&k.plain) + size(&k.fresh) + size(&k.tagged), 0, k.open, k.dials.Len(), k.slowDials, k.coming, k.pinging.Len(), k.wanted}
	for tag, h := range k.byTag {
		r.expect(size(h) > 0, "tag %q is kept for nothing", tag)
		books.tagged += size(h)
	}
	r.expect(books == n, "class %v counts %+v, but has %+v", k.key, books, n)
	r.expect(k.top == nil || k.top.IsIdle(), "the top of class %v is not idle", k.key)
	r.expect(n.dialing <= r.config.MaxDials, "class %v has too many dials", k.key)
	r.expect(k.inWanting.IsListed() == (n.wanted > 0) && k.inSurplus.IsListed() == (n.dialing > k.requests()) &&
		k.inFailing.IsListed() == (k.failure.Err != nil) && k.inLater.IsListed() == (k.later != nil), "class %v is in the wrong lists", k.key)
	r.expect(r.now >= k.failure.retryAt || k.retry.IsListed() && k.retry.Key() <= int64(k.failure.retryAt), "class %v would miss its retry", k.key)
}

func (r *rig) auditRequests(k *class) {
	undialled := 0
	for _, waiting := range []*list.List[*Request]{&k.needy, &k.choosy} {
		for o := range waiting.All() {
			r.expect(o.class == k && !o.Try && slices.Contains(r.requests, o), "request %d is misplaced", o.Number)
			r.expect(o.Fresh || r.idle.pick(k, &o.Want) == nil, "request %d waits beside an idle connection that suits it", o.Number)
			hasDial := slices.ContainsFunc(slices.Collect(o.tasks.All()), (*Slot).isReliedOn)
			r.expect(o.inUndialled.IsListed() != hasDial, "request %d is wrong about its dial", o.Number)
			undialled += one(!hasDial)
		}
	}
	r.expect(undialled == k.undialled.Len(), "class %v has %d requests without a dial, not %d", k.key, undialled, k.undialled.Len())
}

func (r *rig) aged() int {
	n := r.base.byAge.Len()
	for _, k := range r.classes {
		n += k.byAge.Len()
	}
	return n
}
