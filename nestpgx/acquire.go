package nestpgx

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/jackc/puddle/v2"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

var (
	errAllRejected = errors.New("nestpgx: too many failed attempts to acquire a connection; check PrepareConn, BeforeAcquire and ShouldPing")

	// Programs written for pgxpool look for puddle's error.
	errClosed = fmt.Errorf("%w (%w)", nestpool.ErrClosed, puddle.ErrClosedPool)
)

// AcquireAllIdle returns every idle connection, for a health check, without
// waiting. Release them without acquiring more.
func (p *Pool) AcquireAllIdle(ctx context.Context) []*Conn {
	handles := p.core.AcquireIdle(ctx)
	conns := make([]*Conn, 0, len(handles))
	for _, handle := range handles {
		l := loan{pool: p, handle: handle}
		switch v := l.vet(ctx, false); {
		case v.keep && v.err == nil:
			conns = append(conns, &Conn{l})
		case handle.Value() != nil && handle.Value().pinging != nil:
			l.putBack()
		default:
			handle.Discard()
		}
	}
	return conns
}

// acquire is where every other loan begins.
func (p *Pool) acquire(ctx context.Context, mode adapter.Mode) (c Conn, err error) {
	if len(p.acquireTracers) > 0 {
		ctx = p.traceAcquireStart(ctx)
		defer func() { p.traceAcquireEnd(ctx, TraceAcquireEndData{Conn: c.loan.conn(), Err: err}) }()
	}
	var pingErr error
	for tries := 0; tries == 0 || tries <= p.core.Stats().Cap; tries++ {
		start := p.stopwatch.start()
		handle, err := p.adapted.Borrow(ctx, mode)
		if err == nestpool.ErrClosed { //nolint:errorlint // wrapped, it would be a hook's error from another pool
			return Conn{}, errClosed
		} else if err != nil {
			return Conn{}, err
		}
		p.stopwatch.stop(start)
		candidate := loan{p, handle, p.transactions.Of(ctx)}
		if candidate.unit == nil && !p.config.hasLendHooks() {
			return Conn{candidate}, nil
		}
		v := candidate.admit(ctx)
		if v.err != nil {
			return Conn{}, v.err
		} else if v.keep {
			return Conn{candidate}, nil
		}
		pingErr = cmp.Or(v.pingErr, pingErr)
	}
	if pingErr != nil {
		return Conn{}, fmt.Errorf("%w; the last ping that failed: %w", errAllRejected, pingErr)
	}
	return Conn{}, errAllRejected
}

func (c *Config) hasLendHooks() bool {
	return c.ShouldPing != nil || c.PrepareConn != nil || c.BeforeAcquire != nil
}

// A verdict is PrepareConn's results, or their equivalent.
type verdict struct {
	keep    bool  // the connection is sound
	err     error // the request fails
	pingErr error // why it is not
}

// admit ends the loan unless the verdict is to keep it, with no error.
func (l loan) admit(ctx context.Context) (v verdict) {
	if l.unit != nil {
		v.keep, v.err = l.unit.Join(ctx, l.handle, func() (bool, error) {
			v = l.vet(ctx, true)
			return v.keep, v.err
		})
		return v
	}
	v = l.vet(ctx, true)
	if !v.keep {
		l.handle.Discard()
	} else if v.err != nil {
		l.putBack()
	}
	return v
}

// putBack ends a loan that did not reach its caller.
func (l loan) putBack() {
	if s := l.handle.Value(); s != nil && s.endLoan(l.pool.config, false) {
		l.handle.Release()
	} else {
		l.handle.Discard()
	}
}

// vet runs the hooks that come before a loan.
func (l loan) vet(ctx context.Context, mayPing bool) verdict {
	c := l.pool.config
	if !c.hasLendHooks() {
		return verdict{keep: true}
	}
	s := l.handle.Value()
	if err := l.handle.StartWork(); err != nil {
		return verdict{err: err}
	}
	returned := false
	defer func() {
		l.handle.EndWork()
		if !returned {
			l.handle.Discard()
		}
	}()
	v := verdict{pingErr: s.awaitPing(ctx)}
	if v.pingErr == nil && mayPing {
		v.pingErr = c.pingIfAsked(ctx, s)
	}
	switch {
	case s.pinging != nil:
		v = verdict{keep: true, err: ctx.Err()}
	case v.pingErr != nil:
		v.err = ctx.Err()
	case c.PrepareConn != nil:
		v.keep, v.err = c.PrepareConn(ctx, s.conn)
	default:
		v.keep = c.BeforeAcquire == nil || c.BeforeAcquire(ctx, s.conn)
	}
	returned = true
	return v
}
