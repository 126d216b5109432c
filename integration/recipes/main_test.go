// Package recipes runs the code of docs/recipes.md on PostgreSQL.
package recipes

import (
	"context"
	_ "embed"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

const (
	callers = 16
	rounds  = 3
	calls   = callers * rounds

	addOrder = "insert into orders (item) values ('tea')"
	addAudit = "insert into audit (note) values ('order tried')"

	patience = time.Minute // only a failing test waits this long
	poll     = 5 * time.Millisecond
)

//go:embed store/schema.sql
var schema string

func TestMain(m *testing.M) { goleak.VerifyTestMain(servers.Main{M: m}) }

func newShop(t *testing.T) *servers.Database {
	return servers.SharedPostgres(t).NewDatabase(t, schema)
}

func openDB(t *testing.T, dsn string) *nestsql.DB {
	db, err := nestsql.Open("pgx", dsn, nestpool.Options{Primary: 4, Spare: 2})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

// smallDSN leaves 3 primary connections beside the reserve and the spares.
func smallDSN(shop *servers.Database) string { return shop.DSN + "&pool_max_conns=6" }

func openGuarded(t *testing.T, dsn string) *pgxpool.Pool {
	ctx := t.Context()
	config, err := pgxpool.ParseConfig(dsn)
	require.NoError(t, err)
	err = nestpgx.Guard(config, nestpool.Options{Primary: 4, Spare: 2})
	require.NoError(t, err)
	pool, err := pgxpool.NewWithConfig(ctx, config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	return pool
}

type observable interface{ Snapshot() nestpool.Snapshot }

// barrier returns a function that blocks until ready has been true once, or ctx ends.
func barrier(ctx context.Context, ready func() bool) func() {
	var open atomic.Bool
	return func() {
		for !open.Load() && !ready() && ctx.Err() == nil {
			time.Sleep(poll)
		}
		open.Store(true)
	}
}

func isCrowded(pool observable) bool {
	primary := pool.Snapshot().Stats.Partitions[0]
	return primary.InUse == primary.Size && primary.Waiting > 0
}

// underLoad runs order from many goroutines. Each call must add an order and an audit row,
// and call crowd between taking its first connection and its second, so that the pool is full.
func underLoad(t *testing.T, shop *servers.Database, pool observable, order func(ctx context.Context, crowd func()) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	crowd := barrier(ctx, func() bool { return isCrowded(pool) })
	for range callers {
		group.Go(func() error {
			for range rounds {
				if err := order(ctx, crowd); err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(t, group.Wait())
	assert.Equal(t, calls, shop.Int(t, "select count(*) from orders"))
	assert.Equal(t, calls, shop.Int(t, "select count(*) from audit"))
	assertNestedAndDrained(t, pool)
}

func assertNestedAndDrained(t *testing.T, pool observable) {
	t.Helper()
	stats := pool.Snapshot().Stats
	assert.Positive(t, stats.Partitions[1].Peak, "nested calls use the reserve")
	assert.LessOrEqual(t, stats.PeakOpen, stats.Cap)
	assert.Eventually(t, func() bool { return len(pool.Snapshot().Holders) == 0 }, patience, poll)
}

var errorCheck = regexp.MustCompile(`require\.NoError\(t, err\)|if err != nil \{\s*return (nil, )?err\s*\}`)

// essence drops the layout of code, and the error checks that the page leaves out.
func essence(code string) string {
	return " " + strings.Join(strings.Fields(errorCheck.ReplaceAllString(code, "")), " ") + " "
}

func TestEveryCodeBlockOfThePageIsInTheseTests(t *testing.T) {
	files, err := filepath.Glob("*_test.go")
	require.NoError(t, err)
	var source strings.Builder
	for _, file := range files {
		code, err := os.ReadFile(file)
		require.NoError(t, err)
		source.WriteString(essence(string(code)))
	}
	page, err := os.ReadFile("../../docs/recipes.md")
	require.NoError(t, err)
	blocks := regexp.MustCompile("(?s)```\\w*\r?\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		assert.True(t, strings.Contains(source.String(), essence(block[1])), "no test has:\n%s", block[1])
	}
}
