package nestpool

import (
	"maps"
	"time"
)

// Stats are a pool's figures at one moment. Counts and times of type int64 and
// time.Duration run from the pool's creation.
type Stats struct {
	Name string
	Cap  int // the most connections that may exist, opening and closing ones included

	MinIdle, MaxIdle int // the limits on idle connections

	Open     int // Idle + InUse
	Idle     int
	InUse    int
	Opening  int
	Closing  int
	PeakOpen int

	Waiting      int              // requests waiting for a permit or a connection
	OldestWaiter time.Duration    // how long the first of them has waited
	Partitions   []PartitionStats // the primary, then the reserved ones

	Acquires     int64 // that succeeded
	Waits        int64 // requests that had to wait for more than a ping, whatever came of it
	FailedWaits  int64 // those of them that got no connection
	Timeouts     int64 // AcquireTimeout or a context's deadline ended the wait
	Cancels      int64 // the context was cancelled, or had ended before the call
	QueueFull    int64 // requests refused by MaxWaiting
	Purges       int64 // started by a fatal error
	TooDeep      int64 // requests deeper than the last partition
	Ownerless    int64 // requests with no owner, whose nesting the pool cannot see
	DeepestLevel int   // at which a connection was lent

	Shares      int64 // further handles on a unit's connection, which Acquires leaves out
	ClassHits   int64 // acquires served by a connection that their class already had
	ClassMisses int64 // acquires served by one that had just been opened
	TagHits     int64 // requests for a tag that got a connection which had it
	TagMisses   int64

	Dials        int64
	DialFailures int64
	WriteOffs    int64 // slots that were freed though a hook had not returned
	Closes       map[Reason]int64

	WaitTime       time.Duration
	FailedWaitTime time.Duration // the part of WaitTime that ended without a connection
	DialTime       time.Duration

	// HoldTime adds up the loans that have ended. Unless TrackCallers or OnRelease
	// is set, a release does not read the clock, and each may be up to 100 ms short.
	HoldTime time.Duration
}

// PartitionStats count one partition's permits.
type PartitionStats struct {
	Size  int
	InUse int
	Peak  int

	// Waiting counts the requests at this level that have no permit yet. Those
	// that are too deep count toward the last partition.
	Waiting int
}

// A tally is the figures that every cycle updates.
type tally struct {
	acquires, waits    int64
	waitTime, holdTime time.Duration
	deepest            int

	permitWaits    int64
	permitWaitTime time.Duration
}

func (p *engine) statsLocked() Stats {
	s, t := p.counters, p.tally
	s.Acquires, s.Waits, s.WaitTime, s.HoldTime, s.DeepestLevel = t.acquires, t.waits, t.waitTime, t.holdTime, t.deepest
	s.Name, s.Cap = p.options.Name, p.gate.capacity()
	s.Open, s.Idle, s.InUse = p.openLocked(), p.inState[InFreePool], p.inState[InUse]
	for _, c := range p.conns {
		if c.task == closing {
			s.Closing++
		}
	}
	s.Opening = len(p.conns) - s.Open - s.Closing
	s.Waiting = p.waitingLocked()
	if r := p.queued.first(); r != nil {
		s.OldestWaiter = p.clock.now - r.since
	}
	for r := range p.admitted.all() {
		s.OldestWaiter = max(s.OldestWaiter, p.clock.now-r.since)
	}
	s.MinIdle, s.MaxIdle = p.options.MinIdle, s.Cap
	if p.maxIdle != 0 {
		s.MaxIdle = min(s.Cap, max(p.maxIdle, s.MinIdle))
	}
	s.Partitions = p.partitionStatsLocked()
	s.ClassHits = max(0, s.Acquires-s.ClassMisses)
	s.Closes = maps.Clone(s.Closes)
	return s
}

func (p *engine) partitionStatsLocked() []PartitionStats {
	g := &p.gate
	shown := g.count
	for k, part := range &g.partitions {
		if part.out > 0 {
			shown = max(shown, k+1) // it may have been removed, and be draining
		}
	}
	stats := make([]PartitionStats, shown)
	for k, part := range g.partitions[:shown] {
		stats[k] = PartitionStats{Size: part.size, InUse: part.out, Peak: part.peak, Waiting: g.queues[k].requests}
	}
	stats[g.count-1].Waiting += g.tooDeep.requests
	stats[0].Waiting = g.queued // with those that a class's maximum holds back
	for _, deeper := range stats[1:] {
		stats[0].Waiting -= deeper.Waiting
	}
	return stats
}

func (p *engine) countCloseLocked(why Reason) {
	if p.counters.Closes == nil {
		p.counters.Closes = map[Reason]int64{}
	}
	p.counters.Closes[why]++
}
