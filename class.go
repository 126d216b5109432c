package nestpool

import (
	"cmp"
	"context"
	"fmt"
	"math"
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

// ClassOptions limit one class. All classes share the pool's cap. Under
// RouteByLevel, Max limits only the first level, and the rest apply to each.
type ClassOptions struct {
	// Min is the size below which UnusedTimeout does not shrink the class. Other
	// classes evict these connections last.
	Min int

	// Max is how many of its connections may be in use before its first
	// requests wait. Nested requests may go beyond. The default is no limit.
	Max int

	// UnusedTimeout replaces the pool's, which is the default.
	UnusedTimeout time.Duration
}

func (o *Options) classOptions(name string) ClassOptions {
	c, d := o.Classes[name], o.ClassDefaults
	if name == "" {
		return c
	}
	return ClassOptions{cmp.Or(c.Min, d.Min), cmp.Or(c.Max, d.Max), cmp.Or(c.UnusedTimeout, d.UnusedTimeout)}
}

func (o *Options) validateClasses(capacity int) error {
	check := func(field string, c ClassOptions) error {
		if c.Max > 0 && c.Min > c.Max {
			return badOption(field+".Min", "is %d, which is above its Max of %d", c.Min, c.Max)
		}
		return cmp.Or(checkCount(field+".Min", c.Min, capacity), checkCount(field+".Max", c.Max, math.MaxInt))
	}
	err := check("ClassDefaults", o.ClassDefaults)
	for name := range o.Classes {
		err = cmp.Or(err, check(fmt.Sprintf("Classes[%q]", name), o.classOptions(name)))
	}
	return err
}

type classKey struct {
	name  string
	route int // 0 unless the pool routes by level
}

// A class is a set of interchangeable connections, and the demand for them.
type class struct {
	classKey
	options ClassOptions
	quota   *quota
	refs    int // requests, connections and failures that point to it

	idle   []*conn        // a stack: the most recently used is last
	needy  list[*request] // admitted, and waiting for any connection; deepest first
	hungry link[*class]   // in engine.hungry while needy has members

	open      int // idle or in use
	dialing   int
	slowDials int // in progress, but no longer relied on
	coming    int // being checked for nobody in particular

	lentAt           time.Duration // when it last lent a connection
	failure          dialFailure
	opened, failures int // dials ever, by outcome
}

func newClass(key classKey, o *Options) *class {
	k := &class{classKey: key, options: o.classOptions(key.name)}
	if k.options.Max > 0 {
		k.quota = &quota{most: k.options.Max}
	}
	return k
}

// classLocked returns the named class, which the caller must unref.
func (p *engine) classLocked(key classKey) *class {
	if key.name == "" && key.route == 0 {
		p.base.refs++
		return p.base
	}
	return p.otherClassLocked(key)
}

func (p *engine) otherClassLocked(key classKey) *class {
	k := p.classes[key]
	if k == nil {
		k = newClass(key, &p.options)
		p.classes[key] = k
	}
	k.refs++
	return k
}

// unrefLocked forgets a class that has gone quiet.
func (p *engine) unrefLocked(k *class) {
	if k.refs--; k.refs == 0 {
		delete(p.classes, k.classKey)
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
