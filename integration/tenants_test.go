package integration

import (
	"context"
	"database/sql/driver"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

func TestAThousandTenantsShareTenConnections(t *testing.T) {
	const tenants = 1000
	db := servers.NewPostgres(t).NewDatabase(t, "do $$ begin for i in 0..999 loop execute 'create role tenant' || i; end loop; end $$")
	config, err := nestpgx.ParseConfig(db.DSN + "&pool_max_conns=10")
	require.NoError(t, err)
	config.Options.AcquireTimeout = nestpool.Never
	config.AfterConnect = func(ctx context.Context, c *pgx.Conn) error {
		_, err := c.Exec(ctx, "set role "+nestpool.ClassOf(ctx))
		return err
	}
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()

	as := func(tenant int, then func() error) error {
		name := fmt.Sprint("tenant", tenant%tenants)
		ctx := nestpool.WithClass(t.Context(), name)
		return pool.AcquireFunc(ctx, func(c *nestpgx.Conn) error {
			var role, left string
			const look = "select current_user, coalesce(current_setting('app.secret', true), $1), set_config('app.secret', $1, false)"
			require.NoError(t, c.QueryRow(ctx, look, name).Scan(&role, &left, nil))
			assert.Equal(t, []string{name, name}, []string{role, left})
			return then()
		})
	}
	require.NoError(t, concurrently(tenants, func(i int) error {
		return as(i, func() error { return as(i+1, func() error { return nil }) })
	}))
	assert.Equal(t, 10, pool.Snapshot().Stats.PeakOpen)
}

func TestACleanConnectionHasNothingLeftOnIt(t *testing.T) {
	ctx := t.Context()
	pool := openNestpgx(t, 1, func(c *nestpgx.Config) {
		c.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
			c.AfterConnect = func(ctx context.Context, c *pgconn.PgConn) error {
				return c.Exec(ctx, "set application_name = sh").Close()
			}
			return nil
		}
		c.AfterConnect = func(ctx context.Context, c *pgx.Conn) error {
			_, err := c.Exec(ctx, "select set_config('application_name', current_setting('application_name') || 'op', false)")
			return err
		}
	})
	const look = `select concat_ws(' ', pg_backend_pid(), current_user, current_setting('application_name'), to_regclass('scratch'),
		(select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()))`
	var before, dirty, after string
	require.NoError(t, pool.QueryRow(ctx, look).Scan(&before))
	_, err := pool.Exec(ctx, `create temp table scratch (); select pg_advisory_lock(1); listen news; notify news;
		set application_name = other; set role pg_monitor`)
	require.NoError(t, err)
	require.NoError(t, pool.QueryRow(ctx, look).Scan(&dirty))
	require.Contains(t, dirty, "pg_monitor other scratch 1")

	conn, err := pool.Acquire(nestpool.WithClean(ctx))
	require.NoError(t, err)
	defer conn.Release()
	require.NoError(t, conn.QueryRow(ctx, look).Scan(&after), "pgx's statement cache must know of the reset")
	assert.Equal(t, before, after)
	ended, cancel := context.WithCancel(ctx)
	cancel()
	notification, _ := conn.Conn().WaitForNotification(ended)
	assert.Nil(t, notification)
}

type zoneConnector struct{ driver.Connector }

func (zoneConnector) Retag(ctx context.Context, conn driver.Conn, from, to string) error {
	return setZone(ctx, conn.(*stdlib.Conn).Conn(), from, to)
}

func setZone(ctx context.Context, conn *pgx.Conn, _, to string) error {
	_, err := conn.Exec(ctx, "select set_config('timezone', nullif($1, ''), false)", to)
	return err
}

func TestTagsInBothAdapters(t *testing.T) {
	pool := openNestpgx(t, 1, func(c *nestpgx.Config) { c.Retag = setZone })
	db, err := nestsql.OpenDB(zoneConnector{stdlib.GetConnector(*pool.Config().ConnConfig)}, nestpool.Options{Primary: 1})
	require.NoError(t, err)
	defer func() { assert.NoError(t, db.Close()) }()
	var standard string
	require.NoError(t, db.QueryRow("show timezone").Scan(&standard))
	for _, tc := range [][2]string{{"Asia/Tokyo", "Asia/Tokyo"}, {"Europe/Oslo", "Europe/Oslo"}, {"", standard}} {
		ctx := nestpool.WithTag(t.Context(), tc[0])
		var a, b string
		require.NoError(t, pool.QueryRow(ctx, "show timezone").Scan(&a))
		require.NoError(t, db.QueryRowContext(ctx, "show timezone").Scan(&b))
		assert.Equal(t, []string{tc[1], tc[1]}, []string{a, b})
	}
	assert.EqualValues(t, 2, pool.Snapshot().Stats.Dials+db.Snapshot().Stats.Dials)
}
