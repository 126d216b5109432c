package nestpool

import (
	"context"
	"errors"
)

// A PurgePolicy says what one connection's fatal error does to the others of
// its class. Zero is the package's default: PurgeEntirePool, except in nestsql.
type PurgePolicy int

const (
	// PurgeEntirePool closes the idle connections at once, and those in use when
	// they come back.
	PurgeEntirePool PurgePolicy = iota + 1

	// PurgeFailingOnly leaves the others alone.
	PurgeFailingOnly

	// PurgeCheckAll has each of the others pass Driver.Ping before it is lent again.
	PurgeCheckAll
)

// report dooms the connection if err is fatal, and says whether it was.
func (l loan) report(err error, mayPurge bool) (fatal bool) {
	if err == nil || !l.isLive() {
		return false
	}
	c, p := l.conn, l.conn.pool
	var ours *Error // a nested request failed, which says nothing of this connection
	if p.driver.IsFatal == nil || errors.As(err, &ours) || !p.driver.IsFatal(err) {
		return false
	}
	mayPurge = mayPurge && !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded)
	p.change(func() {
		if !l.isLive() || c.doom != "" {
			return // if it was doomed by a purge, this is the same outage
		}
		c.doom = ReasonFatal
		if mayPurge && !c.suspect {
			p.purgeLocked(c.class.name)
		}
	})
	return true
}

// reportFrom reports the error of a Do callback that was given ctx, unless it
// only passes on what a nested Do has reported for another connection.
func (l loan) reportFrom(ctx *scopedContext, err error) {
	if err == nil {
		return
	}
	if nested := ctx.token.fatal.Load(); nested != nil && errors.Is(err, *nested) {
		return
	}
	if l.report(err, ctx.Err() == nil) {
		fatal := err
		for t := ctx.token.parent; t != nil; t = t.parent {
			t.fatal.Store(&fatal)
		}
	}
}

func (p *engine) purgeLocked(class string) {
	switch p.options.Purge {
	case PurgeFailingOnly:
		return
	case PurgeEntirePool:
		p.retireLocked(ReasonPurged, func(c *conn) bool { return c.class.name == class })
	case PurgeCheckAll:
		p.suspectLocked(class)
	}
	p.counters.Purges++
}

func (p *engine) suspectLocked(class string) {
	for _, c := range p.conns {
		c.suspect = c.suspect || c.class.name == class && c.state != DoesNotExist
	}
}
