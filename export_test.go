package nestpool

import (
	"errors"
	"fmt"
	"time"

	"github.com/nestpool/nestpool/internal/owner"
	"github.com/nestpool/nestpool/internal/queue"
)

// This file is all that the tests in nestpool_test see of the inside.

const (
	Forever      = forever
	MaxPassOvers = queue.MaxPassOvers
)

func peek[T, V any](p *Pool[T], read func(*core) V) V {
	p.core.mu.Lock()
	defer p.core.mu.Unlock()
	return read(p.core)
}

// WakeAt returns the age of the pool at which its timer fires next, or Forever.
func WakeAt[T any](p *Pool[T]) time.Duration {
	return peek(p, func(p *core) time.Duration { return p.clock.WakeAt() })
}

// ClassCount counts the classes that the pool remembers, other than the default one.
func ClassCount[T any](p *Pool[T]) int {
	return peek(p, func(p *core) int { return p.stock.Classes() })
}

// KnownOwners counts the owners that the pool remembers.
func KnownOwners[T any](p *Pool[T]) int {
	return peek(p, func(p *core) int { return p.gate.owners.Len() + p.gate.queue.Watched() })
}

// Parties counts the groups of waiters that move as one, that of first requests among them.
func Parties[T any](p *Pool[T]) int {
	return peek(p, func(p *core) int { return 1 + p.gate.queue.Groups() })
}

// CloseShortcuts must come before the pool's first request.
func CloseShortcuts[T any](p *Pool[T]) { p.core.shortcuts = shortcuts{} }

// ShortcutsTaken counts the acquires that went the shorter way.
func ShortcutsTaken[T any](p *Pool[T]) int64 {
	return peek(p, func(p *core) int64 { return p.ledger.Acquires })
}

// Insides lists what a loan's start and end change, and a Snapshot leaves out.
func Insides[T any](p *Pool[T]) []any {
	return peek(p, func(p *core) []any {
		g := &p.gate
		all := []any{g.primaryReturns, g.ceiling, g.isTight, g.partitions[evidenceSpare], p.spares.isAlert, p.clock.WakeAt()}
		monitor := p.monitor // a copy, since asking starts its clock
		all = append(all, monitor.StallAt(p.clock.Now(), 0, false))
		for slot := range p.stock.Slots() {
			if all = append(all, slot.ID(), slot.IsIdle(), slot.Uses(), slot.LastOwner() != 0); slot.IsLent() {
				c := connOf(slot)
				all = append(all, c.seat.Permit, c.seat.owner.Level(), c.goroutine != 0, c.parent != 0, c.isNew, c.isObserved, c.isOnSpare)
			}
		}
		return all
	})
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

func (p *core) seats() (seats []seat) {
	for slot := range p.stock.Slots() {
		if slot.IsLent() {
			seats = append(seats, connOf(slot).seat)
		}
	}
	for r := range p.ordered.All() {
		seats = append(seats, r.seat)
	}
	return seats
}

func (p *core) checkPermits(expect expectation) {
	g := &p.gate
	var out [len(g.partitions)]int
	held, used := map[*owner.Owner]int{}, map[*quota]int{}
	for _, s := range p.seats() {
		if used[s.quota]++; s.owner == nil {
			out[s.Partition]++
		} else {
			held[s.owner]++
		}
	}
	for class, q := range g.quotas {
		expect(q.Out == used[q] && !q.IsIdle(), "class %q miscounts its permits", class)
	}
	for o, seats := range held {
		below := int32(-1)
		for permit := range o.Stack() {
			out[permit.Partition]++
			expect(permit.Partition <= permit.Level || permit.Partition >= statementSpare, "level %d holds partition %d", permit.Level, permit.Partition)
			expect(below < permit.Level, "levels do not rise: %d lies on %d", permit.Level, below)
			seats, below = seats-1, permit.Level
		}
		expect(seats == 0, "an owner has %d more seats than permits", seats)
	}
	for k, part := range &g.partitions {
		expect(part.out == out[k], "partition %d counts %d out, but %d are held", k, part.out, out[k])
	}
	expect(g.owners.Len() == len(held), "%d owners are kept for %d that hold", g.owners.Len(), len(held))
	expect(len(p.seats()) <= g.capacity, "%d permits exceed the cap of %d", len(p.seats()), g.capacity)
}

func (p *core) checkWaiters(expect expectation) {
	g := &p.gate
	for r := range g.queue.All() {
		level := g.owners.Level(&r.lineage)
		_, free := g.offer(level, r.seat.quota)
		expect(!free && !g.refuses(level), "a request at level %d waits needlessly", level)
		expect(r.ticket.Level() == level, "a request at level %d waits at %d", level, r.ticket.Level())
	}
	expect(p.spares.policy.Len() <= g.queue.Len(), "a request that has left may still get a spare")
	expect(g.queue.Len() > 0 || g.queue.Watched()+g.queue.Groups() == 0, "the line keeps owners for nobody")
}
