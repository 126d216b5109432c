// Package mutex has the pool's lock.
package mutex

import (
	"sync"
	"sync/atomic"
)

// A Mutex tries for a moment before it sleeps, while requests are queued. A sync.Mutex
// does so only if nothing else is ready to run, and a hand-off has just made something
// ready; sleeping then costs more than the wait. Without a queue, sleeping is better, as
// it leaves the pool in one core's cache.
type Mutex struct {
	crowded atomic.Bool
	_       [60]byte // it is read far more often than written, unlike what follows
	sync.Mutex
}

const tries = 1000 // about a microsecond

// Lock is sync.Mutex.Lock.
func (m *Mutex) Lock() {
	if !m.crowded.Load() || !m.spin() {
		m.Mutex.Lock()
	}
}

func (m *Mutex) spin() bool {
	for range tries {
		if m.TryLock() {
			return true
		}
	}
	return false
}

// IsCrowded returns what SetCrowded was last told. It needs no lock.
func (m *Mutex) IsCrowded() bool { return m.crowded.Load() }

// SetCrowded says whether requests are queued.
func (m *Mutex) SetCrowded(crowded bool) {
	if m.crowded.Load() != crowded {
		m.crowded.Store(crowded)
	}
}
