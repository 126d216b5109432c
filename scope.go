package nestpool

import (
	"context"
	"slices"
)

// A scope is all that a context says to a pool. It is one immutable value, so
// that an acquire searches the context once.
type scope struct {
	token     *token
	ownerless bool // not even the goroutine is the owner
	want
	unit      *Unit // the innermost
	sharingIn *Unit // the innermost when sharing was chosen
	sharing   Sharing
	route     int       // set only for a driver's hooks
	hookOf    []*engine // the pools whose driver received the context
}

type scopeKey struct{}

type scopedContext struct {
	context.Context
	scope
}

func (c *scopedContext) Value(key any) any {
	if _, ok := key.(scopeKey); ok {
		return &c.scope
	}
	return c.Context.Value(key)
}

var emptyScope scope

func scopeOf(ctx context.Context) *scope {
	if c, ok := ctx.(*scopedContext); ok {
		return &c.scope
	}
	if s, ok := ctx.Value(scopeKey{}).(*scope); ok {
		return s
	}
	return &emptyScope
}

// derive returns a child of ctx whose scope may be changed until it is shared.
func derive(ctx context.Context) *scopedContext { return &scopedContext{ctx, *scopeOf(ctx)} }

// hookContext is for work on a connection that outlives the request behind it.
// It keeps that request's values, and drops its deadline, owner and unit of work.
func (p *engine) hookContext(ctx context.Context, k *class) context.Context {
	return &scopedContext{context.WithoutCancel(ctx), scope{
		ownerless: true,
		want:      want{class: k.name},
		route:     k.route,
		hookOf:    append(slices.Clip(scopeOf(ctx).hookOf), p),
	}}
}
