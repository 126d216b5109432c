package nestpgx

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/puddle/v2"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func mustParse(t *testing.T, connString string) *Config {
	t.Helper()
	config, err := ParseConfig(connString)
	require.NoError(t, err)
	return config
}

func partitionSizes(t *testing.T, config *Config) (sizes []int, resolved *Config) {
	t.Helper()
	pool, err := NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()
	for _, partition := range pool.Snapshot().Stats.Partitions {
		sizes = append(sizes, partition.Size)
	}
	return sizes, pool.Config()
}

func TestASetTotalIsHardAndAnUnsetOneGetsTheReserveOnTop(t *testing.T) {
	standard := max(4, runtime.NumCPU())
	for name, test := range map[string]struct {
		dsn      string
		maxConns int32
		primary  int
		want     []int
	}{
		"unset":                           {want: []int{standard, 1, 1}},
		"one":                             {dsn: "pool_max_conns=1", want: []int{1}},
		"two":                             {dsn: "pool_max_conns=2", want: []int{1, 1}},
		"eight":                           {dsn: "pool_max_conns=8", want: []int{6, 1, 1}},
		"field":                           {maxConns: 5, want: []int{4, 1}},
		"field left at the default total": {maxConns: int32(standard + 2), want: []int{standard, 1, 1}},
		"field over string":               {dsn: "pool_max_conns=20", maxConns: 3, want: []int{2, 1}},
		"field equals default":            {dsn: "pool_reserved=1", maxConns: int32(standard), want: []int{standard - 1, 1}},
		"reserve within total":            {dsn: "pool_max_conns=10 pool_reserved=2,1", want: []int{7, 2, 1}},
		"reserve on top":                  {dsn: "pool_reserved='2, 1'", want: []int{standard, 2, 1}},
		"no reserve":                      {dsn: "pool_max_conns=5 pool_reserved=0", want: []int{5}},
		"primary":                         {primary: 3, want: []int{3, 1, 1}},
		"minimum above the cap":           {dsn: "pool_max_conns=2 pool_min_conns=9", want: []int{1, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			config := mustParse(t, test.dsn)
			if test.maxConns != 0 {
				config.MaxConns = test.maxConns
			}
			config.Options.Primary = test.primary

			sizes, resolved := partitionSizes(t, config)
			require.Equal(t, test.want, sizes)
			require.EqualValues(t, adapter.Sum(test.want), resolved.MaxConns)
			twin, _ := partitionSizes(t, resolved)
			require.Equal(t, test.want, twin)
		})
	}
}

func TestATotalThatEqualsTheDefaultIsStillHard(t *testing.T) {
	config := mustParse(t, "")
	config.Options.Reserved = []int{2, 2}
	sizes, _ := partitionSizes(t, config)
	require.Equal(t, []int{int(config.MaxConns) - 4, 2, 2}, sizes)
}

func TestAnImpossibleConfigIsRefusedByName(t *testing.T) {
	for field, change := range map[string]func(*Config){
		"MaxConns":   func(c *Config) { c.MaxConns = -1 },
		"Reserved":   func(c *Config) { c.Options.Reserved = []int{2, 2} },
		"Primary":    func(c *Config) { c.Options.Primary = 4 },
		"ConnConfig": func(c *Config) { c.ConnConfig = nil },
	} {
		config := mustParse(t, "pool_max_conns=4")
		change(config)
		_, err := NewWithConfig(t.Context(), config)
		require.ErrorContains(t, err, field)
	}
}

