package integration

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/servers"
)

func buildExample(t *testing.T, name string) (program string) {
	t.Helper()
	program = filepath.Join(t.TempDir(), name)
	out, err := exec.Command("go", "build", "-C", "../examples", "-o", program, "./"+name).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return program
}

func runExample(t *testing.T, name string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), buildExample(t, name), args...).CombinedOutput()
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
	assert.Regexp(t, `(?s)database/sql: hung.*nestsql: nestpool: lock cycle.*kind=confirmed`, out)
	assert.Equal(t, 1, db.Int(t, "select count(*) from pg_tables where schemaname not in ('pg_catalog', 'information_schema')"))
	assert.Equal(t, 1, db.Int(t, "select mine from orders"))
}

func TestHTTPServiceExample(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t)
	service := exec.Command(buildExample(t, "httpservice"), "-listen", "127.0.0.1:0", "-postgres", db.DSN+"&pool_max_conns=3")
	stdout, err := service.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, service.Start())
	defer func() {
		assert.NoError(t, service.Process.Signal(os.Interrupt))
		assert.NoError(t, service.Wait())
	}()
	var base string
	_, err = fmt.Fscanln(stdout, &base)
	require.NoError(t, err)

	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	body := func(r *http.Response, err error) string {
		require.NoError(t, err)
		defer func() { _ = r.Body.Close() }()
		text, err := io.ReadAll(r.Body)
		require.NoError(t, err)
		return string(text)
	}
	require.NoError(t, concurrently(50, func(int) error {
		assert.Regexp(t, `^order \d+`, body(client.PostForm(base+"/orders", url.Values{"item": {"tea"}})))
		return nil
	}))
	assert.Contains(t, body(client.PostForm(base+"/orders", nil)), "failed")
	assert.Equal(t, 50, db.Int(t, "select count(*) from shop_orders"))
	assert.Equal(t, 51, db.Int(t, "select count(*) from shop_audit"))

	metrics := body(client.Get(base + "/metrics"))
	assert.Regexp(t, `db_client_connection_limit\{db_client_connection_pool_name="shop".*\} 3\n`, metrics)
	assert.Regexp(t, `db_client_connection_use_time_seconds_count\{.*\} 103\n`, metrics)
	assert.Regexp(t, `nestpool_partition_size\{.*nestpool_partition="1".*\} 1\n`, metrics)
	assert.Regexp(t, `<td>51<td><code title="[^"]*httpservice/main.go:`, body(client.Get(base+"/debug/nestpool")))
}

func TestGORMExample(t *testing.T) {
	out := runExample(t, "gorm", "-postgres", servers.SharedPostgres(t).NewDatabase(t).DSN)
	assert.Equal(t, "200 nested transactions finished with a cap of 8\n", out)
}
