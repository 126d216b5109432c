package nestpgx

import (
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// This file carries a guard's permit from the start of an acquire to its end, when the
// connection is known. pgxpool always traces both, on one goroutine, so the permit can wait in
// that goroutine's locker, which allocates nothing. It goes in a new context instead if the
// locker is taken, or if somebody's wrapper stands between pgxpool and the guard.

// A pass is what a gate gave an acquire. Its permit is zero after a refusal.
type pass struct {
	permit permit
	gate   *Gate
	pool   *pgxpool.Pool
}

// A locker's other fields belong to the goroutine that has it.
type locker struct {
	goroutine atomic.Int64 // 0 while it is free
	pass
	hasInner bool     // a hook has begun another acquire on the same goroutine
	_        [15]byte // fills a cache line
}

var lockers [64]locker

func callersLocker() (_ *locker, caller int64) {
	caller = goroutine.ID()
	return &lockers[uint64(caller)%uint64(len(lockers))], caller
}

// A passage is the context of an acquire whose pass is not in a locker. Only isOver changes.
type passage struct {
	context.Context
	pass
	within *locker // that of an outer acquire on the same goroutine, or nil
	isOver bool
}

type anyGuard struct{}

func (p *passage) Value(key any) any {
	if _, isAny := key.(anyGuard); isAny {
		return p
	} else if g, ok := key.(*guard); ok && g == p.gate.guard {
		return p
	}
	return p.Context.Value(key)
}

// A refusal is the context of an acquire that got no permit. pgxpool passes its error on as it is.
type refusal struct {
	*passage
	err error
}

var closedChannel = func() chan struct{} { c := make(chan struct{}); close(c); return c }()

func (refusal) Done() <-chan struct{} { return closedChannel }
func (r refusal) Err() error          { return r.err }

// newPassage returns a refusal if err is set.
func newPassage(ctx context.Context, given pass, err error) context.Context {
	p := &passage{Context: ctx, pass: given}
	if l, caller := callersLocker(); l.goroutine.Load() == caller && l.pool == given.pool {
		p.within, l.hasInner = l, true
	}
	if err != nil {
		return refusal{p, err}
	}
	return p
}

// endPassage reports whether the acquire that is ending has a passage. ctx may also have
// that of an outer acquire, or of one that is long over. within is nil, or the caller's locker.
func (g *guard) endPassage(ctx context.Context, pool *pgxpool.Pool, within *locker, conn *pgx.Conn) bool {
	p, ok := ctx.Value(g).(*passage)
	if !ok || p.pool != pool || within != nil && p.within != within || p.isOver {
		return false
	}
	p.isOver = true
	p.bind(conn)
	return true
}

// isInGuardedAcquire reports whether some guard has given the caller a pass.
func isInGuardedAcquire(ctx context.Context) bool {
	l, caller := callersLocker()
	return l.goroutine.Load() == caller || ctx.Value(anyGuard{}) != nil
}
