package nestpool

// A Conn is a small value, good for one loan. Copies stand for the same loan,
// and any goroutine may end it. Once it has ended, Release and Discard do
// nothing, even if someone else now has the connection. The zero Conn is a loan
// that has ended.
type Conn[T any] struct{ loan loan }

// Value returns the connection, or the zero T once it has been given back.
func (c Conn[T]) Value() (value T) {
	if c.loan.isLive() {
		value = unbox[T](c.loan.conn.value)
	}
	return value
}

// Release gives the connection back for others to use. It never waits on the network.
func (c Conn[T]) Release() { c.loan.end(ReasonReleased) }

// Discard gives the connection back to be closed. It does not wait for that.
func (c Conn[T]) Discard() { c.loan.end(ReasonDiscarded) }

// StartWork says that the holder is about to use the connection. It returns
// [ErrReleased] if the loan has ended, and the connection must then be left
// alone. Each call that returns nil needs an EndWork; such pairs may nest.
func (c Conn[T]) StartWork() error { return c.loan.startWork() }

// EndWork ends what StartWork began.
func (c Conn[T]) EndWork() { c.loan.endWork() }

// A loan is one holder's claim on a connection. It is live while its number is
// the one in conn.lease, whose low bits count the work in progress. Having both
// in one word lets work start without the pool's lock.
type loan struct {
	conn   *conn
	number uint64
}

const (
	workMask = 1<<23 - 1
	nextLoan = workMask + 1
)

func (l loan) isLive() bool { return l.conn != nil && l.conn.lease.Load()&^workMask == l.number }

func (c *conn) endLease() { c.lease.Store(c.lease.Load()&^workMask + nextLoan) }

func (l loan) end(why Reason) {
	if l.conn == nil {
		return
	}
	p := l.conn.pool
	p.mu.Lock()
	if l.isLive() {
		p.freshenLocked()
		p.endLoanLocked(l.conn, why)
	}
	p.unlock()
}

func (l loan) startWork() error {
	for l.conn != nil {
		lease := l.conn.lease.Load()
		if lease&^workMask != l.number {
			break
		}
		if lease&workMask == workMask || l.conn.lease.CompareAndSwap(lease, lease+1) {
			return nil
		}
	}
	return ErrReleased
}

func (l loan) endWork() {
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
