package goroutine

import (
	"sync"
	"sync/atomic"
)

// A Thread is a goroutine, and the id of the Job that it is doing, or 0.
type Thread struct{ Goroutine, Job int64 }

var (
	standIns     sync.Map // of Thread, by goroutine
	standInCount atomic.Int64
)

// Current returns the calling thread, or the one that it stands in for.
func Current() Thread {
	id := ID()
	if standInCount.Load()|lastJob.Load() == 0 {
		return Thread{Goroutine: id}
	}
	if standInCount.Load() > 0 {
		if t, ok := standIns.Load(id); ok {
			return t.(Thread)
		}
	}
	return Thread{id, JobOf(id)}
}

// A StandIn is a goroutine that does a part of another's work, while that one waits for it.
type StandIn struct{ id atomic.Int64 }

// Begin has the calling goroutine stand in for t. Further calls do nothing.
func (s *StandIn) Begin(t Thread) {
	if s.id.Load() == 0 && Current() != t {
		s.id.Store(ID())
		standIns.Store(ID(), t)
		standInCount.Add(1)
	}
}

// End may be called from any goroutine, and without Begin.
func (s *StandIn) End() {
	if id := s.id.Swap(0); id != 0 {
		standIns.Delete(id)
		standInCount.Add(-1)
	}
}
