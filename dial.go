package nestpool

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
)

const (
	backOffAfter = 3 // rounds of failed dials
	minBackOff   = 25 * time.Millisecond
	maxBackOff   = time.Second

	// failureMemory is how long a failure outlasts the demand that met it.
	failureMemory = 10 * time.Second
)

// dialsAllowedLocked returns how many more dials k may start now.
func (p *engine) dialsAllowedLocked(k *class) int {
	switch {
	case k.failure.rounds < backOffAfter || k.failure.isOwn && k.needy.len > 0:
		return p.options.MaxDials - k.dialing
	case p.clock.now < k.failure.retryAt:
		p.wakeByLocked(k.failure.retryAt)
		return 0
	default:
		return 1 - k.dialing
	}
}

func (p *engine) dialForNeedyLocked(k *class) {
	for r := range k.needy.all() {
		if r.pending == nil {
			r.pending = p.dialLocked(r.ctx, k)
			r.pending.requester, r.pending.dialledFor = r, r.number
			return
		}
	}
	// Everyone's own dial is slow, so another starts beside it.
	r := k.needy.first()
	p.dialLocked(r.ctx, k).dialledFor = r.number
}

// openSparesLocked sees to it that want dials are in progress for k, as far as
// the cap and the limits on dials allow.
func (p *engine) openSparesLocked(values context.Context, k *class, want int) {
	for !p.closed && k.dialing < want && len(p.conns) < p.gate.capacity() && p.dialsAllowedLocked(k) > 0 {
		p.dialLocked(values, k)
	}
}

// dialLocked is the only way in which a connection is opened. The caller has
// made sure that there is room under the cap.
func (p *engine) dialLocked(values context.Context, k *class) *conn {
	p.lastConn++
	c := &conn{born: p.clock.now, pool: p, id: p.lastConn, class: k, index: len(p.conns), jitter: rand.Float64()}
	p.conns = append(p.conns, c)
	k.refs++
	k.dialing++
	p.counters.Dials++

	started, round := p.clock.now, k.failure.rounds
	var value box
	var isFull, isOwn bool
	var text string // taken outside the lock, as Error is the driver's code
	p.startTaskLocked(values, c, dialing, "Connect", func(ctx context.Context) (err error) {
		if value, err = p.driver.Connect(ctx); err != nil {
			text, isFull = err.Error(), p.extras.IsFull != nil && p.extras.IsFull(err)
			isOwn = p.extras.Patient && !isFull && !adapter.IsOutage(err)
		}
		return err
	}, func(requester *request, abandoned bool, err error) {
		c.dialTime = p.clock.now - started
		p.counters.DialTime += c.dialTime
		p.wakeByLocked(p.clock.now + p.clock.tick) // it may have kept waits from running out
		if err == nil {
			c.value = value
			p.openedLocked(c)
			return
		}
		if !abandoned {
			p.recordFailureLocked(k, err, cmp.Or(text, "Driver.Connect did not return"))
			k.failure.isFull, k.failure.isOwn = isFull, isOwn
			p.dialFailedLocked(k, requester, round)
		}
		p.vacateLocked(c)
	})
	return c
}

// openedLocked gives a new connection to whoever is first in line, which need
// not be the request that it was dialled for.
func (p *engine) openedLocked(c *conn) {
	k := c.class
	if c.writtenOff {
		p.closeLocked(c)
		return
	}
	if c.dialTime > p.options.AcquireTimeout/2 {
		p.slowDialAt = p.clock.now
	}
	k.opened++
	c.born, c.idleSince, c.checkedAt = p.clock.now, p.clock.now, p.clock.now
	p.setExpiryLocked(c)
	if c.doom == "" {
		p.forgetFailureLocked(k)
		var taker *request
		for r := range k.needy.all() {
			if r.takes(c) && (taker == nil || r.mode == adapter.Fresh) {
				taker = r
			}
		}
		if taker != nil {
			p.serveRequestLocked(taker, c)
			return
		}
	}
	p.moveLocked(c, InFreePool, ReasonSpare)
	p.shelveLocked(c)
}

// dialFailedLocked tells the requester at once. Others get a dial of their own
// until the failures repeat; from then on each failure answers everyone who was
// waiting, so that nobody sits out a long queue to hear that the server is down.
func (p *engine) dialFailedLocked(k *class, requester *request, round int) {
	if requester != nil && !requester.waitsForRoom() {
		p.failLocked(requester, p.dialErrorLocked(requester))
	}
	f := &k.failure
	f.rounds = max(f.rounds, min(round, f.rounds)+1)
	if f.rounds < backOffAfter {
		return
	}
	pause := min(minBackOff<<min(f.rounds-backOffAfter, 10), maxBackOff)
	f.retryAt = p.clock.now + pause/2 + rand.N(pause/2)
	if f.isOwn {
		return
	}
	f.refused = p.gate.arrived
	for r := range k.needy.all() {
		if r.pending == nil && !r.waitsForRoom() {
			p.failLocked(r, p.dialErrorLocked(r))
		}
	}
}

// waitsForRoom reports whether r does better to wait for a connection that is out
// than to hear that the server is full. A nested request might wait for its own.
func (r *request) waitsForRoom() bool {
	return r.class.failure.isFull && r.class.open > 0 && r.seat.level == 0 && r.mode != adapter.Fresh
}

// isRefusedLocked reports whether r was in the queue when the last of a run of
// dials failed, and has no hope of a connection that comes back.
func (p *engine) isRefusedLocked(r *request) bool {
	k := r.class
	return k.failure.rounds >= backOffAfter && r.arrival <= k.failure.refused && !k.failure.isOwn && !r.waitsForRoom() &&
		(k.open == 0 || p.clock.now-k.lentAt >= maxBackOff)
}

// dialOverranLocked fails nobody: the network may have healed, and a caller who
// runs out of time hears of this error then.
func (p *engine) dialOverranLocked(c *conn) {
	if p.extras.patientDials {
		c.overran = true
		c.stopRelying()
		return
	}
	err := fmt.Errorf("no answer within the DialTimeout of %v", p.options.DialTimeout)
	p.recordFailureLocked(c.class, err, err.Error())
	p.abandonLocked(c, ReasonCheckFailed)
}

func (p *engine) recordFailureLocked(k *class, err error, text string) {
	p.counters.DialFailures++
	if k.failure.err == nil {
		k.refs++
		p.failing.pushBack(&k.failure.listed, k)
	}
	k.failures++
	k.failure.err, k.failure.text, k.failure.at = err, text, p.clock.now
}

func (p *engine) forgetFailureLocked(k *class) {
	if k.failure.err != nil {
		p.failing.remove(&k.failure.listed)
		k.failure = dialFailure{}
		p.unrefLocked(k)
	}
}

// dialFailure is a class's recent run of failed dials.
type dialFailure struct {
	err     error
	text    string
	isOwn   bool // it says nothing of other callers' dials
	isFull  bool // the server has no room
	at      time.Duration
	rounds  int           // dials that fail side by side are one round
	retryAt time.Duration // no dial starts before this
	refused uint64        // requests that arrived up to this one get err
	listed  link[*class]  // in engine.failing while err is set
}

// stopRelying lets another dial start beside c's.
func (c *conn) stopRelying() {
	if !c.slow {
		c.slow = true
		c.class.dialing--
		c.class.slowDials++
	}
}
