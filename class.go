package nestpool

import (
	"context"
	"slices"
	"time"
)

// WithClass returns a context whose requests are served only by connections of
// the named class, such as a tenant or a database user. A connection belongs
// for life to the class that it was opened for. The default class is "".
func WithClass(ctx context.Context, class string) context.Context {
	c := derive(ctx)
	c.class = class
	return c
}

// ClassOf returns the class that [WithClass] put in ctx, or "". Inside a
// [Driver] hook it is the connection's class.
func ClassOf(ctx context.Context) string { return scopeOf(ctx).class }

// A class is a set of interchangeable connections, and the demand for them.
type class struct {
	name string
	refs int // requests, connections and failures that point to it

	idle   []*conn        // a stack: the most recently used is last
	needy  list[*request] // admitted, and waiting for any connection; deepest first
	hungry link[*class]   // in engine.hungry while needy has members

	open    int // idle or in use
	dialing int
	coming  int // being checked for nobody in particular

	lentAt           time.Duration // when it last lent a connection
	failure          dialFailure
	opened, failures int // dials ever, by outcome
}

// classLocked returns the named class, which the caller must unref.
func (p *engine) classLocked(name string) *class {
	if name == "" {
		p.base.refs++
		return p.base
	}
	k := p.classes[name]
	if k == nil {
		k = &class{name: name}
		p.classes[name] = k
	}
	k.refs++
	return k
}

// unrefLocked forgets a class that has gone quiet.
func (p *engine) unrefLocked(k *class) {
	if k.refs--; k.refs == 0 {
		delete(p.classes, k.name)
	}
}

// shelve adds an idle connection, keeping the stack in order of last use.
func (k *class) shelve(c *conn) {
	k.idle = append(k.idle, c)
	for i := len(k.idle) - 1; i > 0 && k.idle[i-1].idleSince > c.idleSince; i-- {
		k.idle[i-1], k.idle[i] = c, k.idle[i-1]
	}
}

func (k *class) unshelve(c *conn) {
	i := len(k.idle) - 1
	if k.idle[i] != c {
		i = slices.Index(k.idle, c)
		copy(k.idle[i:], k.idle[i+1:])
		i = len(k.idle) - 1
	}
	k.idle[i] = nil
	k.idle = k.idle[:i]
}

// pick returns the idle connection that suits a request best, or nil.
func (k *class) pick() *conn {
	if len(k.idle) == 0 {
		return nil
	}
	return k.idle[len(k.idle)-1]
}

// dialFailure is a class's recent run of failed dials.
type dialFailure struct {
	err     error
	at      time.Duration
	rounds  int           // dials that fail side by side are one round
	retryAt time.Duration // no dial starts before this
	refused uint64        // requests that arrived up to this one get err
	listed  link[*class]  // in engine.failing while err is set
}
