package nestsql

import (
	"database/sql/driver"
	"slices"
	"sync"
	"sync/atomic"
)

// A query stands for all the open statements with one text. Connections keep it
// prepared only while there is one, so that closing a sql.Stmt and preparing it
// again reaches the server, as code that changes the schema expects.
type query struct {
	text   string
	opened int // guarded by queries.mu
	closed atomic.Bool
}

type queries struct {
	mu     sync.Mutex
	byText map[string]*query

	closes atomic.Uint64 // lets a cache see that it has nothing to drop
}

func (qs *queries) open(text string) *query {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	q := qs.byText[text]
	if q == nil {
		if qs.byText == nil {
			qs.byText = map[string]*query{}
		}
		q = &query{text: text}
		qs.byText[text] = q
	}
	q.opened++
	return q
}

func (qs *queries) close(q *query) {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	if q.opened--; q.opened > 0 {
		return
	}
	delete(qs.byText, q.text)
	q.closed.Store(true)
	qs.closes.Add(1)
}

const maxCachedStatements = 256

// A statementCache holds one connection's prepared statements while no stmt is
// using them. The most recently used is last.
type statementCache struct {
	entries    []cachedStatement
	closesSeen uint64
}

type cachedStatement struct {
	query *query
	stmt  driver.Stmt
}

func (c *statementCache) take(q *query) driver.Stmt {
	for i, e := range slices.Backward(c.entries) {
		if e.query == q {
			c.entries = slices.Delete(c.entries, i, i+1)
			return e.stmt
		}
	}
	return nil
}

func (c *statementCache) put(q *query, s driver.Stmt) {
	c.entries = append(c.entries, cachedStatement{q, s})
}

// trim closes what is over the limit or no longer wanted.
func (c *statementCache) trim(qs *queries) {
	closes, excess := qs.closes.Load(), len(c.entries)-maxCachedStatements
	if closes == c.closesSeen && excess <= 0 {
		return
	}
	c.closesSeen = closes
	c.entries = slices.DeleteFunc(c.entries, func(e cachedStatement) bool {
		if excess <= 0 && !e.query.closed.Load() {
			return false
		}
		excess--
		_ = e.stmt.Close() // nobody is left to tell
		return true
	})
}

func (c *statementCache) closeAll() {
	for _, e := range c.entries {
		_ = e.stmt.Close() // the connection goes next
	}
	c.entries = nil
}