func TestPoolParametersAreReadAndKeptFromTheServer(t *testing.T) {
	config := mustParse(t, "postgres://u@localhost/db?application_name=shop&pool_max_conns=9&pool_reserved=2%2C1"+
		"&pool_min_conns=2&pool_min_idle_conns=3&pool_max_conn_lifetime=2h&pool_max_conn_lifetime_jitter=4m"+
		"&pool_max_conn_idle_time=5m&pool_health_check_period=6s&pool_ping_timeout=7s")
	require.Equal(t, &Config{
		ConnConfig: config.ConnConfig,
		MaxConns:   9, MinConns: 2, MinIdleConns: 3,
		MaxConnLifetime: 2 * time.Hour, MaxConnLifetimeJitter: 4 * time.Minute, MaxConnIdleTime: 5 * time.Minute,
		HealthCheckPeriod: 6 * time.Second, PingTimeout: 7 * time.Second,
		Options: nestpool.Options{Reserved: []int{2, 1}},
	}, config)
	require.Equal(t, "shop", config.ConnConfig.RuntimeParams["application_name"])
	for name := range config.ConnConfig.RuntimeParams {
		require.NotContains(t, name, "pool_")
	}
}

func TestABadParameterIsNamedWithoutThePassword(t *testing.T) {
	for _, p := range new(Config).parameters() {
		for _, dsn := range []string{
			"password=hunter2 " + p.name + "=a,",
			p.name + "= password=hunter2",
			"postgres://u:hunter2@localhost/db?" + p.name + "=a,",
		} {
			_, err := ParseConfig(dsn)
			require.ErrorAs(t, err, new(*pgconn.ParseConfigError), dsn)
			require.ErrorContains(t, err, p.name)
			require.NotContains(t, err.Error(), "hunter2")
		}
	}
}

func TestSizesOutOfRangeAreRefused(t *testing.T) {
	for name, values := range map[string][]string{
		"pool_max_conns": {"0", "-1", "4294967297"},
		"pool_reserved":  {"1,0", "-1", "1,", "''"},
	} {
		for _, value := range values {
			_, err := ParseConfig(name + "=" + value)
			require.ErrorContains(t, err, name, value)
		}
	}
}

