package nestsql

import (
	"cmp"
	"database/sql/driver"
	"slices"
)

const maxCachedStatements = 256

// A statementCache holds one connection's prepared statements while no stmt is
// using them. The most recently used is last.
type statementCache struct {
	entries    []cachedStatement
	closesSeen uint64 // plans.closes when it last had no closed plan
	dirty      bool   // it was given one since
	unitPlans  int
	unitErr    error // from closing one of those
}

type cachedStatement struct {
	plan *plan
	stmt driver.Stmt
}

func (c *statementCache) take(p *plan) driver.Stmt {
	for i, e := range slices.Backward(c.entries) {
		if e.plan == p {
			c.entries = slices.Delete(c.entries, i, i+1)
			c.count(p, -1)
			return e.stmt
		}
	}
	return nil
}

func (c *statementCache) put(p *plan, s driver.Stmt) {
	c.entries = append(c.entries, cachedStatement{p, s})
	c.count(p, 1)
	c.dirty = c.dirty || p.closed.Load() || len(c.entries) > maxCachedStatements
}

func (c *statementCache) count(p *plan, change int) {
	p.cached.Add(int64(change))
	if p.inUnit {
		c.unitPlans += change
	}
}

// closeIf returns the first error, which only a statement that writes has to tell.
func (c *statementCache) closeIf(chosen func(*plan) bool) (err error) {
	var closing []driver.Stmt
	c.entries = slices.DeleteFunc(c.entries, func(e cachedStatement) bool {
		isChosen := chosen(e.plan)
		if isChosen {
			c.count(e.plan, -1)
			closing = append(closing, e.stmt)
		}
		return isChosen
	})
	for _, s := range closing {
		err = cmp.Or(err, s.Close())
	}
	return err
}

func (c *statementCache) needsTrim(ps *plans) bool {
	if closes := ps.closes.Load(); closes != c.closesSeen {
		c.closesSeen = closes
		c.dirty = c.dirty || slices.ContainsFunc(c.entries, func(e cachedStatement) bool { return e.plan.closed.Load() })
	}
	return c.dirty
}

// trim closes what is over the limit or no longer wanted.
func (c *statementCache) trim() error {
	c.dirty = false
	err := c.closeIf(func(p *plan) bool { return p.closed.Load() })
	excess := len(c.entries) - maxCachedStatements
	return cmp.Or(err, c.closeIf(func(*plan) bool { excess--; return excess >= 0 }))
}

// unitPlan returns the open plan that the present Transact has for text, or nil.
func (c *statementCache) unitPlan(text string) *plan {
	for _, e := range slices.Backward(c.entries) {
		if e.plan.inUnit && e.plan.text == text && !e.plan.closed.Load() {
			return e.plan
		}
	}
	return nil
}

// closeUnitPlans closes those that the user has closed, or all. That may finish a COPY.
func (c *statementCache) closeUnitPlans(all bool) {
	if c.unitPlans == 0 {
		return
	}
	c.unitErr = cmp.Or(c.unitErr, c.closeIf(func(p *plan) bool {
		if p.inUnit && all {
			p.closed.Store(true)
		}
		return p.inUnit && p.closed.Load()
	}))
}
