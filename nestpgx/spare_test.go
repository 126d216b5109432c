package nestpgx

import (
	"log/slog"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/adapter"
)

func TestPoolSpareIsReadAndKeptFromTheServer(t *testing.T) {
	for dsn, want := range map[string]int{"": 0, "pool_spare=0": 0, "pool_spare=1": 1, "postgres://u@localhost/db?pool_spare=2": 2} {
		config := mustParse(t, dsn)
		require.Equal(t, want, config.Options.Spare, dsn)
		require.NotContains(t, config.ConnConfig.RuntimeParams, "pool_spare")
	}
}

func TestABadNumberOfSparesIsRefusedByName(t *testing.T) {
	for _, value := range []string{"-1", "3", "1.5", "two", "''"} {
		_, err := ParseConfig("pool_spare=" + value)
		require.ErrorContains(t, err, "pool_spare", value)
	}
	for _, spares := range []int{-1, 3} {
		config := mustParse(t, "pool_max_conns=10")
		config.Options.Spare = spares
		_, err := NewWithConfig(t.Context(), config)
		require.ErrorContains(t, err, "Spare")
	}
}

func TestSparesComeOutOfMaxConnsOrAreDroppedWithAWarning(t *testing.T) {
	const noRoom, ignored, outOfTotal = "no room for all of the spares", "Spare is ignored", "come out of the total"
	standard := max(4, runtime.NumCPU())
	for name, test := range map[string]struct {
		dsn      string
		maxConns int32
		primary  int
		want     []int
		spares   int
		warning  string
	}{
		"unset":                {want: []int{standard, 1, 1}, spares: 2},
		"primary":              {primary: 50, want: []int{50, 1, 1}, spares: 2},
		"ten":                  {dsn: "pool_max_conns=10", want: []int{6, 1, 1}, spares: 2, warning: "Options.Primary = 10, and either leave MaxConns and pool_max_conns unset or make them 14"},
		"field":                {maxConns: 5, want: []int{2, 1}, spares: 2, warning: outOfTotal},
		"chosen reserve":       {dsn: "pool_max_conns=10 pool_reserved=2,1", want: []int{5, 2, 1}, spares: 2, warning: outOfTotal},
		"just room":            {dsn: "pool_max_conns=4", want: []int{1, 1}, spares: 2, warning: outOfTotal},
		"room for one":         {dsn: "pool_max_conns=3", want: []int{1, 1}, spares: 1, warning: noRoom},
		"room for none":        {dsn: "pool_max_conns=2", want: []int{1, 1}, warning: noRoom},
		"one":                  {dsn: "pool_max_conns=1", want: []int{1}, warning: noRoom},
		"primary in a total":   {dsn: "pool_max_conns=14", primary: 10, want: []int{10, 1, 1}, spares: 2},
		"primary leaves one":   {dsn: "pool_max_conns=6", primary: 4, want: []int{4, 1}, spares: 1, warning: noRoom},
		"routed":               {dsn: "pool_reserved_dbnames=r1 pool_max_conns=6", want: []int{5, 1}, warning: ignored},
		"routed with no total": {dsn: "pool_reserved_dbnames=r1", want: []int{standard, 1}, warning: ignored},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log strings.Builder
				config := mustParse(t, test.dsn+" pool_spare=2")
				if test.maxConns != 0 {
					config.MaxConns = test.maxConns
				}
				config.Options.Primary, config.Options.Logger = test.primary, slog.New(slog.NewTextHandler(&log, nil))
				pool, err := NewWithConfig(t.Context(), config)
				require.NoError(t, err)
				defer pool.Close()
				synctest.Wait()
				require.Contains(t, log.String(), test.warning)
				require.Equal(t, test.warning == "", log.Len() == 0, log.String())

				total := adapter.Sum(test.want) + test.spares
				require.Equal(t, total, pool.Snapshot().Stats.Cap)
				require.EqualValues(t, total, pool.Stat().MaxConns())
				require.EqualValues(t, total, pool.Config().MaxConns)
				for _, c := range []*Config{config, pool.Config()} {
					sizes, _ := partitionSizes(t, c)
					require.Equal(t, test.want, sizes)
				}
			})
		})
	}
}
