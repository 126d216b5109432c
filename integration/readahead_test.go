package integration

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

// openStalled returns a pool that has only its first spare left, and its primary connection.
func openStalled(t *testing.T) (*nestpgx.Pool, *nestpgx.Conn) {
	t.Helper()
	db := servers.SharedPostgres(t).NewDatabase(t,
		"create type mood as enum ('sad', 'fine', 'glad'); create type diary as (day int, moods mood[], last mood)")
	config, err := nestpgx.ParseConfig(db.DSN + "&pool_max_conns=2&pool_reserved=0&pool_spare=1")
	require.NoError(t, err)
	config.Options.AcquireTimeout, config.Options.Logger = sparePatience, slog.New(slog.DiscardHandler)
	config.AfterConnect = func(ctx context.Context, c *pgx.Conn) error {
		types, err := c.LoadTypes(ctx, []string{"mood", "_mood", "diary", "_diary"})
		c.TypeMap().RegisterTypes(types)
		return err
	}
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	held, err := pool.Acquire(nestpool.WithoutOwner(t.Context()))
	require.NoError(t, err)
	t.Cleanup(held.Release)

	// A caller that gets no spare waits throughout, so that the stall lasts.
	waiter := make(chan error)
	go func() {
		_, err := pool.Acquire(t.Context())
		waiter <- err
	}()
	t.Cleanup(func() { assert.Error(t, <-waiter) })
	return pool, held
}

// wantSpare has another statement ask for the spare, and reports whether open rows gave it up.
func wantSpare(t *testing.T, pool *nestpgx.Pool, patience time.Duration) bool {
	ctx, cancel := context.WithTimeout(nestpool.WithoutOwner(t.Context()), patience)
	defer cancel()
	return pool.Ping(ctx) == nil
}

type rowsReader = func(pgx.Rows) (any, error)

func collecting[T any](f pgx.RowToFunc[T]) rowsReader {
	return func(rows pgx.Rows) (any, error) {
		var all []T
		for rows.Next() {
			row, err := f(rows)
			if err != nil {
				return all, err
			}
			all = append(all, row)
		}
		return all, rows.Err()
	}
}

func rowValues(row pgx.CollectableRow) ([]any, error) { return row.Values() }

func rowBytes(row pgx.CollectableRow) ([][]byte, error) {
	raw := slices.Clone(row.RawValues())
	for i := range raw {
		raw[i] = bytes.Clone(raw[i])
	}
	return raw, nil
}

type diaryEntry struct {
	Day   int
	Moods []string
	Last  string
}

const diaries = `select m, array[m, 'sad'], (n, array[m], m)::diary, array[(n, array[m], m)::diary]
	from unnest(enum_range(null::mood)) with ordinality as u(m, n)`

type diaryRow struct {
	Mood    string
	Moods   []string
	Entry   diaryEntry
	Entries []diaryEntry
}

