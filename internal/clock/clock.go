// Package clock keeps one pool's time, and serves all its deadlines with one timer. It also wakes
// waiters, since both must allow for callers in testing/synctest bubbles. The root package owns each Clock.
package clock

import "time"

// Forever stands for a deadline that never comes. It is far enough from overflow to
// be added to a time.
const Forever time.Duration = 1 << 61

// A Reading is the process's time. It is negative in a testing/synctest bubble,
// whose time starts in 2000.
type Reading time.Duration

var processStart = time.Now()

// Read may be called without the lock that guards a Clock.
func Read() Reading { return Reading(time.Since(processStart)) }

// A Clock counts from its start. Its user's lock guards it.
//
// Whenever it is read, the alarm rings within a tick, and whoever answers sets it
// for the next real deadline. So no acquire or release has to set a timer of its
// own, and an idle pool sleeps until that deadline.
type Clock struct {
	now     time.Duration
	reading Reading       // the latest
	offset  time.Duration // from a real reading to now
	ticking bool          // now is less than a tick old
	unarmed bool          // a caller in a bubble could not set the timer for wakeAt

	bubbleBorn bool
	tick       time.Duration
	alarm      func()
	timer      *time.Timer
	wakeAt     time.Duration
	lastFake   [4]Reading // the latest readings in a few bubbles, the most recent first
}

// Start has the clock call alarm on a goroutine of its own, which must call Rang.
func (c *Clock) Start(alarm func()) {
	r := Read()
	*c = Clock{reading: r, offset: -time.Duration(r), bubbleBorn: r < 0, alarm: alarm, wakeAt: Forever}
	c.lastFake[0] = min(r, 0)
}

// SetShortest keeps the tick well below the shortest timeout.
func (c *Clock) SetShortest(timeout time.Duration) {
	c.tick = max(time.Millisecond, min(100*time.Millisecond, timeout/8))
}

// Now returns the time of the latest reading.
func (c *Clock) Now() time.Duration { return c.now }

// TimeOf returns the time of an earlier reading.
func (c *Clock) TimeOf(r Reading) time.Duration { return c.now - time.Duration(max(0, c.reading-r)) }

// IsFresh reports whether Now is less than a tick old.
func (c *Clock) IsFresh() bool { return c.ticking && c.reading >= 0 }

// Advance brings the clock up to date.
func (c *Clock) Advance(r Reading) {
	c.follow(r)
	if c.unarmed && r >= 0 {
		at := c.wakeAt
		c.wakeAt = Forever
		c.WakeBy(at)
	}
	if !c.ticking {
		c.Tick()
	}
}

// Rang is Advance for the alarm. It starts no tick.
func (c *Clock) Rang(r Reading) {
	c.follow(r)
	c.wakeAt, c.ticking = Forever, false
}

// follow moves now on. Time that passes in a bubble is added to real time.
func (c *Clock) follow(r Reading) {
	if c.bubbleBorn && (r < 0) != (c.reading < 0) {
		c.offset, c.timer, c.wakeAt, c.ticking = c.now-time.Duration(r), nil, Forever, false
	}
	c.reading = r
	if r >= 0 {
		c.now = max(c.now, time.Duration(r)+c.offset)
		return
	}
	// Bubbles may run side by side. This is taken for the one that it is least ahead of.
	bubble, passed := len(c.lastFake)-1, Forever
	for i, last := range c.lastFake {
		if last <= r && time.Duration(r-last) < passed {
			bubble, passed = i, time.Duration(r-last)
		}
	}
	copy(c.lastFake[1:bubble+1], c.lastFake[:])
	c.lastFake[0] = r
	if passed != Forever {
		c.now, c.offset = c.now+passed, c.offset+passed
	}
}

// Tick has the alarm ring within a tick.
func (c *Clock) Tick() {
	c.ticking = true
	c.WakeBy(c.now + c.tick)
}

// WakeBy has the alarm ring no later than at.
func (c *Clock) WakeBy(at time.Duration) {
	if at >= c.wakeAt {
		return
	}
	c.wakeAt = at
	c.unarmed = c.IsOtherBubble(Read())
	switch {
	case c.unarmed:
	case at <= c.now:
		// A bubble runs such a timer on the caller's thread, beside any other that is
		// firing, and Go's race detector can crash on that.
		if c.timer != nil {
			c.timer.Stop()
		}
		go c.alarm()
	case c.timer == nil:
		c.timer = time.AfterFunc(at-c.now, c.alarm)
	default:
		c.timer.Reset(at - c.now)
	}
}

// IsDue reports whether the time has come, and otherwise sets the alarm for it.
func (c *Clock) IsDue(at time.Duration) bool {
	if c.now < at {
		c.WakeBy(at)
	}
	return c.now >= at
}

// WakeAt returns when the alarm is to ring, or Forever.
func (c *Clock) WakeAt() time.Duration { return c.wakeAt }

// Stop turns the alarm off, until it is set again.
func (c *Clock) Stop() {
	if c.timer != nil && !c.IsOtherBubble(Read()) {
		c.timer.Stop()
	}
	c.wakeAt, c.ticking = Forever, false
}

// IsOtherBubble reports whether r was read in a bubble that the clock is not in. Such a
// caller may share no channel or timer of its own, as touching one from outside is
// fatal. It waits by polling, and stands in for the alarm.
func (c *Clock) IsOtherBubble(r Reading) bool { return r < 0 && !c.bubbleBorn }

// IsCallerInBubble is IsOtherBubble for the latest reading.
func (c *Clock) IsCallerInBubble() bool { return c.IsOtherBubble(c.reading) }
