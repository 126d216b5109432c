package nestpool

import (
	"context"

	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/owner"
)

// Tracking is how a pool finds the owner of a request. Zero is the package's
// default: ByContext in nestpool, ByGoroutine in the adapters.
type Tracking int

const (
	// ByContext counts holds against the context's owner token. A request
	// without one is a first request.
	ByContext Tracking = iota + 1

	// ByGoroutine counts holds against the acquiring goroutine, so nesting is
	// safe even where the context was lost. A token stands for the goroutine
	// that made it: any other goroutine that uses the token is its child.
	ByGoroutine
)

// WithOwner returns a context with a new owner token, which stands for one
// thread of work, such as a request or a job, in any number of pools.
//
// If ctx already has a token, the new one is its child: it counts what its
// ancestors hold at each moment. A parent does not count its children, nor
// siblings each other.
func WithOwner(ctx context.Context) context.Context { return withToken(ctx, false) }

// WithJointOwner is like WithOwner, but every hold counts against the token
// itself, whichever goroutine acquires and however the pool tracks. Use it when
// one goroutine takes a connection and another carries on the same work.
func WithJointOwner(ctx context.Context) context.Context { return withToken(ctx, true) }

// WithoutOwner returns a context with no owner, for work that outlives its
// request. Its requests are first requests and count against nobody, not even
// the goroutine under [ByGoroutine]. If that work nests, give it an owner of its
// own, with [WithOwner] or [Pool.Do] on the goroutine that does the work.
// It stays in any unit of work; see [Suspend].
func WithoutOwner(ctx context.Context) context.Context {
	c := derive(ctx)
	c.token, c.ownerless = nil, true
	return c
}

// CopyOwner returns a context like dst whose owner is that of src, or none if
// src has none. It takes nothing else from src.
func CopyOwner(dst, src context.Context) context.Context {
	c, from := derive(dst), scopeOf(src)
	c.token, c.ownerless = from.token, from.ownerless
	return c
}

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

// WithTag returns a context whose requests want a connection in the state that
// tag names, such as a language or a search path. They prefer one that has the
// tag; otherwise Driver.Retag brings one to it. Without that hook they get an
// untagged one, for the holder to set up and [Conn.SetTag].
//
// No request gets a connection with another tag as it is, and a request with no
// tag wants an untagged one.
func WithTag(ctx context.Context, tag string) context.Context {
	c := derive(ctx)
	c.tag = tag
	return c
}

// WithClean returns a context whose requests want a connection on which no
// holder has left anything: a new one, or one that has passed Driver.Reset.
func WithClean(ctx context.Context) context.Context {
	c := derive(ctx)
	c.clean = true
	return c
}

// A want is what a request asks of its connection.
type want struct {
	class, tag string
	clean      bool
}

func (r *request) want() conns.Want {
	return conns.Want{Tag: r.scope.tag, Clean: r.scope.clean, Owner: r.ancestors.Holder()}
}

// RouteOf returns, inside Driver.Connect, the level that the connection will
// serve for its whole life. It is 0 unless Options.RouteByLevel is set.
func RouteOf(ctx context.Context) int { return scopeOf(ctx).route }

// A scope is all that a context says to a pool. It is one immutable value, so
// that an acquire searches the context once.
type scope struct {
	token     *owner.Token
	ownerless bool // not even the goroutine is the owner
	want
	unit      *Unit // the innermost
	sharingIn *Unit // the innermost when sharing was chosen
	sharing   Sharing
	route     int     // set only for a driver's hooks
	hookOf    []*core // the pools whose driver received the context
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

func withToken(ctx context.Context, joint bool) *scopedContext {
	both := &struct {
		ctx   scopedContext
		token owner.Token
	}{ctx: scopedContext{ctx, *scopeOf(ctx)}}
	both.token.Init(both.ctx.token, joint)
	both.ctx.token, both.ctx.ownerless = &both.token, false
	return &both.ctx
}

// askerOf returns the calling thread, unless it plays no part in a request.
func (p *core) askerOf(s *scope) (asker owner.Thread) {
	if p.options.Tracking == ByGoroutine && !s.ownerless {
		asker = owner.Current()
	}
	return asker
}
