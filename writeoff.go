package nestpool

import "time"

// writeOffGrace is how long a hook has to return once its time is up.
const writeOffGrace = 500 * time.Millisecond

// writeOffLocked frees the slot of a hook that ignores its time limit. The server
// may still count that connection, so there are never more of them than the cap.
func (p *engine) writeOffLocked(c *conn) {
	if p.writtenOff >= p.gate.capacity() {
		return
	}
	if c.state != DoesNotExist {
		p.moveLocked(c, DoesNotExist, c.doom)
	}
	p.leaving--
	p.vacateLocked(c)
	c.writtenOff = true
	p.writtenOff++
	p.counters.WriteOffs++
	p.warnLocked("wrote off a connection whose driver ignores its time limit; the server may still count it",
		"connection", c.id, "outstanding", p.writtenOff)
}

// overdueLocked counts the slots that only the limit keeps from being written off.
func (p *engine) overdueLocked() (n int) {
	for _, c := range p.conns {
		n += one((c.task == closing || c.task == abandoned) && p.clock.now >= c.writeOffAt && p.writtenOff >= p.gate.capacity())
	}
	return n
}
