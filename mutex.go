package nestpool

import (
	"sync"
	"sync/atomic"
)

// A poolMutex tries for a moment before it sleeps, while requests are queued. A
// sync.Mutex does so only if nothing else is ready to run, and a hand-off has
// just made something ready; sleeping then costs more than the wait. Without a
// queue, sleeping is better, as it leaves the pool in one core's cache.
type poolMutex struct {
	sync.Mutex
	crowded atomic.Bool
}

const lockTries = 1000 // about a microsecond

func (m *poolMutex) Lock() {
	if !m.crowded.Load() || !m.spin() {
		m.Mutex.Lock()
	}
}

func (m *poolMutex) spin() bool {
	for range lockTries {
		if m.TryLock() {
			return true
		}
	}
	return false
}

func (m *poolMutex) setCrowded(crowded bool) {
	if m.crowded.Load() != crowded {
		m.crowded.Store(crowded)
	}
}
