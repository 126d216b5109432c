package nestpool

import (
	"sync/atomic"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// A sampler finds the lines of the first few calls in each tick. So a calm pool knows all of
// them, and a busy one does not pay some microseconds for each.
type sampler struct {
	left     atomic.Int32
	takesAll atomic.Bool
}

const samplesPerTick = 16

func (s *sampler) refill() { s.left.Store(samplesPerTick) }

// sample returns nil if it is not this call's turn.
func (s *sampler) sample() *goroutine.Origin {
	if s.left.Load() <= 0 {
		return nil
	}
	return s.take()
}

func (s *sampler) take() *goroutine.Origin {
	if !s.takesAll.Load() {
		s.left.Add(-1)
	}
	return goroutine.Here()
}

// takeAll has every call from now on sampled.
func (s *sampler) takeAll() {
	s.takesAll.Store(true)
	s.refill()
}

// trackedSite is "" without TrackCallers, so that a report does not have a site only now and then.
func (p *core) trackedSite(o *goroutine.Origin) string {
	if !p.options.TrackCallers {
		return ""
	}
	return o.Site()
}
