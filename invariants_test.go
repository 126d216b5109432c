package nestpool

import (
	"errors"
	"fmt"
	"maps"
)

// checkInvariants recounts the engine's books. It holds whenever the lock is free.
func (p *engine) checkInvariants() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var errs []error
	expect := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	p.checkPermits(expect)
	p.checkConns(expect)
	p.checkWaiters(expect)
	return errors.Join(errs...)
}

type expectation func(ok bool, format string, args ...any)

func (p *engine) seats() []seat {
	var seats []seat
	for _, c := range p.conns {
		if c.isLent() {
			seats = append(seats, c.seat)
		}
	}
	for r := range p.admitted.all() {
		seats = append(seats, r.seat)
	}
	return seats
}

func (p *engine) checkPermits(expect expectation) {
	var out [maxPartitions]int
	held, used := map[*owner]int{}, map[*quota]int{}
	for _, s := range p.seats() {
		used[s.quota]++
		if s.owner == nil {
			out[s.partition]++
		} else {
			held[s.owner]++
		}
	}
	for _, k := range p.classes {
		expect(k.quota == nil || k.quota.out == used[k.quota], "class %q miscounts its permits", k.name)
	}
	for o, seats := range held {
		expect(len(o.permits) == seats, "an owner has %d permits for %d seats", len(o.permits), seats)
		for i, permit := range o.permits {
			out[permit.partition]++
			expect(permit.partition <= permit.level, "level %d holds partition %d", permit.level, permit.partition)
			expect(i == 0 || o.permits[i-1].level < permit.level, "levels do not rise: %v", o.permits)
		}
	}
	for k, part := range &p.gate.partitions {
		expect(part.out == out[k], "partition %d counts %d out, but %d are held", k, part.out, out[k])
	}
	expect(len(p.gate.owners.spares) <= maxSpares, "%d spare owners are kept", len(p.gate.owners.spares))
	for id, o := range p.gate.owners.goroutines() {
		expect(held[o] > 0 || o.watchers.len > 0, "goroutine %d is kept for nothing", id)
	}
}

func (p *engine) checkConns(expect expectation) {
	type tally struct{ refs, idle, open, dialing, coming int }
	got := map[*class]*tally{p.base: {refs: 1}}
	for _, k := range p.classes {
		got[k] = &tally{}
	}
	var inState [3]int
	leaving := 0
	for i, c := range p.conns {
		expect(c.index == i, "connection %d is misplaced", c.id)
		n := got[c.class]
		n.refs++
		inState[c.state]++
		n.open += one(c.state != DoesNotExist)
		n.idle += one(c.isShelved())
		n.dialing += one(c.task == dialing && !c.slow)
		n.coming += one(c.task == checking && c.requester == nil)
		leaving += one(c.task == closing || c.task == abandoned)
		expect(!c.isShelved() || c.doom == "", "connection %d is idle though %s", c.id, c.doom)
	}
	for _, waiting := range []*list[*request]{&p.queued, &p.admitted} {
		for r := range waiting.all() {
			got[r.class].refs++
		}
	}
	for k := range p.failing.all() {
		got[k].refs++
	}
	for k, n := range got {
		books := tally{k.refs, len(k.idle), k.open, k.dialing, k.coming}
		expect(books == *n && n.refs > 0, "class %q counts %+v, but has %+v", k.name, books, *n)
	}
	expect(inState[InUse] == p.inState[InUse] && inState[InFreePool] == p.inState[InFreePool], "states are miscounted")
	expect(leaving == p.leaving, "%d are leaving, not %d", leaving, p.leaving)
	expect(p.draining || len(p.conns)-leaving <= p.gate.capacity(), "%d connections exceed the cap", len(p.conns)-leaving)
}

func (p *engine) checkWaiters(expect expectation) {
	expect(p.gate.queued == p.queued.len, "the gate has %d waiters of %d", p.gate.queued, p.queued.len)
	for r := range p.queued.all() {
		level := r.level()
		_, free := p.gate.offer(level, r.party.quota)
		expect(!free && !p.gate.refuses(level), "a request at level %d waits needlessly", level)
		inPlace := p.gate.isTooDeep(level) && r.party.queue == &p.gate.tooDeep ||
			!p.gate.isTooDeep(level) && r.party.queue == &p.gate.queues[level]
		expect(inPlace || level == 0 && r.party.quota != nil && r.party.queue == &r.party.quota.parked, "a request at level %d is in the wrong queue", level)
	}
	for k := range p.hungry.all() {
		expect(k.needy.len > 0, "class %q is hungry for nobody", k.name)
		for r := range k.needy.all() {
			expect(p.pickLocked(k, &r.scope.want, nil) == nil, "class %q has a needy request and an idle connection for it", k.name)
		}
	}
}

func (d *directory) goroutines() map[int64]*owner {
	all := maps.Clone(d.overflow)
	for _, o := range &d.slots {
		if o != nil {
			all[o.goroutine] = o
		}
	}
	return all
}
