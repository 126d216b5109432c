package nestpool

import (
	"context"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
)

func init() {
	adapter.Attach = func(options, extras any) { options.(*Options).extras = extras }
}

// extras are an adapter's settings, with connections boxed.
type extras struct {
	adapter.Settings
	patientDials, patientWaits bool
	beforeLend                 func(ctx context.Context, conn box, ownDial bool) error
	isLeaving                  func(box) bool
}

// extrasOf needs options whose defaults have not been applied yet.
func extrasOf[T any](p *Pool[T], d *hooks, o *Options) (x extras) {
	if hook := d.BeforeLend; hook != nil {
		x.beforeLend = func(ctx context.Context, b box, _ bool) error { return hook(ctx, b) }
	}
	if given, ok := o.extras.(*adapter.Extras[T, Conn[T]]); ok {
		given.Pool, x.Settings = adapted[T]{p}, given.Settings
		x.patientDials, x.patientWaits = x.Patient && o.DialTimeout == 0, x.Patient && o.AcquireTimeout == 0
		if given.BeforeLend != nil {
			x.beforeLend = func(ctx context.Context, b box, own bool) error { return given.BeforeLend(ctx, unbox[T](b), own) }
		}
		if given.IsLeaving != nil {
			x.isLeaving = func(b box) bool { return given.IsLeaving(unbox[T](b)) }
		}
	}
	if x.Values == nil {
		x.Values = context.Background()
	}
	return x
}

// adapted is a pool as an adapter sees it.
type adapted[T any] struct{ pool *Pool[T] }

func (a adapted[T]) Borrow(ctx context.Context, mode adapter.Mode) (Conn[T], error) {
	l, err := a.pool.engine.acquire(ctx, mode == adapter.IfIdle, mode)
	return Conn[T]{l}, err
}

func (adapted[T]) DiscardStuck(c Conn[T]) {
	c.loan.locked(func() { c.loan.conn.stuck = true })
	c.Discard()
}

func (a adapted[T]) Visit(chosen func(T) bool, hook func(context.Context, T) error) {
	p := a.pool.engine
	p.lock()
	defer p.unlock()
	visited := slices.DeleteFunc(slices.Clone(p.conns), func(c *conn) bool { return !c.isShelved() || !chosen(unbox[T](c.value)) })
	for _, c := range visited {
		c.class.unshelve(c)
		c.visited = true
		p.checkLocked(c, nil, "Ping", boxedHook(hook))
	}
	for slices.ContainsFunc(visited, func(c *conn) bool { return c.visited && c.task == checking }) {
		p.awaitChangeLocked(nil)
	}
}

func (a adapted[T]) Queued() (int64, time.Duration) {
	p := a.pool.engine
	p.lock()
	defer p.unlock()
	return p.tally.permitWaits, p.tally.permitWaitTime
}

// looksDeeperLocked reports whether a request is too deep only by loans that are
// on their way back, such as a cancelled transaction's.
func (p *engine) looksDeeperLocked(lineage []*owner) bool {
	level := levelOf(lineage)
	if p.extras.isLeaving == nil || !p.gate.isTooDeep(level) {
		return false
	}
	for _, c := range p.conns {
		level -= one(c.isLent() && slices.Contains(lineage, c.seat.owner) && p.extras.isLeaving(c.value))
	}
	return !p.gate.isTooDeep(level)
}
