package queue

import (
	"slices"
	"time"
)

// patience is how long the latest callers who gave up had waited by then.
type patience struct {
	shortest, longest time.Duration // but for one in 32 at each end
	usual             time.Duration // the median

	waits [128]time.Duration // a ring
	count int
}

func (p *patience) add(wait time.Duration) {
	p.waits[p.count%len(p.waits)] = wait
	p.count++
	if p.count < minGiveUps || p.count%minGiveUps == 0 { // not every time, as thousands may give up together
		ring := p.waits
		sorted := ring[:min(p.count, len(ring))]
		slices.Sort(sorted)
		p.usual = sorted[len(sorted)/2]
		outliers := (len(sorted) + 24) / 32
		p.shortest = sorted[outliers]
		p.longest = sorted[len(sorted)-1-outliers]
	}
}

// maxContexts bounds each of the two generations of contexts.
const maxContexts = 4096

// A history is what the rule knows of a context.
type history struct {
	began   time.Duration // when it first waited
	permits int           // that it has been given since
}

// contexts remembers those that were served lately. One that keeps coming back, such as a
// worker's, stays known, and so never looks like a new request again.
type contexts struct {
	recent, older map[<-chan struct{}]history
}

// find returns the zero history for a context that is not known.
func (c *contexts) find(done <-chan struct{}) history {
	if h, ok := c.recent[done]; ok {
		return h
	}
	return c.older[done]
}

func (c *contexts) remember(done <-chan struct{}, h history) {
	if c.recent == nil || len(c.recent) == maxContexts {
		c.older = c.recent
		c.recent = map[<-chan struct{}]history{}
	}
	c.recent[done] = h
}