func TestPgxRowsThatWereMovedGiveWhatLiveOnesGive(t *testing.T) {
	const (
		mixed = `select n, 'row ' || n as name, nullif(n, 2) as maybe, ''::bytea as empty, jsonb_build_object('n', n) as doc
			from generate_series(1, 3) n`
		large = "select n, repeat(md5(n::text), 32) from generate_series(1, 2000) n"
	)
	type mixedRow struct {
		N     int
		Name  string
		Maybe *int
		Empty []byte
		Doc   map[string]int
	}
	type outcome struct {
		fields        []pgconn.FieldDescription
		read          any
		err, afterAll string
		tag           pgconn.CommandTag
	}
	pool, held := openStalled(t)
	for name, tc := range map[string]struct {
		query      string
		read       rowsReader
		err        string
		keepsSpare bool
	}{
		"Scan":      {query: mixed, read: collecting(pgx.RowToStructByPos[mixedRow])},
		"Values":    {query: mixed, read: collecting(rowValues)},
		"RawValues": {query: mixed, read: collecting(rowBytes)},
		"RowToMap":  {query: mixed, read: collecting(pgx.RowToMap)},
		"CollectRows by name": {query: mixed, read: func(rows pgx.Rows) (any, error) {
			return pgx.CollectRows(rows, pgx.RowToStructByName[mixedRow])
		}},
		"closed early": {query: mixed, read: func(rows pgx.Rows) (any, error) { return rows.Next(), nil }},
		"Scan after Close": {query: mixed, read: func(rows pgx.Rows) (any, error) {
			rows.Next()
			rows.Close()
			return nil, rows.Scan(nil, nil, nil, nil, nil)
		}, err: "already closed"},
		"no rows":             {query: "select 1 where false", read: collecting(rowValues)},
		"no result":           {query: "set application_name = 'shop'", read: collecting(rowValues)},
		"unregistered type":   {query: "select '0/1'::pg_lsn", read: collecting(rowValues)},
		"wrong destination":   {query: "select 'x'", read: collecting(pgx.RowTo[int]), err: "cannot scan"},
		"too few":             {query: mixed, read: collecting(pgx.RowTo[int]), err: "number of field descriptions"},
		"error after rows":    {query: "select 6 / (3 - n) from generate_series(1, 5) n", read: collecting(pgx.RowTo[int]), err: "22012"},
		"registered, Scan":    {query: diaries, read: collecting(pgx.RowToStructByPos[diaryRow])},
		"registered, Values":  {query: diaries, read: collecting(rowValues)},
		"anonymous record":    {query: "select row(1, 'sad'::mood)", read: collecting(rowValues)},
		"over 1 MiB":          {query: large, read: collecting(rowValues), keepsSpare: true},
		"over 1 MiB, raw":     {query: large, read: collecting(rowBytes), keepsSpare: true},
		"over 1 MiB, failing": {query: large + " where 1 / (1900 - n) >= 0", read: collecting(rowValues), err: "22012", keepsSpare: true},
	} {
		t.Run(name, func(t *testing.T) {
			observe := func(db pgxDBTX, inUse int) outcome {
				rows, err := db.Query(t.Context(), tc.query)
				require.NoError(t, err)
				if db == pgxDBTX(pool) && tc.keepsSpare {
					assert.False(t, wantSpare(t, pool, 300*time.Millisecond))
				} else if db == pgxDBTX(pool) {
					assert.True(t, wantSpare(t, pool, sparePatience))
				}
				assert.Equal(t, inUse, pool.Snapshot().Stats.InUse)
				assert.NoError(t, rows.Err())
				fields := append([]pgconn.FieldDescription{}, rows.FieldDescriptions()...)
				read, err := tc.read(rows)
				rows.Close()
				return outcome{fields, read, fmt.Sprint(err), fmt.Sprint(rows.Err()), rows.CommandTag()}
			}
			live, rescues, inUse := observe(held, 1), pool.Snapshot().Stats.Rescues, 1
			if tc.err == "" {
				require.Equal(t, "<nil>", live.err)
			}
			require.Contains(t, live.err, tc.err)
			if tc.keepsSpare {
				inUse++
			}
			assert.Equal(t, live, observe(pool, inUse))
			assert.Greater(t, pool.Snapshot().Stats.Rescues, rescues)
			requireHeld(t, pool, 1)
		})
	}
}

// The race detector sees it if they share the connection's type map, or an enum's cache.
func TestPgxRowsThatWereMovedDecodeWhileTheirConnectionServesOthers(t *testing.T) {
	const readers = 8
	pool, held := openStalled(t)
	ways := []rowsReader{collecting(pgx.RowToStructByPos[diaryRow]), collecting(rowValues)}
	got, allHaveRows := make([]any, readers), meetAt(readers)
	require.NoError(t, concurrently(readers, func(i int) error {
		rows, err := pool.Query(t.Context(), diaries)
		if allHaveRows(); err != nil {
			return err
		}
		defer rows.Close()
		if i == 0 {
			var r diaryRow
			if err := pool.QueryRow(t.Context(), diaries).Scan(&r.Mood, &r.Moods, &r.Entry, &r.Entries); err != nil {
				return err
			}
		}
		got[i], err = ways[i%2](rows)
		return err
	}))
	for i := range got {
		rows, err := held.Query(t.Context(), diaries)
		require.NoError(t, err)
		want, err := ways[i%2](rows)
		require.NoError(t, err)
		assert.Equal(t, want, got[i])
	}
}
