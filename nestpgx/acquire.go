package nestpgx

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
)

var errAllRejected = errors.New("nestpgx: too many failed attempts to acquire a connection; check PrepareConn, BeforeAcquire and ShouldPing")

// AcquireAllIdle returns every idle connection, for a health check, without
// waiting. Release them without acquiring more.
func (p *Pool) AcquireAllIdle(ctx context.Context) []*Conn {
	loans := p.core.AcquireIdle(ctx)
	conns := make([]*Conn, 0, len(loans))
	for _, loan := range loans {
		l := lease{pool: p, loan: loan}
		if keep, err := l.vet(ctx, false); keep && err == nil {
			conns = append(conns, &Conn{l})
		} else {
			loan.Discard()
		}
	}
	return conns
}

// acquire is where every other loan begins.
func (p *Pool) acquire(ctx context.Context) (l lease, err error) {
	if p.traceAcquire != nil {
		var end func(*pgx.Conn, error)
		ctx, end = p.traceAcquire(ctx)
		defer func() { end(l.conn(), err) }()
	}
	for range int(p.config.MaxConns) + 1 {
		loan, err := p.core.Acquire(ctx)
		if err != nil {
			return lease{}, err
		}
		candidate := lease{p, loan, p.transactions.Of(ctx)}
		if candidate.unit != nil {
			joined, err := candidate.unit.Join(ctx, loan, func() (bool, error) { return candidate.vet(ctx, true) })
			if joined {
				return candidate, nil
			} else if err != nil {
				return lease{}, err
			}
			continue
		}
		keep, err := candidate.vet(ctx, true)
		switch {
		case keep && err == nil:
			return candidate, nil
		case keep && loan.Value().isReusable():
			loan.Release()
		default:
			loan.Discard()
		}
		if err != nil {
			return lease{}, err
		}
	}
	return lease{}, errAllRejected
}

// vet runs the hooks that come before a loan, with PrepareConn's results.
func (l lease) vet(ctx context.Context, mayPing bool) (keep bool, err error) {
	c := l.pool.config
	if c.ShouldPing == nil && c.PrepareConn == nil && c.BeforeAcquire == nil {
		return true, nil
	}
	s := l.loan.Value()
	if err := l.loan.StartWork(); err != nil {
		return false, err
	}
	returned := false
	defer func() {
		if l.loan.EndWork(); !returned {
			l.loan.Discard()
		}
	}()
	switch {
	case mayPing && !l.pool.passesPing(ctx, s):
	case c.PrepareConn != nil:
		keep, err = c.PrepareConn(ctx, s.conn)
	default:
		keep = c.BeforeAcquire == nil || c.BeforeAcquire(ctx, s.conn)
	}
	returned = true
	return keep, err
}

func (p *Pool) passesPing(ctx context.Context, s *session) bool {
	should := p.config.ShouldPing
	if should == nil || !should(ctx, ShouldPingParams{Conn: s.conn, IdleDuration: time.Since(s.releasedAt)}) {
		return true
	}
	if p.pingTimeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, p.pingTimeout)
		defer cancel()
	}
	return s.conn.Ping(ctx) == nil
}
