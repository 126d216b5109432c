package integration

import (
	"database/sql"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

func TestPreparingAgainSeesANewSchema(t *testing.T) {
	for name, open := range map[string]func(dsn string) (*sql.DB, error){
		"stock": func(dsn string) (*sql.DB, error) { return sql.Open("pgx", dsn) },
		"nestsql": func(dsn string) (*sql.DB, error) {
			db, err := nestsql.Open("pgx", dsn, nestpool.Options{Primary: 1})
			if err != nil {
				return nil, err
			}
			return db.DB, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			database := servers.SharedPostgres(t).NewDatabase(t, "create table items as select 1 as n")
			db, err := open(database.DSN)
			require.NoError(t, err)
			defer func() { assert.NoError(t, db.Close()) }()
			for _, column := range []string{"bigint", "text"} {
				stmt, err := db.Prepare("select n from items")
				require.NoError(t, err)
				var n string
				assert.NoError(t, stmt.QueryRow().Scan(&n))
				require.NoError(t, stmt.Close())
				database.Exec(t, "alter table items alter n type "+column)
			}
		})
	}
}

func TestMalformedConnectionStringsKeepThePasswordOutOfErrors(t *testing.T) {
	for _, dsn := range []string{
		"postgres://u:hunter2/x@127.0.0.1/db",
		"postgres://u:hunter2#x@127.0.0.1/db",
		"postgres://u:hunter2%zz@127.0.0.1/db",
		"postgres://u:x@hunter2 y@127.0.0.1/db",
		"host=127.0.0.1 port= password=hunter2",
		"host=127.0.0.1 connect_timeout= password=hunter2",
		"host=127.0.0.1 target_session_attrs= password=hunter2",
		"host=127.0.0.1 default_query_exec_mode= password=hunter2",
		"host=127.0.0.1 statement_cache_capacity= password=hunter2",
		"host=127.0.0.1 password=my hunter2",
	} {
		if _, err := nestpgx.ParseConfig(dsn); err != nil {
			assert.NotContains(t, err.Error(), "hunter2", dsn)
		}
	}
}

// A foreign server's shutdown arrives like this, on a session that is well.
func TestShutdownCodeInAPlainErrorIsNotFatal(t *testing.T) {
	pool := openNestpgx(t, 1)
	defer pool.Close()
	_, err := pool.Exec(t.Context(), "do $$ begin raise exception using errcode = '57P01'; end $$")
	require.Error(t, err)
	assert.Zero(t, pool.Snapshot().Stats.Purges)
}
