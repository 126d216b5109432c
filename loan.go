package nestpool

// A loan is one holder's claim on a connection. It is live while its number is
// the one in conn.lease, whose low bits count the work in progress. Having both
// in one word lets work start without the pool's lock.
type loan struct {
	conn   *conn
	number uint64
	share  *share // set if this is one of several handles on the loan
}

const (
	workMask  = 1<<23 - 1
	reclaimed = workMask + 1 // set in place of a new number
	nextLoan  = reclaimed << 1
)

func (l loan) isHeld() bool { return l.conn != nil && (l.share == nil || !l.share.ended.Load()) }

func (l loan) isLive() bool { return l.isHeld() && l.conn.lease.Load()&^workMask == l.number }

func (l loan) wasReclaimed() bool { return l.isHeld() && l.conn.lease.Load() == l.number|reclaimed }

func (c *conn) endLease() { c.lease.Store(c.lease.Load()&^workMask + nextLoan) }

func (l loan) end(why Reason) {
	if l.conn == nil {
		return
	}
	if l.share != nil {
		l.share.end(why)
		return
	}
	p := l.conn.pool
	p.mu.Lock()
	if l.isLive() {
		p.freshenLocked()
		p.endLoanLocked(l.conn, why)
	} else if l.wasReclaimed() {
		p.closeReclaimedLocked(l.conn)
	}
	p.unlock()
}

func (l loan) hijack() (ok bool) {
	if l.conn == nil || l.share != nil {
		return false
	}
	c, p := l.conn, l.conn.pool
	p.change(func() {
		if ok = l.isLive(); ok {
			c.endLease()
			p.unseatLocked(c)
			p.moveLocked(c, DoesNotExist, ReasonHijacked)
			p.vacateLocked(c)
		}
	})
	return ok
}

func (l loan) startWork() error {
	for l.isHeld() {
		lease := l.conn.lease.Load()
		if lease&^workMask != l.number {
			break
		}
		if lease&workMask == workMask || l.conn.lease.CompareAndSwap(lease, lease+1) {
			if p := l.conn.pool; !p.seesWork.Load() {
				p.seesWork.Store(true)
			}
			return nil
		}
	}
	if l.wasReclaimed() {
		return ErrReclaimed
	}
	return ErrReleased
}

func (l loan) endWork() {
	if l.isLive() && l.conn.pool.options.ThinkTimeout != forever {
		l.conn.workedAt.Store(int64(readClock()))
	}
	for l.conn != nil {
		lease := l.conn.lease.Load()
		if lease&^workMask != l.number || lease&workMask == 0 || l.conn.lease.CompareAndSwap(lease, lease-1) {
			return
		}
	}
}

// use runs fn as one piece of work, and ends the loan.
func (l loan) use(fn func() error) error {
	why := ReasonDiscarded // unless fn returns
	defer func() { l.end(why) }()
	if err := l.startWork(); err != nil {
		return err
	}
	err := fn()
	l.endWork()
	why = ReasonReleased
	return err
}
