package nestpool

import "time"

// A coarseClock lets a cycle read the time at most once, and serves every deadline with
// one timer. A reading stays good for one tick, at the end of which the sweep
// runs and sets the timer for the next real deadline. So no acquire or release
// has to arm a timer of its own, and an idle pool sleeps until that deadline.
type coarseClock struct {
	now     time.Duration // the time since the pool was made
	tick    time.Duration
	ticking bool // now is less than a tick old
	exact   bool // a release reads the time too

	reading    time.Duration    // the latest
	offset     time.Duration    // from a real reading to now
	lastFake   [4]time.Duration // the latest readings in a few bubbles, the most recent first
	bubbleBorn bool

	timer   *time.Timer
	wakeAt  time.Duration // forever if the timer is not set
	unarmed bool          // a visitor could not set the timer for wakeAt
}

var processStart = time.Now()

// readClock is negative in a testing/synctest bubble, whose time starts in 2000.
func readClock() time.Duration { return time.Since(processStart) }

// isVisitor reports whether the caller is in a bubble that the pool is not. It
// may then share no channel or timer of its own: touching one from outside is fatal.
func (c *coarseClock) isVisitor(reading time.Duration) bool { return reading < 0 && !c.bubbleBorn }

// visitorPoll is how often a visitor looks whether its wait is over.
const visitorPoll = time.Millisecond

const maxTick = 100 * time.Millisecond

func (c *coarseClock) start() {
	c.reading = readClock()
	c.offset, c.lastFake[0], c.bubbleBorn, c.wakeAt = -c.reading, min(c.reading, 0), c.reading < 0, forever
}

// configure keeps the tick well below every timeout that the sweep enforces.
func (c *coarseClock) configure(o *Options) {
	shortest := min(o.AcquireTimeout, o.AgeTimeout, o.UnusedTimeout, o.StaleTimeout, o.ThinkTimeout, o.KeepAlive,
		o.StallThreshold, o.LeakThreshold)
	c.tick = max(time.Millisecond, min(maxTick, shortest/8))
	c.exact = o.ThinkTimeout != forever || o.TrackCallers || o.OnRelease != nil
}

func (c *coarseClock) stop() {
	if c.timer != nil {
		c.timer.Stop()
	}
	c.wakeAt, c.ticking = forever, false
}

// follow moves now on. Time that passes in a bubble is added to real time.
func (c *coarseClock) follow(reading time.Duration) {
	if c.bubbleBorn && (reading < 0) != (c.reading < 0) {
		c.offset, c.timer, c.wakeAt, c.ticking = c.now-reading, nil, forever, false
	}
	if c.reading = reading; reading >= 0 {
		c.now = max(c.now, reading+c.offset)
		return
	}
	// Bubbles may run side by side. This is taken for the one that it is least ahead of.
	bubble, passed := len(c.lastFake)-1, forever
	for i, last := range c.lastFake {
		if last <= reading && reading-last < passed {
			bubble, passed = i, reading-last
		}
	}
	copy(c.lastFake[1:bubble+1], c.lastFake[:])
	if c.lastFake[0] = reading; passed != forever {
		c.now, c.offset = c.now+passed, c.offset+passed
	}
}

func (p *engine) advanceLocked(reading time.Duration) {
	c := &p.clock
	if c.follow(reading); c.unarmed && reading >= 0 {
		at := c.wakeAt
		c.wakeAt = forever
		p.wakeByLocked(at)
	}
	if !c.ticking {
		p.startTickLocked()
	}
}

func (p *engine) startTickLocked() {
	p.clock.ticking = true
	p.wakeByLocked(p.clock.now + p.clock.tick)
}

// freshenLocked reads the time for a release, unless the last reading will do.
func (p *engine) freshenLocked() {
	if c := &p.clock; !c.ticking || c.exact || c.reading < 0 || p.waitingLocked() > 0 {
		p.advanceLocked(readClock())
	}
}

// wakeByLocked has the sweep run no later than at.
func (p *engine) wakeByLocked(at time.Duration) {
	c := &p.clock
	if at >= c.wakeAt || p.closed && len(p.conns) == 0 {
		return
	}
	c.wakeAt = at
	switch c.unarmed = c.isVisitor(readClock()); {
	case c.unarmed:
	case c.timer == nil:
		c.timer = time.AfterFunc(at-c.now, p.sweep)
	default:
		c.timer.Reset(at - c.now)
	}
}

// poll is a visitor's way to wait. It stands in for the timer too.
func (p *engine) poll() {
	time.Sleep(visitorPoll)
	p.lock()
	isDue := p.clock.now >= p.clock.wakeAt
	p.unlock()
	if isDue {
		p.sweep()
	}
}
