package integration

import (
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/integration/internal/servers"
)

func runExample(t *testing.T, name string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"run", "./" + name}, args...)...)
	cmd.Dir = "../examples"
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	t.Logf("%s", out)
	return string(out)
}

func TestDeadlockExampleOnPostgres(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t, "create table orders as select 1 as mine")
	out := runExample(t, "deadlock", "-postgres", db.DSN)
	assert.Regexp(t, `finished\s+0\s+1000`, out)
	assert.Regexp(t, `stuck\s+1000\s+0`, out)
	assert.Regexp(t, `orders stored\s+0\s+900`, out)
	assert.Regexp(t, `audit rows\s+0\s+1000`, out)
	assert.Equal(t, 1, db.Int(t, "select count(*) from pg_tables where schemaname not in ('pg_catalog', 'information_schema')"))
	assert.Equal(t, 1, db.Int(t, "select mine from orders"))
}
