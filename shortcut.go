package nestpool

import (
	"context"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/stock"
)

// This file has a shorter way for the commonest loan: the only one of an owner without
// ancestors, while nobody waits. It takes the same lock as pool.go and leaves the same
// state, so either may end what the other began, and the rest can be read without it.

// shortcuts say which of the two a pool's options allow.
type shortcuts struct{ acquire, release bool }

func shortcutsFor(o *Options, d *hooks, g *gate) shortcuts {
	isPlain := !o.timesLoans && !o.watchesHolders && !g.routed
	return shortcuts{
		acquire: isPlain && o.OnAcquire == nil && d.beforeLend == nil && g.quotas == nil,
		release: isPlain && d.AfterRelease == nil,
	}
}

// isCalmLocked reports whether nobody has to hear of a loan's start or end.
func (p *core) isCalmLocked() bool {
	return p.waitingLocked()|p.gate.ceiling == 0 && !p.spares.isAlert && p.tasks.changed == nil
}

func (p *core) acquireByShortcut(ctx context.Context) (loan, error) {
	s := scopeOf(ctx)
	if !p.shortcuts.acquire || !s.isPlain() || p.mu.IsCrowded() || ctx.Err() != nil {
		return p.acquire(ctx, s, adapter.Usual)
	}
	asker := p.askerOf(s)
	id, isSole := s.token.SoleOwner(asker)
	if !isSole {
		return p.acquire(ctx, s, adapter.Usual)
	}
	if asker.Goroutine == 0 {
		asker.Goroutine = goroutine.ID()
	}

	p.mu.Mutex.Lock()
	var slot *stock.Slot
	if p.isCalmLocked() && p.gate.isOpen() && p.gate.owners.Find(id) == nil {
		if !p.options.isTimeless || !p.clock.IsFresh() {
			p.advanceLocked(clock.Read())
		}
		slot = p.stock.TakePlain(id)
	}
	if slot == nil {
		p.mu.Unlock()
		return p.acquire(ctx, s, adapter.Usual)
	}
	c := connOf(slot)
	c.wait = queueWait{}
	c.lentAt, c.thread = p.clock.Now(), thread{goroutine: asker.Goroutine}
	c.isNew, c.isObserved, c.isOnSpare, c.resumed = false, true, false, id != 0 && slot.LastOwner() == id
	c.seat = p.gate.grantSole(id)
	if id == 0 {
		p.ledger.Ownerless++
	}
	c.seat.owner.Attach(&c.ofOwner)
	p.monitor.Moved()
	p.ledger.Acquires++
	l := loan{conn: c, number: c.lease.Load()}
	if p.stock.IsSettled() { // all that settleLocked and unlock come to in a calm pool, without the calls
		p.mu.Unlock()
	} else {
		p.serveLocked()
		p.unlock()
	}
	return l, nil
}

func (l loan) releaseByShortcut() {
	c := l.conn
	if c == nil || l.share != nil || !c.pool.shortcuts.release || c.pool.mu.IsCrowded() {
		l.end(stock.Released)
		return
	}
	p := c.pool
	p.mu.Mutex.Lock()
	if !l.isLive() || !p.isCalmLocked() || !p.gate.isSole(c.seat) {
		p.releaseAndUnlock(l, stock.Released, 0)
		return
	}
	if !p.clock.IsFresh() {
		p.advanceLocked(clock.Read())
	}
	p.ledger.HoldTime += p.clock.Now() - c.lentAt
	p.monitor.Moved()
	p.gate.giveBackSole(c.endLoan())
	p.stock.Return(&c.Slot, c.seat.owner.ID(), stock.Released)
	if p.stock.IsSettled() {
		p.mu.Unlock()
	} else {
		p.serveLocked()
		p.unlock()
	}
}
