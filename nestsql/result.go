package nestsql

import "database/sql/driver"

// A Result is read after its loan has ended. Most are plain values. For one that may ask its
// connection, database/sql keeps that apart from the next user's calls, and so must the pool.

// A liveResult is such a Result. Nothing is asked of it until the caller asks.
type liveResult struct {
	conn  *physical
	inner driver.Result
}

func (c *physical) resultOf(r driver.Result) driver.Result {
	if _, isCount := r.(driver.RowsAffected); isCount || r == nil || r == driver.ResultNoRows || c.hasPlainResults {
		return r
	}
	c.hasLiveResults = true
	return liveResult{c, r}
}

func (r liveResult) LastInsertId() (int64, error) {
	r.conn.calls.Lock()
	defer r.conn.calls.Unlock()
	return r.inner.LastInsertId()
}

func (r liveResult) RowsAffected() (int64, error) {
	r.conn.calls.Lock()
	defer r.conn.calls.Unlock()
	return r.inner.RowsAffected()
}

// excludeResults keeps earlier Results off the connection, until the function that it returns is called.
func (c *physical) excludeResults() (done func()) {
	if !c.hasLiveResults {
		return func() {}
	}
	c.calls.Lock()
	return c.calls.Unlock
}
