package nestpgx

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestARoutedPoolNamesNoStatementUnlessAsked(t *testing.T) {
	services := filepath.Join(t.TempDir(), "services")
	require.NoError(t, os.WriteFile(services, []byte("[named]\ndefault_query_exec_mode=cache_statement\n"), 0o600))
	t.Setenv("PGSERVICEFILE", services)
	const aliases, named, unnamed = "pool_reserved_dbnames=r1", pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe
	inCode := func(c *Config) { c.ReservedDatabases = []string{"r1"} }
	hook := func(change func(*pgx.ConnConfig)) func(*Config) {
		return func(c *Config) {
			c.BeforeConnect = func(_ context.Context, connConfig *pgx.ConnConfig) error { change(connConfig); return nil }
		}
	}
	for name, test := range map[string]struct {
		dsn    string
		change func(*Config)
		want   pgx.QueryExecMode
	}{
		"no routes":         {want: named},
		"default":           {dsn: aliases, want: unnamed},
		"aliases in code":   {change: inCode, want: unnamed},
		"only mentioned":    {dsn: aliases + " application_name=default_query_exec_mode", want: unnamed},
		"no cache":          {dsn: aliases + " description_cache_capacity=0", want: pgx.QueryExecModeExec},
		"escaped":           {dsn: "postgres:///?default%5Fquery_exec_mode=cache_statement&" + aliases, want: named},
		"service file":      {dsn: "service=named", change: inCode, want: named},
		"in code":           {aliases, func(c *Config) { c.ConnConfig.DefaultQueryExecMode = named }, named},
		"in the hook":       {aliases, hook(func(c *pgx.ConnConfig) { c.DefaultQueryExecMode = named }), named},
		"hook replaces all": {aliases, hook(func(c *pgx.ConnConfig) { *c = *mustParse(t, "user=u").ConnConfig }), unnamed},
	} {
		config := mustParse(t, test.dsn)
		if test.change != nil {
			test.change(config)
		}
		connConfig := config.ConnConfig.Copy()
		require.NoError(t, config.customize(t.Context(), connConfig))
		assert.Equal(t, test.want, connConfig.DefaultQueryExecMode, name)
	}
}