func TestAMalformedStringIsNotQuoted(t *testing.T) {
	for _, dsn := range []string{"password = hunter2 port=x", "postgres://u:hunter2@localhost:x/db"} {
		_, err := ParseConfig(dsn)
		require.Error(t, err)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func TestAParseErrorKeepsItsReasonAndItsCause(t *testing.T) {
	_, err := ParseConfig("host=127.0.0.1 sslmode=verify-full password=hunter2 sslrootcert=" + t.TempDir() + "/absent")
	require.ErrorIs(t, err, fs.ErrNotExist)
	require.ErrorContains(t, err, "unable to read CA file")

	_, err = ParseConfig("connect_timeout= password=hunter2")
	require.ErrorContains(t, err, "invalid connect_timeout")
	var parseErr *pgconn.ParseConfigError
	require.ErrorAs(t, err, &parseErr)
	require.NotContains(t, parseErr.ConnString+parseErr.Error()+parseErr.Unwrap().Error(), "hunter2")
}

func TestADialForAMinimumHasNewsValuesAndADeadline(t *testing.T) {
	type key struct{}
	for dsn, least := range map[string]time.Duration{
		"pool_min_conns=1": 55 * time.Second,
		"pool_min_idle_conns=1 host=a,b connect_timeout=300": 10 * time.Minute,
	} {
		config, dials := mustParse(t, dsn), make(chan context.Context)
		config.BeforeConnect = func(ctx context.Context, _ *pgx.ConnConfig) error {
			dials <- ctx
			<-ctx.Done()
			return ctx.Err()
		}
		ended, cancel := context.WithCancel(context.WithValue(t.Context(), key{}, "mine"))
		cancel()
		pool, err := NewWithConfig(ended, config)
		require.NoError(t, err)
		ctx := <-dials
		deadline, _ := ctx.Deadline()
		require.Greater(t, time.Until(deadline), least)
		require.Equal(t, "mine", ctx.Value(key{}))
		require.NoError(t, ctx.Err())
		pool.Close()
	}
}

func TestAClosedPoolGivesBothPoolsErrors(t *testing.T) {
	pool, err := New(t.Context(), "")
	require.NoError(t, err)
	pool.Close()
	require.ErrorIs(t, pool.Ping(t.Context()), nestpool.ErrClosed)
	require.ErrorIs(t, pool.Ping(t.Context()), puddle.ErrClosedPool)
}

func TestOptionsAreDerivedUnlessSet(t *testing.T) {
	config := mustParse(t, "host=127.0.0.1 sslmode=disable pool_max_conns=4 pool_min_conns=1 pool_min_idle_conns=2")
	options, err := config.poolOptions()
	require.NoError(t, err)
	require.Equal(t, nestpool.Options{
		Primary: 3, Reserved: []int{1}, Min: 1, MinIdle: 2, Tracking: nestpool.ByGoroutine,
		PingTimeout: 3 * time.Second,
		AgeTimeout:  time.Hour, UnusedTimeout: 30 * time.Minute,
	}, options)

	config.Options = nestpool.Options{
		Primary: 2, Reserved: []int{2}, Min: 1, MinIdle: 1, Tracking: nestpool.ByContext,
		AgeTimeout: time.Minute, UnusedTimeout: nestpool.Never, DialTimeout: time.Hour, PingTimeout: time.Second,
	}
	options, err = config.poolOptions()
	require.NoError(t, err)
	require.Equal(t, config.Options, options)
}

func TestZeroDurationsKeepTheirPgxpoolMeaning(t *testing.T) {
	options, err := mustParse(t, "pool_max_conn_lifetime=0 pool_max_conn_idle_time=0").poolOptions()
	require.NoError(t, err)
	require.Equal(t, nestpool.Never, options.AgeTimeout)
	require.Equal(t, time.Minute, options.UnusedTimeout)
}

func TestACopyIsIndependent(t *testing.T) {
	config := mustParse(t, "dbname=shop pool_reserved=2,1")
	clone := config.Copy()
	clone.ConnConfig.Database, clone.Options.Reserved[0] = "other", 9
	require.Equal(t, "shop", config.ConnConfig.Database)
	require.Equal(t, []int{2, 1}, config.Options.Reserved)
}

func TestEveryCallReportsAFailedDial(t *testing.T) {
	ctx, refusal := t.Context(), errors.New("no credentials")
	config := mustParse(t, "")
	config.BeforeConnect = func(context.Context, *pgx.ConnConfig) error { return refusal }
	pool, err := NewWithConfig(ctx, config)
	require.NoError(t, err)
	defer pool.Close()

	require.ErrorIs(t, pool.Ping(ctx), refusal)
	require.ErrorIs(t, pool.QueryRow(ctx, "select 1").Scan(), refusal)
	require.ErrorIs(t, pool.SendBatch(ctx, &pgx.Batch{}).Close(), refusal)
	rows, err := pool.Query(ctx, "select 1")
	require.ErrorIs(t, err, refusal)
	require.ErrorIs(t, rows.Err(), refusal)
	_, err = pool.Begin(ctx)
	require.ErrorIs(t, err, refusal)
}

func TestAliasesSetTheNumberOfLevels(t *testing.T) {
	for dsn, want := range map[string][]int{
		"pool_reserved_dbnames=r1":                                   {max(4, runtime.NumCPU()), 1},
		"pool_reserved_dbnames='r1, r2' pool_max_conns=4":            {2, 1, 1},
		"pool_reserved_dbnames=r1 pool_max_conns=10 pool_reserved=2": {8, 2},
	} {
		sizes, _ := partitionSizes(t, mustParse(t, dsn))
		require.Equal(t, want, sizes)
	}
	for _, dsn := range []string{"r1,r1", "app", "r1 pool_reserved=1,1", "r1 pool_reserved=0"} {
		_, err := New(t.Context(), "dbname=app pool_reserved_dbnames="+dsn)
		require.ErrorContains(t, err, "pool_reserved_dbnames")
	}
}

func TestTheOverloadRuleCanBeTurnedOffInTheConnectionString(t *testing.T) {
	config := mustParse(t, "pool_first_come_first_served=true")
	require.True(t, config.Options.FirstComeFirstServed)
	require.Empty(t, config.ConnConfig.RuntimeParams)
	_, err := ParseConfig("pool_first_come_first_served=perhaps")
	require.ErrorContains(t, err, "pool_first_come_first_served")
}
