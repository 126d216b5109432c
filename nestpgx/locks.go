package nestpgx

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/locks"
)

// This file lets the core ask the server about locks, for a Pool and for a guard.

func sessionID(conn *pgx.Conn) int64 { return int64(conn.PgConn().PID()) }

func isInTransaction(conn *pgx.Conn) bool { return conn.PgConn().TxStatus() != txStatusIdle }

// serverOf goes beneath pgx, so that the user's tracers and statement cache see nothing.
func serverOf(conn *pgx.Conn) locks.Server {
	query := func(ctx context.Context, text string) (rows [][]string, err error) {
		results, err := conn.PgConn().Exec(ctx, text).ReadAll()
		if err != nil {
			return nil, err
		}
		for _, values := range results[0].Rows {
			row := make([]string, len(values))
			for i, value := range values {
				row[i] = string(value)
			}
			rows = append(rows, row)
		}
		return rows, nil
	}
	return locks.Postgres{Query: query, Session: sessionID(conn)}
}

func probeSession(ctx context.Context, s *session, _ bool, use func(locks.Server)) (isSound bool) {
	if s.awaitPing(ctx) != nil {
		return false
	}
	use(serverOf(s.conn))
	return s.isReusable()
}

// forLockProbe marks the context of an acquire that has its permit from a *Gate already.
type forLockProbe struct{}

// probe has a placeholder's permit, for which it gets a connection from pgxpool.
func (g *Gate) probe(ctx context.Context, _ *placeholder, isExtra bool, use func(locks.Server)) (isSound bool) {
	pool := g.pool.Value()
	if pool == nil {
		return true
	}
	if !isExtra {
		g.isProbing.Store(true)
		defer g.isProbing.Store(false)
		if conn, err := pool.Acquire(context.WithValue(ctx, forLockProbe{}, g)); err == nil {
			defer conn.Release()
			use(serverOf(conn.Conn()))
		}
		return true
	}
	config := pool.Config()
	if config.BeforeConnect != nil && config.BeforeConnect(ctx, config.ConnConfig) != nil {
		return true
	}
	if conn, err := pgx.ConnectConfig(ctx, config.ConnConfig); err == nil {
		defer func() { _ = conn.Close(ctx) }() // nobody waits to hear of a failure
		use(serverOf(conn))
	}
	return true
}

// explain adds the report of a lock cycle to the server's error, which a tracer cannot replace.
func (g *Gate) explain(p permit, err error) {
	explained := g.adapted.Explain(p, err)
	if !errors.Is(explained, nestpool.ErrLockCycle) || errors.Is(err, nestpool.ErrLockCycle) {
		return
	}
	var serverErr *pgconn.PgError
	if errors.As(err, &serverErr) {
		serverErr.Message = explained.Error()
	}
}
