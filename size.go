package nestpool

import (
	"context"
	"errors"
	"fmt"
)

func (p *engine) resize(primary int, reserved []int) error {
	primary, reserved = defaultSizes(primary, reserved)
	if _, err := checkSizes(primary, reserved); err != nil {
		return err
	}
	var err error
	p.change(func() {
		switch routes := p.gate.count - 1; {
		case p.closed:
			err = ErrClosed
		case p.gate.routed && len(reserved) != routes:
			err = badOption("Reserved", "has %d partitions, but under RouteByLevel it must keep its %d", len(reserved), routes)
		default:
			p.gate.resize(primary, reserved)
			p.draining = true
		}
	})
	return err
}

func (p *engine) isOverCapLocked() bool { return p.stayingLocked() > p.gate.capacity() }

// drainLocked closes what a shrunk pool has no room for and nobody is using.
func (p *engine) drainLocked() {
	for p.isOverCapLocked() {
		if !p.makeRoomLocked(ReasonShrunk) {
			return
		}
	}
	p.draining = false
	for _, part := range &p.gate.partitions {
		p.draining = p.draining || part.out > part.size
	}
}

func (p *engine) trimIdleLocked() {
	for p.inState[InFreePool] > max(p.maxIdle, p.options.MinIdle) {
		if !p.evictLocked(ReasonSurplus) {
			return
		}
	}
}

func (p *engine) retune(set func(*Options)) {
	p.change(func() {
		set(&p.options)
		for _, c := range p.conns {
			p.setExpiryLocked(c)
		}
		p.clock.configure(&p.options)
		p.startTickLocked()
	})
}

func (p *engine) warm(ctx context.Context, n int) error {
	if n < 0 {
		return fmt.Errorf("nestpool: cannot warm %d connections", n)
	}
	s, done := scopeOf(ctx), ctx.Done()
	p.lock()
	var err error
	for route := (p.gate.count - 1) * one(p.gate.routed); route >= 0 && err == nil; route-- {
		k, want := p.classLocked(classKey{s.class, route}), n
		if route > 0 {
			want = min(n, 1)
		}
		err = p.warmLocked(ctx, done, k, want)
		p.unrefLocked(k)
	}
	p.unlock()
	if errors.Is(err, errLeft) {
		return ctx.Err()
	}
	return err
}

func (p *engine) warmLocked(ctx context.Context, done <-chan struct{}, k *class, n int) error {
	// Those that close again still count, or a short timeout could make this endless.
	target, failures := k.opened+n-k.open, k.failures
	for {
		switch {
		case p.closed:
			return ErrClosed
		case k.opened >= target || k.dialing+k.slowDials == 0 && p.stayingLocked() >= p.gate.capacity():
			return nil
		case isDone(done):
			return errLeft
		case k.failures > failures && k.failure.err != nil:
			return p.causeErrorLocked(k, "cannot connect", k.failure.err)
		}
		p.openSparesLocked(ctx, k, target-k.opened)
		p.awaitChangeLocked(done)
	}
}
