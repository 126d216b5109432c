package nestsql_test

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

func init() { sql.Register("unbrokered", new(fake)) }

func TestPoolBrokerIsNeverIgnored(t *testing.T) {
	for _, dsn := range []string{"postgres://db/app?pool_broker=/run/app.sock", "host=db pool_broker = /run/app.sock"} {
		_, err := nestsql.Open("unbrokered", dsn, nestpool.Options{})
		assert.ErrorContains(t, err, "blank import of github.com/nestpool/nestpool/broker/pgxsql", dsn)
	}
	db, err := nestsql.Open("unbrokered", "postgres://db/pool_broker", nestpool.Options{})
	require.NoError(t, err)
	assert.NoError(t, db.Close())
}
