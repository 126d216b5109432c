package integration

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/servers"
)

var pgxSeeds = flag.Uint64("pgxseeds", 4, "how many random programs to run on pgxpool and nestpgx")

func TestRandomProgramsActAsOnPgxpool(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t, "create table items (n int)")
	for seed := range *pgxSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			want, got := runPgxProgram(t, db.DSN, seed, openStockTwin), runPgxProgram(t, db.DSN, seed, openOurTwin)
			for i := range min(len(want), len(got)) {
				require.Equal(t, want[i], got[i], "after\n%s", strings.Join(want[max(0, i-20):i], "\n"))
			}
			require.Len(t, got, len(want))
		})
	}
}

// A pgxProgram makes the same choices on either pool, for as long as they act alike.
type pgxProgram struct {
	*twin
	t      *testing.T
	random *rand.Rand
	holds  []pgxHold
}

// A pgxHold keeps a connection out until end is called.
type pgxHold struct {
	queries twinQueries // nil if the connection is busy
	end     func(context.Context)
}

func runPgxProgram(t *testing.T, dsn string, seed uint64, open func(*testing.T, string, *rand.Rand) *twin) []string {
	random := rand.New(rand.NewPCG(seed, 0))
	p := &pgxProgram{twin: open(t, dsn, random), t: t, random: random}
	const steps = 60
	for step := 0; step < steps || len(p.holds) > 0; step++ {
		ctx, cancel := context.WithCancel(context.WithValue(t.Context(), twinStepKey{}, step))
		if random.IntN(15) == 0 {
			cancel()
		}
		p.locked(func() {
			if p.step, p.fault = step, ""; random.IntN(3) == 0 {
				p.fault = twinFaults[random.IntN(len(twinFaults))]
			}
		})
		switch n := random.IntN(40); {
		case len(p.holds) > 0 && (step >= steps || n < 10):
			p.endHold(ctx, random.IntN(len(p.holds)))
		case n < 20 && len(p.holds) < twinCap-2: // at the cap, a retry would race with the close before it
			p.beginHold(ctx)
		case n < 35:
			p.statement(ctx, p.target())
		case n < 36:
			p.note("Ping", p.Ping(ctx))
		case n < 37:
			p.Reset()
		case n < 39:
			p.takeAllIdle(ctx)
		default:
			p.waitAtTheCap(ctx)
		}
		p.settle(t)
		cancel()
	}
	p.Close()
	p.settle(t)
	p.note("after Close", p.Ping(t.Context()))
	return p.log
}

func (p *pgxProgram) target() twinQueries {
	if i := p.random.IntN(len(p.holds) + 1); i < len(p.holds) && p.holds[i].queries != nil {
		return p.holds[i].queries
	}
	return p.twinPool
}

func (p *pgxProgram) statement(ctx context.Context, on twinQueries) {
	statements := []string{
		"select 1", "select generate_series(1, 3)", "select 1 where false", "select 1 / (2 - generate_series(1, 3))",
		"select 'a'", "selec", "begin", "select pg_terminate_backend(pg_backend_pid())::int",
	}
	sql, n := statements[p.random.IntN(len(statements))], 0
	switch p.random.IntN(5) {
	case 0:
		tag, err := on.Exec(ctx, sql)
		p.note("Exec", sql, tag, err)
	case 1:
		err := on.QueryRow(ctx, sql).Scan(&n)
		p.note("QueryRow", sql, n, err)
	case 2:
		rows, err := on.Query(ctx, sql)
		all, rowsErr := pgx.CollectRows(rows, pgx.RowTo[int])
		p.note("Query", sql, err, all, rowsErr, rows.Err(), rows.CommandTag(), rows.Next())
	case 3:
		batch := new(pgx.Batch)
		batch.Queue("select 7").QueryRow(func(row pgx.Row) error { return row.Scan(&n) })
		batch.Queue(sql)
		results := on.SendBatch(ctx, batch)
		err := results.Close()
		p.note("SendBatch", sql, n, err, results.Close())
	default:
		copied, err := on.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"n"}, pgx.CopyFromRows([][]any{{1}, {2}}))
		p.note("CopyFrom", copied, err)
	}
}

func (p *pgxProgram) hold(queries twinQueries, end func(context.Context)) {
	p.holds = append(p.holds, pgxHold{queries, end})
	p.held++
}

func (p *pgxProgram) endHold(ctx context.Context, i int) {
	p.holds[i].end(ctx)
	p.holds = slices.Delete(p.holds, i, i+1)
	p.held--
}

func (p *pgxProgram) beginHold(ctx context.Context) {
	switch p.random.IntN(3) {
	case 0:
		conn, err := p.acquire(ctx)
		if p.note("Acquire", err); err == nil {
			p.holdConn(conn)
		}
	case 1:
		tx, err := p.Begin(ctx)
		if p.note("Begin", err); err == nil {
			p.hold(tx, func(ctx context.Context) { p.endTx(ctx, tx) })
		}
	default:
		if ctx.Err() == nil {
			ctx = context.WithoutCancel(ctx) // the rows outlive the step
		}
		rows, err := p.Query(ctx, "select generate_series(1, 2)")
		if p.note("Query", err, rows.Next()); err == nil {
			p.hold(nil, func(context.Context) {
				rows.Close()
				p.note("Close", rows.Err(), rows.CommandTag())
			})
		}
	}
}

func (p *pgxProgram) holdConn(conn twinConn) {
	p.hold(conn, func(ctx context.Context) {
		if p.random.IntN(8) == 0 {
			_ = conn.Hijack().Close(ctx) // it may be broken
			p.locked(func() { p.open-- })
		}
		conn.Release()
		conn.Release()
	})
}

func (p *pgxProgram) endTx(ctx context.Context, tx pgx.Tx) {
	if p.random.IntN(3) == 0 {
		savepoint, err := tx.Begin(ctx)
		if p.note("savepoint", err); err == nil {
			p.statement(ctx, savepoint)
			p.endTx(ctx, savepoint)
		}
	}
	if p.random.IntN(2) == 0 {
		p.note("Commit", tx.Commit(ctx))
	}
	p.note("Rollback", tx.Rollback(ctx))
	p.statement(ctx, tx)
}

// endHoldsFrom ends the holds one at a time, so that their hooks have an order.
func (p *pgxProgram) endHoldsFrom(ctx context.Context, first int) {
	for len(p.holds) > first {
		p.settle(p.t)
		p.endHold(ctx, first)
	}
}

func (p *pgxProgram) takeAllIdle(ctx context.Context) {
	defer p.endHoldsFrom(ctx, len(p.holds))
	for _, conn := range p.allIdle(ctx) {
		p.holdConn(conn)
	}
}

func (p *pgxProgram) waitAtTheCap(ctx context.Context) {
	defer p.endHoldsFrom(ctx, len(p.holds))
	p.locked(func() { p.fault = "" })
	for len(p.holds) < twinCap {
		conn, err := p.acquire(context.WithoutCancel(ctx))
		require.NoError(p.t, err)
		p.holdConn(conn)
	}
	short, cancel := context.WithTimeout(ctx, 2*time.Millisecond)
	defer cancel()
	p.statement(short, p.twinPool)
}
