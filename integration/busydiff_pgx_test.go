package integration

import (
	"context"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

type accountID int64

func busyDatabase(t *testing.T) string {
	return servers.SharedPostgres(t).NewDatabase(t,
		"create domain account as bigint; create unlogged table notes (body text); create table t as select generate_series(1, 3) n").DSN
}

func registerAccounts(_ context.Context, c *pgx.Conn) error {
	c.TypeMap().RegisterDefaultPgType(&[]accountID{}, "_int8")
	return nil
}

func busyPgxpool(t *testing.T, queryKind stepKind, isGuarded bool) busyPool {
	config, err := pgxpool.ParseConfig(busyDatabase(t))
	require.NoError(t, err)
	config.AfterConnect = registerAccounts
	if isGuarded {
		config.MaxConns = busyPrimary + 3
		require.NoError(t, nestpgx.Guard(config, busyOptions()))
	}
	pool := openStockPool(t, config)
	p := busyPool{steps: pgxSteps(pool, queryKind), ping: pool.Ping, hold: holdOn(pool.Acquire)}
	if isGuarded {
		p.snapshot = nestpgx.GateOf(pool).Snapshot
	}
	return p
}

func holdOn[C interface{ Release() }](acquire func(context.Context) (C, error)) func(context.Context) (func(), error) {
	return func(ctx context.Context) (func(), error) {
		c, err := acquire(ctx)
		return func() { c.Release() }, err
	}
}

func TestRandomProgramsGiveTheSameResultsOnABusyNestpgx(t *testing.T) {
	compareUnderLoad(t, func(t *testing.T) busyPool { return busyPgxpool(t, singleStatement, false) }, func(t *testing.T) busyPool {
		config, err := nestpgx.ParseConfig(busyDatabase(t))
		require.NoError(t, err)
		config.AfterConnect, config.Options = registerAccounts, busyOptions()
		pool, err := nestpgx.NewWithConfig(t.Context(), config)
		require.NoError(t, err)
		t.Cleanup(pool.Close)
		return busyPool{steps: pgxSteps(pool, singleStatement), ping: pool.Ping, hold: holdOn(pool.Acquire), snapshot: pool.Snapshot}
	})
}

// A guard cannot move rows, so its first spare serves no Query.
func TestRandomProgramsGiveTheSameResultsOnABusyGuard(t *testing.T) {
	compareUnderLoad(t,
		func(t *testing.T) busyPool { return busyPgxpool(t, 0, false) },
		func(t *testing.T) busyPool { return busyPgxpool(t, 0, true) })
}

func pgxSteps(pool twinQueries, queryKind stepKind) []busyStep {
	const all, accounts = "select n, 'row ' || n from t order by n", "select array[n, 8]::account[] from t order by n"
	query := func(name, statement string, read func(pgx.Rows) func() string) busyStep {
		return busyStep{name, queryKind, func(ctx context.Context, pause func()) (text string) {
			rows, _ := pool.Query(ctx, statement)
			for rows.Next() {
				describe := read(rows)
				pause()
				text += describe()
			}
			return text + seen(rows.Err(), rows.CommandTag())
		}}
	}
	now := func(values ...any) func() string { return func() string { return seen(values...) } }
	return []busyStep{
		query("values", all, func(r pgx.Rows) func() string { return now(r.Values()) }),
		query("map", all, func(r pgx.Rows) func() string { return now(pgx.RowToMap(r)) }),
		query("raw values", all, func(r pgx.Rows) func() string { return now(r.RawValues(), r.FieldDescriptions()[0].Name) }),
		query("default types", accounts, func(r pgx.Rows) func() string { return now(pgx.RowTo[[]accountID](r)) }),
		query("late error", "select 6 / (3 - n) from generate_series(1, 5) n", func(r pgx.Rows) func() string { return now(r.Values()) }),
		query("the driver's buffer", "select ('row ' || n)::bytea from t", func(r pgx.Rows) func() string {
			b := new(pgtype.DriverBytes)
			err := r.Scan(b)
			return func() string { return seen(string(*b), err) }
		}),
		query("its connection", "select pg_backend_pid() from t", func(r pgx.Rows) func() string {
			conn := r.Conn()
			pid, err := pgx.RowTo[uint32](r)
			return func() string { return seen(conn.PgConn().PID() == pid, conn.PgConn().IsBusy(), err) }
		}),
		{"first row", singleStatement, func(ctx context.Context, _ func()) string {
			var ids []accountID
			return seen(pool.QueryRow(ctx, accounts).Scan(&ids), ids)
		}},
		{"insert", singleStatement | changesData, func(ctx context.Context, _ func()) string {
			return seen(pool.Exec(ctx, "insert into t select max(n) + 1 from t"))
		}},
		{"terminated session", singleStatement, func(ctx context.Context, _ func()) string {
			_, err := pool.Exec(ctx, "select pg_terminate_backend(pg_backend_pid())")
			return seen(err)
		}},
		{"copy", 0, func(ctx context.Context, _ func()) string {
			rows := make([][]any, 40)
			for i := range rows {
				rows[i] = []any{strings.Repeat("x", 1<<15)}
			}
			return seen(pool.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"body"}, pgx.CopyFromRows(rows)))
		}},
		{"batch in a transaction", 0, func(ctx context.Context, _ func()) string {
			var count int
			batch := new(pgx.Batch)
			batch.Queue("select count(*) from t").QueryRow(func(row pgx.Row) error { return row.Scan(&count) })
			return seen(pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return tx.SendBatch(ctx, batch).Close() }), count)
		}},
	}
}

func TestAcquireAllIdleFindsTheConnectionsThatSparesOpened(t *testing.T) {
	pool := openNestpgx(t, 0, func(c *nestpgx.Config) { c.Options = nestpool.Options{Primary: 2, Spare: 2} })
	require.NoError(t, pool.Warm(t.Context(), 6))
	conns := pool.AcquireAllIdle(t.Context())
	assert.Len(t, conns, 6)
	for _, c := range conns {
		c.Release()
	}
}
