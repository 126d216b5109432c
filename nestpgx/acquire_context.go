package nestpgx

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"
)

// An acquireContext carries a guard's permit from the start of an acquire to its end, when
// the connection is known. Only isOver changes.
type acquireContext struct {
	context.Context
	permit permit // zero after a refusal
	gate   *Gate
	pool   *pgxpool.Pool
	isOver bool
}

// anyGuard is the key of the innermost acquireContext. A *guard is the key of its own.
type anyGuard struct{}

func (c *acquireContext) Value(key any) any {
	if key == any(c.gate.guard) || key == any(anyGuard{}) {
		return c
	}
	return c.Context.Value(key)
}

// A refusal is the context of an acquire that got no permit. pgxpool passes its error on as it is.
type refusal struct {
	*acquireContext
	err error
}

var closedChannel = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

func (refusal) Done() <-chan struct{} { return closedChannel }
func (r refusal) Err() error          { return r.err }
