package nestpool

import "time"

// A coarseClock lets a cycle read the time at most once, and serves every deadline with
// one timer. A reading stays good for one tick, at the end of which the sweep
// runs and sets the timer for the next real deadline. So no acquire or release
// has to arm a timer of its own, and an idle pool sleeps until that deadline.
type coarseClock struct {
	now     time.Duration // the latest reading
	tick    time.Duration
	ticking bool // now is less than a tick old
	exact   bool // a release reads the time too

	fast     bool // the last batch of acquires took less than fastBatch
	acquires uint
	batchAt  time.Duration

	timer  *time.Timer
	wakeAt time.Duration // forever if the timer is not set
}

const maxTick = 100 * time.Millisecond

// configure keeps the tick well below every timeout that the sweep enforces.
func (c *coarseClock) configure(o *Options) {
	shortest := min(o.AcquireTimeout, o.AgeTimeout, o.UnusedTimeout, o.StaleTimeout, o.ThinkTimeout, o.KeepAlive,
		o.StallThreshold, o.LeakThreshold)
	c.tick = max(time.Millisecond, min(maxTick, shortest/8))
	c.exact = o.ThinkTimeout != forever || o.TrackCallers || o.OnRelease != nil
	if c.timer == nil {
		c.wakeAt = forever
	}
}

func (c *coarseClock) stop() {
	if c.timer != nil {
		c.timer.Stop()
	}
	c.wakeAt, c.ticking = forever, false
}

func (p *engine) advanceLocked(now time.Duration) {
	p.clock.now = max(p.clock.now, now)
	if !p.clock.ticking {
		p.startTickLocked()
	}
}

func (p *engine) startTickLocked() {
	p.clock.ticking = true
	p.wakeByLocked(p.clock.now + p.clock.tick)
}

// freshenLocked reads the time for a release, unless the last reading will do.
func (p *engine) freshenLocked() {
	if !p.clock.ticking || p.clock.exact || p.waitingLocked() > 0 {
		p.advanceLocked(time.Since(p.epoch))
	}
}

// An acquire reads the time, so that a process that was frozen does not lend a
// stale connection. Only at a million acquires a second, where the reading is a
// third of their cost, does one reading serve a whole batch.
const (
	batch     = 32
	fastBatch = batch * time.Microsecond
)

func (p *engine) timeAcquireLocked() {
	if p.clock.acquires++; !p.clock.fast || p.clock.acquires%batch == 0 {
		p.readForAcquireLocked()
	}
}

func (p *engine) readForAcquireLocked() {
	c := &p.clock
	p.advanceLocked(time.Since(p.epoch))
	if c.acquires%batch == 0 {
		took := c.now - c.batchAt
		c.fast, c.batchAt = took > 0 && took < fastBatch && !c.exact, c.now
	}
}

// wakeByLocked has the sweep run no later than at.
func (p *engine) wakeByLocked(at time.Duration) {
	c := &p.clock
	if at >= c.wakeAt || p.closed && len(p.conns) == 0 {
		return
	}
	c.wakeAt = at
	if c.timer == nil {
		c.timer = time.AfterFunc(at-c.now, p.sweep)
	} else {
		c.timer.Reset(at - c.now)
	}
}
