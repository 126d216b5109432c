package nestpool

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/queue"
)

// This file is all that the tests in nestpool_test see of the inside. It reads the parts' private
// fields by reflection, so that they need no methods for tests alone.

const (
	Forever      = forever
	MaxPassOvers = queue.MaxPassOvers
)

func peek[T, V any](p *Pool[T], read func(*core) V) V {
	p.core.mu.Lock()
	defer p.core.mu.Unlock()
	return read(p.core)
}

func field(of any, path ...string) reflect.Value {
	v := reflect.ValueOf(of)
	for _, name := range path {
		v = reflect.Indirect(v).FieldByName(name)
	}
	return v
}

// WakeAt returns the age of the pool at which its timer fires next, or Forever.
func WakeAt[T any](p *Pool[T]) time.Duration {
	return peek(p, func(p *core) time.Duration { return p.clock.WakeAt() })
}

// ClassCount counts the classes that the pool remembers, other than the default one.
func ClassCount[T any](p *Pool[T]) int {
	return peek(p, func(p *core) int { return field(&p.conns, "classes").Len() })
}

// KnownOwners counts the owners that the pool remembers.
func KnownOwners[T any](p *Pool[T]) int {
	return peek(p, func(p *core) int { return p.admission.holders() + p.admission.watched() })
}

// Groups counts the groups of waiters that move as one, that of first requests among them.
func Groups[T any](p *Pool[T]) int {
	return peek(p, func(p *core) int { return 1 + p.admission.groups() })
}

func (a *admission) groups() int  { return field(&a.queue, "groups").Len() }
func (a *admission) watched() int { return int(field(&a.queue, "watched", "len").Int()) }

func (a *admission) holders() int {
	count := int(field(&a.rule.owners, "byID", "len").Int())
	for _, o := range field(&a.rule.owners, "direct").Seq2() {
		if !o.IsNil() && o.Elem().FieldByName("stack").Len() > 0 {
			count++
		}
	}
	return count
}

// A stackedPermit is one of an owner's, with the owners whose permits rest on it.
type stackedPermit struct {
	owner.Permit
	above []owner.ID
}

func stackOf(o *owner.Owner) (stack []stackedPermit) {
	for _, held := range field(o, "stack").Seq2() {
		var p stackedPermit
		p.Level = int32(held.Field(0).Field(0).Int())
		p.Partition = int32(held.Field(0).Field(1).Int())
		if h := held.FieldByName("handOver"); !h.IsNil() {
			for link := h.Elem().FieldByName("above").FieldByName("head"); !link.IsNil(); link = link.Elem().FieldByName("next") {
				above := link.Elem().FieldByName("item").Elem().FieldByName("owner")
				p.above = append(p.above, above.Elem().FieldByName("id").Int())
			}
		}
		stack = append(stack, p)
	}
	return stack
}

// CheckInvariants recounts what the parts must agree on. Their own tests recount their insides.
func CheckInvariants[T any](p *Pool[T]) error {
	return peek(p, func(p *core) error {
		var errs []error
		expect := func(ok bool, format string, args ...any) {
			if !ok {
				errs = append(errs, fmt.Errorf(format, args...))
			}
		}
		p.checkPermits(expect)
		p.checkWaiters(expect)
		return errors.Join(errs...)
	})
}

type expectation func(ok bool, format string, args ...any)

func (p *core) grants() (grants []grant) {
	for slot := range p.conns.Slots() {
		if slot.IsLent() {
			grants = append(grants, connOf(slot).grant)
		}
	}
	for w := range p.admitted.All() {
		grants = append(grants, w.grant)
	}
	return grants
}

func (p *core) checkPermits(expect expectation) {
	a := &p.admission
	var out [len(a.rule.partitions)]int
	held, used := map[*owner.Owner]int{}, map[*classLimit]int{}
	for _, g := range p.grants() {
		used[g.limit]++
		if g.owner == nil {
			out[g.Partition]++
		} else {
			held[g.owner]++
		}
	}
	for class, limit := range a.limits {
		expect(limit.Out == used[limit] && !limit.IsIdle(), "class %q miscounts its permits", class)
	}
	for o, loans := range held {
		below, stack := int32(-1), stackOf(o)
		for _, permit := range stack {
			out[permit.Partition]++
			expect(permit.Partition <= permit.Level || permit.Partition >= statementSpare, "level %d holds partition %d", permit.Level, permit.Partition)
			expect(below < permit.Level, "levels do not rise: %d lies on %d", permit.Level, below)
			below = permit.Level
		}
		expect(loans == len(stack), "an owner has %d loans and %d permits", loans, len(stack))
	}
	for k, part := range &a.rule.partitions {
		expect(part.out == out[k], "partition %d counts %d out, but %d are held", k, part.out, out[k])
	}
	expect(a.holders() == len(held), "%d owners are kept for %d that hold", a.holders(), len(held))
	expect(len(p.grants()) <= a.capacity, "%d permits exceed the cap of %d", len(p.grants()), a.capacity)
}

func (p *core) checkWaiters(expect expectation) {
	a := &p.admission
	for w := range a.waiters() {
		level := a.level(&w.ancestors)
		_, isFree := a.find(level, w.place.limit)
		isRefused := a.isStrict && w.isTooDeepLocked()
		expect(!isFree && !isRefused, "a request at level %d waits needlessly", level)
		expect(w.place.level() == level, "a request at level %d waits at %d", level, w.place.level())
	}
	expect(p.spares.policy.Len() <= a.waiting(), "a request that has left may still get a spare")
	expect(a.waiting() > 0 || a.watched()+a.groups() == 0, "the queue keeps owners for nobody")
}
