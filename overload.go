package nestpool

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/queue"
)

// This file tells the queue's overload rule which callers gave up, and logs an overload.
// In a collapse few callers give up in the queue. Most get a permit, and run out of time
// while they wait for a dial, or in the middle of their work.

// A queueWait is what the rule needs to know of a first request that had to wait for its
// permit. It passes from the waiter to its loan. The zero queueWait is of no interest.
type queueWait struct {
	queue.Wait
	deadline  time.Time // zero if the context has none
	wasQueued bool
}

// queueWaitOf must be called without the lock, since a context's methods are the caller's code.
func queueWaitOf(ctx context.Context) (w queueWait) {
	w.Context = ctx.Done()
	if w.Context != nil {
		w.deadline, _ = ctx.Deadline()
	}
	return w
}

// endedAtDeadline reports whether the context's deadline has passed only just now. A holder
// that goes on for longer has used the deadline for its wait alone.
func (w *queueWait) endedAtDeadline(now time.Duration) bool {
	const soon = 32 // as a fraction of the request's age
	if !w.wasQueued || w.deadline.IsZero() || !isDone(w.Context) {
		return false
	}
	late := time.Since(w.deadline)
	return late >= 0 && late <= (now-w.Since)/soon
}

// briefOverload is how long a burst may last without being logged.
const briefOverload = 500 * time.Millisecond

// gaveUpLocked is for a request that has run out of time or was cancelled, before its work was done.
func (p *core) gaveUpLocked(w *queueWait) {
	if !w.wasQueued {
		return
	}
	p.gate.queue.Overload.GaveUp(w.Wait, p.clock.Now(), p.gate.queue.Len())
	p.watchOverloadLocked()
	p.beginOverloadLocked(w.Since)
	*w = queueWait{}
}

// beginOverloadLocked logs an overload once callers have been giving up for a while, although
// loans ended during their waits. In a stall they give up too, but no loan ends.
func (p *core) beginOverloadLocked(waitBegan time.Duration) {
	l, now := &p.ledger, p.clock.Now()
	switch {
	case !p.gate.queue.Overload.IsOn() || l.lastRelease <= waitBegan:
		l.movingSince = 0
	case l.movingSince == 0:
		l.movingSince = now
	case !l.Overloaded && waitBegan >= l.movingSince && now-l.movingSince >= briefOverload:
		l.Overloaded = true
		p.warnLocked(p.describeOverloadLocked().Began())
	}
}

// cutShortLocked is for a loan whose work has failed, or has been abandoned.
func (p *core) cutShortLocked(c *conn) {
	waited := c.lentAt - c.wait.Since
	held := p.clock.Now() - c.lentAt
	// A slow statement that runs out of time by itself says nothing of the queue.
	if c.wait.wasQueued && isDone(c.wait.Context) && waited >= held {
		p.gaveUpLocked(&c.wait)
	}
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
		p.cutShortLocked(l.conn)
	}
}

// watchOverloadLocked lets time pass for the rule.
func (p *core) watchOverloadLocked() {
	rule := &p.gate.queue.Overload
	p.clock.WakeBy(rule.Advance(p.clock.Now()))
	if !rule.IsOn() {
		p.endOverloadLocked()
	}
}

func (p *core) endOverloadLocked() {
	if p.ledger.Overloaded {
		p.ledger.Overloaded = false
		p.warnLocked(p.describeOverloadLocked().Ended())
	}
}

func (p *core) describeOverloadLocked() diagnose.Overload {
	rule := &p.gate.queue.Overload
	waits, giveUps := rule.Counts()
	return diagnose.Overload{
		Waits: waits, GiveUps: giveUps, Patience: rule.Patience(),
		Waiting: p.waitingLocked(), Partitions: p.gate.describe(), KeepsOrder: p.options.FirstComeFirstServed,
	}
}
