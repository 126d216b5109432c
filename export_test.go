package nestpool

import "time"

// This file is all that the tests in nestpool_test see of the inside.

const (
	Forever      = forever
	MaxPassOvers = maxPassOvers
)

// CheckInvariants recounts the pool's books.
func CheckInvariants[T any](p *Pool[T]) error { return p.engine.checkInvariants() }

// WakeAt returns the age of the pool at which its timer fires next, or Forever.
func WakeAt[T any](p *Pool[T]) time.Duration {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	return p.engine.clock.wakeAt
}

// ClassCount counts the classes that the pool remembers, other than the default one.
func ClassCount[T any](p *Pool[T]) int {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	return len(p.engine.classes)
}

// KnownOwners counts the goroutines that the pool remembers.
func KnownOwners[T any](p *Pool[T]) int {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	return len(p.engine.gate.owners.goroutines())
}

// Parties counts the groups of waiters that move as one.
func Parties[T any](p *Pool[T]) int {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	parties := map[*party]bool{}
	for r := range p.engine.queued.all() {
		parties[r.party] = true
	}
	return len(parties)
}
