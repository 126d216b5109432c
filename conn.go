package nestpool

// A Conn is a small value, good for one loan. Copies stand for the same loan,
// and any goroutine may end it. Once it has ended, Release and Discard do
// nothing, even if someone else now has the connection. The zero Conn is a loan
// that has ended.
type Conn[T any] struct{ loan loan }

// Value returns the connection, or the zero T once it has been given back. One
// that was reclaimed is still returned, but has been cut off.
func (c Conn[T]) Value() (value T) {
	if c.loan.isLive() || c.loan.wasReclaimed() {
		value = unbox[T](c.loan.conn.value)
	}
	return value
}

// Release gives the connection back for others to use. It never waits on the
// network. A unit of work keeps its connection until the unit has ended too.
func (c Conn[T]) Release() { c.loan.end(ReasonReleased) }

// Discard gives the connection back to be closed. It does not wait for that.
func (c Conn[T]) Discard() { c.loan.end(ReasonDiscarded) }

// Tag returns the connection's tag, or "" if it has none or the loan has ended.
func (c Conn[T]) Tag() string { return c.loan.tag() }

// SetTag records that the holder has put the connection in the state that tag
// names; see [WithTag]. It does nothing once the loan has ended.
func (c Conn[T]) SetTag(tag string) { c.loan.locked(func() { c.loan.conn.tag = tag }) }

// Resumed reports whether this owner was also the connection's last holder, with
// no reset since, so that what it left there is still usable. An owner gets that
// connection back if it is idle and has the wanted tag.
func (c Conn[T]) Resumed() (resumed bool) {
	c.loan.locked(func() { resumed = c.loan.conn.resumed })
	return resumed
}

// Hijack takes the connection out of the pool for good, and frees its slot. The
// caller must close it. It reports false if the loan had already ended, or
// belongs to a unit of work.
func (c Conn[T]) Hijack() (value T, ok bool) {
	if ok = c.loan.hijack(); ok {
		value = unbox[T](c.loan.conn.value)
	}
	return value, ok
}

// Report tells the pool of an error that the connection gave; nil is fine. If
// Driver.IsFatal says so, the connection is closed when it comes back, and
// Options.Purge applies to the others. A context's error never starts a purge.
func (c Conn[T]) Report(err error) { c.loan.report(err, true) }

// StartWork says that the holder is about to use the connection, which
// ThinkTimeout then leaves alone until EndWork. It returns [ErrReleased] or
// [ErrReclaimed] if the loan has ended, and the connection must then not be
// touched. Each call that returns nil needs an EndWork; such pairs may nest.
func (c Conn[T]) StartWork() error { return c.loan.startWork() }

// EndWork ends what StartWork began.
func (c Conn[T]) EndWork() { c.loan.endWork() }
