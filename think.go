package nestpool

import (
	"slices"
	"time"
)

// expireThinkerLocked takes c from a holder that has done no work for ThinkTimeout.
func (p *engine) expireThinkerLocked(c *conn) {
	// The lease is read first: work that ends after that has changed workedAt.
	lease := c.lease.Load()
	quietSince := c.lentAt
	if at := time.Duration(c.workedAt.Load()); at != 0 {
		quietSince = max(quietSince, p.clock.now-max(0, p.clock.reading-at))
	}
	if lease&workMask > 0 {
		quietSince = p.clock.now
	}
	if !p.isDueLocked(quietSince + p.options.ThinkTimeout) {
		return
	}
	// Either this wins or StartWork does, so work in progress is never cut off.
	if !c.lease.CompareAndSwap(lease, lease|reclaimed) {
		p.wakeByLocked(p.clock.now + p.options.ThinkTimeout)
		return
	}
	p.unseatLocked(c)
	if p.driver.Abort == nil {
		p.destroyLocked(c, ReasonReclaimed)
		return
	}
	p.moveLocked(c, DoesNotExist, ReasonReclaimed)
	p.leaveLocked(c, "Abort", func() error {
		p.driver.Abort(c.value)
		return nil
	})
}

// closeReclaimedLocked runs when the holder lets go, since only then is it safe
// to close what Abort cut off.
func (p *engine) closeReclaimedLocked(c *conn) {
	c.endLease()
	if p.driver.Abort == nil || p.driver.Close == nil {
		return
	}
	finish := func() { p.spawn("Close", func() error { return p.closeValue(c) }, func(error) {}) }
	if slices.Contains(p.conns, c) {
		c.onVacated = finish // Abort is still running
	} else {
		finish()
	}
}
