package nestpool

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/callsite"
)

// A claim is what a caller asks for.
type claim struct {
	ctx       context.Context
	done      <-chan struct{}
	scope     *scope
	unit      *Unit // set if the connection is for this unit
	try       bool
	mode      adapter.Mode
	number    int64 // tells its dials from others; 0 until it waits
	seemsDeep bool  // see looksDeeperLocked
	polls     int   // for which it has seemed so
	level     int   // on arrival
	waited    bool
	site      string // only with TrackCallers
}

func (p *engine) acquire(ctx context.Context, try bool, mode adapter.Mode) (loan, error) {
	var c claim // filled in place, as copying a literal shows in a profile
	c.ctx, c.done, c.scope, c.try, c.mode = ctx, ctx.Done(), scopeOf(ctx), try, mode
	if c.scope.unit != nil {
		if u := p.unitFor(c.scope); u != nil {
			return u.acquire(c)
		}
	}
	if p.options.OnAcquire == nil && !p.options.TrackCallers {
		return p.acquireOwn(&c)
	}
	return p.acquireFor(&c)
}

// acquireFor gets a connection of the caller's own, and tells whoever watches.
func (p *engine) acquireFor(c *claim) (loan, error) {
	if p.options.TrackCallers {
		c.site = callsite.Find()
	}
	if p.options.OnAcquire != nil {
		return p.acquireObserved(c)
	}
	return p.acquireOwn(c)
}

func (p *engine) acquireOwn(c *claim) (loan, error) {
	l, err := p.borrow(c)
	if err == nil && (p.extras.beforeLend != nil || c.scope.clean || c.scope.tag != l.conn.tag) {
		return p.prepare(c, l)
	}
	return l, err
}

// borrow gets a permit and a connection.
func (p *engine) borrow(c *claim) (loan, error) {
	s := c.scope
	if isDone(c.done) {
		return loan{}, p.cancelled(c.ctx)
	}
	if slices.Contains(s.hookOf, p) {
		return loan{}, errAcquireInHook
	}
	asker := p.gate.owners.asker(s)

	var storage [4]*owner
	lineage := storage[:0]
	p.lock()
	if c.unit != nil {
		// The unit's owner will hold it, but what the asker holds counts toward its level.
		lineage = p.gate.owners.lineage(lineage, c.unit.token, c.unit.maker)
	}
	lineage = p.gate.owners.lineage(lineage, s.token, asker)
	var holder *owner
	if len(lineage) > 0 {
		holder = lineage[0]
	} else {
		p.counters.Ownerless++
	}
	level, k := levelOf(lineage), p.classLocked(classKey{name: s.class})
	c.level = level
	partition, free := p.gate.offer(level, k.quota)
	if level > 0 && p.options.TrackCallers {
		p.countNestingLocked(lineage, c.site)
	}

	// Had a waiter any use for a free permit or an idle connection, it would
	// have it already, so taking them here passes nobody.
	if free && c.mode != adapter.Fresh && !p.gate.isTooDeep(level) && (level == 0 || !p.gate.routed) {
		if idle := p.pickLocked(k, &s.want, holder); idle != nil && p.isReadyLocked(idle) {
			k.unshelve(idle)
			l := p.lendLocked(idle, p.gate.grant(lineage, k.quota, level, partition), c, p.clock.now)
			if len(lineage) > 1 {
				p.gate.owners.tidyAll(lineage[1:])
			}
			k.refs-- // the connection still holds k
			p.settleLocked()
			p.unlock()
			return l, nil
		}
	}

	c.seemsDeep = p.looksDeeperLocked(lineage)
	if err := p.refusalLocked(c, k, lineage, free); err != nil {
		p.gate.owners.tidyAll(lineage)
		p.unrefLocked(k)
		p.unlock()
		if errors.Is(err, errAskAgain) {
			c.polls++
			time.Sleep(leavingPoll)
			return p.borrow(c)
		}
		return loan{}, err
	}
	p.lastClaim++
	c.number = p.lastClaim
	r := p.newRequestLocked(c, k)
	p.queued.pushBack(&r.waiting, r)
	p.gate.enqueue(r, lineage, k.quota)
	p.noteDepthLocked(r, level)
	return p.waitAndUnlock(r)
}

// cancelled answers a request whose context had ended before it was made.
func (p *engine) cancelled(ctx context.Context) error {
	p.change(func() { p.counters.Cancels++ })
	return ctx.Err()
}

func (p *engine) borrowIdle(class string) (loans []loan) {
	asked := claim{scope: &emptyScope}
	if p.options.TrackCallers {
		asked.site = callsite.Find()
	}
	p.change(func() {
		k := p.classLocked(classKey{name: class})
		defer p.unrefLocked(k)
		deepest := maxPartitions * one(!p.gate.routed)
		for len(k.idle) > 0 {
			partition, free := p.gate.lowestFree(deepest)
			if !free {
				return
			}
			c := k.idle[len(k.idle)-1]
			k.unshelve(c)
			loans = append(loans, p.lendLocked(c, p.gate.grant(nil, k.quota, 0, partition), &asked, p.clock.now))
			p.tally.acquires--
			c.unobserved = true
		}
	})
	return loans
}

// A strict pool gives loans that are on their way back 5 s to arrive.
const leavingPoll, leavingPolls = 2 * time.Millisecond, 2500

var errAskAgain = errors.New("nestpool: ask again")

// refusalLocked returns why a request may not even wait, or nil.
func (p *engine) refusalLocked(c *claim, k *class, lineage []*owner, free bool) error {
	switch level := levelOf(lineage); {
	case p.closed:
		return ErrClosed
	case c.mode == adapter.IfIdle && p.gate.isTooDeep(level) && (c.seemsDeep || p.gate.strict):
		return ErrNoneFree
	case p.gate.refuses(level) && c.seemsDeep && c.polls < leavingPolls:
		return errAskAgain
	case p.gate.refuses(level):
		return p.tooDeepErrorLocked(c, lineage)
	case c.try && !free:
		return ErrNoneFree
	case level == 0 && !free && p.options.MaxWaiting > 0 && p.gate.queues[0].requests+k.quota.waiting() >= p.options.MaxWaiting:
		p.counters.QueueFull++
		return ErrQueueFull
	}
	return nil
}
