package nestpool

import "context"

// A Driver tells a pool how to manage connections of type T. Only Connect is
// required. The pool never calls a hook while it holds its lock.
type Driver[T any] struct {
	// Connect opens a connection, on a goroutine of the pool's. Its context has
	// the requester's values, but not its owner, unit or deadline. The pool cancels
	// it when it gives up on the dial, and never once Connect has succeeded.
	// Acquiring from the same pool with it is an error.
	Connect func(context.Context) (T, error)

	// Close closes a connection, on a goroutine of the pool's, within
	// CloseTimeout. The connection counts toward the cap until Close returns,
	// or is written off for ignoring that limit.
	Close func(context.Context, T) error

	// Ping checks an idle connection, on a goroutine of the pool's, within
	// PingTimeout. An error destroys the connection.
	Ping func(context.Context, T) error

	// BeforeLend runs before every loan, on the requester's goroutine and with
	// its context. An error destroys the connection, and another is tried. The
	// request fails with that error once three new connections have been refused.
	BeforeLend func(context.Context, T) error

	// Retag brings a connection from one tag's state to another's; "" is the
	// state of a new one. It runs, and fails, as BeforeLend does.
	Retag func(ctx context.Context, conn T, from, to string) error

	// Reset undoes all that holders did to a connection, for a request that
	// wants a clean or an untagged one. It runs, and fails, as BeforeLend does.
	// If it is nil, a request for a clean connection gets a new one.
	Reset func(context.Context, T) error

	// AfterRelease runs after every Release, on a goroutine of the pool's,
	// within PingTimeout. An error destroys the connection. A request waits for
	// it rather than open another connection.
	AfterRelease func(context.Context, T) error

	// IsFatal says whether an error given to [Conn.Report] means that the
	// server or the way to it has failed. If it is nil, none does.
	IsFatal func(error) bool

	// Abort cuts off a connection that ThinkTimeout has reclaimed, for example
	// by closing its socket. It must be safe while the holder uses the
	// connection; Close follows when the holder releases it. If Abort is nil the
	// pool calls Close at once, which is safe only if holders use
	// [Conn.StartWork].
	Abort func(T)
}

// hooks is a Driver whose connections are boxed. Each is a *T, made by Connect
// here, so everything behind Pool and Conn is written and compiled once.
type hooks = Driver[box]

type box = any

func unbox[T any](b box) T { return *b.(*T) }

func hooksOf[T any](d Driver[T]) hooks {
	h := hooks{
		Close:        boxedHook(d.Close),
		Ping:         boxedHook(d.Ping),
		BeforeLend:   boxedHook(d.BeforeLend),
		AfterRelease: boxedHook(d.AfterRelease),
		Reset:        boxedHook(d.Reset),
		IsFatal:      d.IsFatal,
	}
	if d.Retag != nil {
		h.Retag = func(ctx context.Context, b box, from, to string) error { return d.Retag(ctx, unbox[T](b), from, to) }
	}
	if d.Abort != nil {
		h.Abort = func(b box) { d.Abort(unbox[T](b)) }
	}
	if d.Connect != nil {
		h.Connect = func(ctx context.Context) (box, error) {
			value, err := d.Connect(ctx)
			return &value, err
		}
	}
	return h
}

func boxedHook[T any](hook func(context.Context, T) error) func(context.Context, box) error {
	if hook == nil {
		return nil
	}
	return func(ctx context.Context, b box) error { return hook(ctx, unbox[T](b)) }
}
