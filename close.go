package nestpool

import (
	"context"
	"fmt"
)

func (p *engine) close(ctx context.Context) error {
	done := ctx.Done()
	p.lock()
	if !p.closed {
		p.closed = true
		for _, waiting := range []*list[*request]{&p.queued, &p.admitted} {
			for r := range waiting.all() {
				p.failLocked(r, ErrClosed)
			}
		}
		p.retireLocked(ReasonClosed, everyConn)
		p.announceLocked()
	}
	for (len(p.conns) > p.overdueLocked() || p.running > p.writtenOff+p.overdueLocked()) && !isDone(done) {
		p.awaitChangeLocked(done)
	}
	var out *Error
	if len(p.conns) > p.overdueLocked() {
		out = p.errorLocked(fmt.Sprintf("closed with %d connections still in use and %d still opening or closing",
			p.inState[InUse], len(p.conns)-p.inState[InUse]))
		out.Holders = p.longestHoldersLocked()
	} else {
		p.clock.stop()
	}
	p.unlock()
	if out == nil {
		return nil
	}
	out.causes = contextCauses(ctx)
	return out
}
