package nestpool

import (
	"context"
	"sync/atomic"

	"github.com/nestpool/nestpool/internal/goroutine"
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

// A token is an owner's identity in a context.
type token struct {
	parent *token
	maker  int64          // the goroutine that made it
	job    *goroutine.Job // the maker's, if any
	joint  bool
	fatal  atomic.Pointer[error] // the last that a nested Do reported
	first  account               // most tokens meet one pool, which then needs no allocation
}

// holder returns the token that a connection taken for t's sake counts against:
// t, unless its parent counts every hold against itself.
func (t *token) holder() *token {
	if t.parent != nil && t.parent.joint {
		return t.parent
	}
	return t
}

// An account is what a token holds in one pool.
type account struct {
	pool  atomic.Uint64 // an id, so that a token keeps no pool alive; 0 if unclaimed
	next  atomic.Pointer[account]
	owner owner
}

func withToken(ctx context.Context, joint bool) *scopedContext {
	both := &struct {
		ctx   scopedContext
		token token
	}{ctx: scopedContext{ctx, *scopeOf(ctx)}}
	t := &both.token
	t.parent, t.maker, t.joint = both.ctx.token, goroutine.ID(), joint
	t.job = goroutine.JobOf(t.maker)
	both.ctx.token, both.ctx.ownerless = t, false
	return &both.ctx
}

// An owner is what one thread of work holds in one pool. That pool's lock guards it.
type owner struct {
	id        int64          // the goroutine, or a negative number once a token has held a connection
	goroutine int64          // 0 for a token
	job       *goroutine.Job // the goroutine's, when it began to hold
	permits   []permit       // a stack, with levels rising
	watchers  list[*party]   // waiting requests whose level depends on it
	party     *party         // the latest of them that it would hold
	storage   [2]permit      // backs permits at the usual depths
}

// level is one above the highest level that o holds.
func (o *owner) level() int {
	if len(o.permits) == 0 {
		return 0
	}
	return int(o.permits[len(o.permits)-1].level) + 1
}
