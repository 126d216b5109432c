package nestpool

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/queue"
)

// This file tells the queue's overload rule which callers gave up, and logs an overload.
// In a collapse few callers give up in the queue. Most get a permit, and run out of time
// while they wait for a dial, or in the middle of their work.

// briefOverload is how long a burst may last without being logged.
const briefOverload = 500 * time.Millisecond

// A queueWait is what the rule needs to know of a request. It passes from the waiter to its loan.
type queueWait struct {
	queue.Wait
	deadline  time.Time // zero if the context has none
	wasQueued bool      // as a first request; the rule ignores all others
}

// readContext must be called without the lock, since a context's methods are the caller's code.
func (w *queueWait) readContext(ctx context.Context) {
	w.Context = ctx.Done()
	if w.Context != nil {
		w.deadline, _ = ctx.Deadline()
	}
}

// endedAtDeadline reports whether the context's deadline has passed only just now. A holder
// that goes on for longer has used the deadline for its wait alone.
func (w *queueWait) endedAtDeadline(now time.Duration) bool {
	if w.deadline.IsZero() || !clock.IsClosed(w.Context) {
		return false
	}
	late, age := time.Since(w.deadline), now-w.Since
	return late >= 0 && late <= age/32
}

// cutShort tells the pool that l's work has failed, perhaps because its context has ended.
func (l loan) cutShort() {
	if !l.isLive() {
		return
	}
	p := l.conn.pool
	p.lock()
	defer p.unlock()
	if l.isLive() {
		p.monitor.cutShortLocked(l.conn)
	}
}

func (m *monitor) cutShortLocked(c *conn) {
	waited := c.lentAt - c.wait.Since
	held := m.pool.clock.Now() - c.lentAt
	// A slow statement that runs out of time by itself says nothing of the queue.
	if c.wait.wasQueued && clock.IsClosed(c.wait.Context) && waited >= held {
		m.gaveUpLocked(&c.wait)
	}
}

// gaveUpLocked is for a request that has run out of time or was cancelled, before its work was done.
func (m *monitor) gaveUpLocked(w *queueWait) {
	if !w.wasQueued {
		return
	}
	w.wasQueued = false
	p := m.pool
	p.admission.overload().GaveUp(w.Wait, p.clock.Now(), p.admission.waiting())
	m.watchOverloadLocked()
	m.beginOverloadLocked(w.Since)
}

// beginOverloadLocked logs an overload once callers have been giving up for a while, although
// loans ended during their waits. In a stall they give up too, but no loan ends.
func (m *monitor) beginOverloadLocked(waitBegan time.Duration) {
	p := m.pool
	switch now := p.clock.Now(); {
	case !p.admission.overload().IsOn() || m.lastRelease <= waitBegan:
		m.movingSince = 0
	case m.movingSince == 0:
		m.movingSince = now
	case !m.isOverloaded && waitBegan >= m.movingSince && now-m.movingSince >= briefOverload:
		m.isOverloaded = true
		p.afterUnlock.warn(m.describeOverloadLocked().Began())
	}
}

// watchOverloadLocked lets time pass for the rule.
func (m *monitor) watchOverloadLocked() {
	p := m.pool
	p.clock.WakeBy(p.admission.overload().Advance(p.clock.Now()))
	if !p.admission.overload().IsOn() {
		m.endOverloadLocked()
	}
}

func (m *monitor) endOverloadLocked() {
	if m.isOverloaded {
		m.isOverloaded = false
		m.pool.afterUnlock.warn(m.describeOverloadLocked().Ended())
	}
}

func (m *monitor) describeOverloadLocked() diagnose.Overload {
	p := m.pool
	waits, giveUps := p.admission.overload().Counts()
	return diagnose.Overload{
		Waits: waits, GiveUps: giveUps, Patience: p.admission.overload().Patience(),
		Waiting: p.waitingLocked(), Partitions: p.admission.describe(), KeepsOrder: p.options.FirstComeFirstServed,
	}
}
