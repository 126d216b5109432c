package nestpgx

import (
	"context"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// This file tells a guard's gate what its holders do.

// startWork marks the holder as at work, for diagnosis.
func (g *guard) startWork(ctx context.Context, conn *pgx.Conn) context.Context {
	_ = g.bindingOf(conn).latest().StartWork() // it fails for a connection that has no permit
	return ctx
}

// endWork reports err, by which the gate learns of work that was cut short. b may be nil.
func (b *binding) endWork(err error) {
	if b == nil {
		return
	}
	permit := b.latest()
	permit.Report(err)
	b.gate.explain(permit, err)
	permit.EndWork()
}

func (g *guard) TraceQueryStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return g.startWork(ctx, conn)
}

func (g *guard) TraceQueryEnd(_ context.Context, conn *pgx.Conn, data pgx.TraceQueryEndData) {
	b := g.bindingOf(conn)
	if b != nil {
		b.gate.adapted.SetInTransaction(b.latest(), isInTransaction(conn))
	}
	b.endWork(data.Err)
}

func (g *guard) TraceBatchStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	return g.startWork(ctx, conn)
}

func (g *guard) TraceBatchQuery(_ context.Context, conn *pgx.Conn, data pgx.TraceBatchQueryData) {
	if data.Err == nil {
		return
	}
	if b := g.bindingOf(conn); b != nil {
		b.gate.explain(b.latest(), data.Err)
	}
}

func (g *guard) TraceBatchEnd(_ context.Context, conn *pgx.Conn, data pgx.TraceBatchEndData) {
	g.bindingOf(conn).endWork(data.Err)
}

func (g *guard) TracePrepareStart(ctx context.Context, conn *pgx.Conn, _ pgx.TracePrepareStartData) context.Context {
	return g.startWork(ctx, conn)
}

func (g *guard) TracePrepareEnd(_ context.Context, conn *pgx.Conn, data pgx.TracePrepareEndData) {
	g.bindingOf(conn).endWork(data.Err)
}

func (g *guard) TraceCopyFromStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceCopyFromStartData) context.Context {
	return g.startWork(ctx, conn)
}

func (g *guard) TraceCopyFromEnd(_ context.Context, conn *pgx.Conn, data pgx.TraceCopyFromEndData) {
	g.bindingOf(conn).endWork(data.Err)
}

// isGuardedStatement reports whether the innermost Acquire on this goroutine is for a call
// that gives its connection back by itself. A guard cannot move rows into memory.
func isGuardedStatement() bool {
	const prefix = "github.com/jackc/pgx/v5/pgxpool.(*Pool)."
	isNext := false
	caller := goroutine.CalledFrom(goroutine.MaxDepth, func(f *goroutine.Frame) bool {
		isCaller := isNext
		isNext = f.Function == prefix+"Acquire"
		return isCaller
	})
	return caller != nil && slices.Contains([]string{prefix + "Exec", prefix + "QueryRow", prefix + "Ping"}, caller.Function)
}

// seesStatements tries isGuardedStatement on a pool of its own, which never connects.
var seesStatements = sync.OnceValue(func() bool {
	config, err := pgxpool.ParseConfig("")
	if err != nil {
		return true // the environment is at fault, which says nothing of pgx
	}
	check := new(statementCheck)
	config.ConnConfig.Tracer = check
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	pool, err := pgxpool.NewWithConfig(ended, config)
	if err != nil {
		return true
	}
	defer pool.Close()
	_, _ = pool.Exec(ended, "") // it fails once the tracer has been called
	return check.wasStatement
})

type statementCheck struct {
	noTracer
	wasStatement bool
}

func (c *statementCheck) TraceAcquireStart(ctx context.Context, _ *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	c.wasStatement = isGuardedStatement()
	return ctx
}
