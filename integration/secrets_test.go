package integration

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

func TestWhatTheServerQuotesOfAMistypedStringHasNoPassword(t *testing.T) {
	db := servers.SharedPostgres(t).NewDatabase(t)
	host, port, _ := net.SplitHostPort(db.Server.Addr())
	// A misread string names no server, so these decide where it leads.
	for name, value := range map[string]string{"PGHOST": host, "PGPORT": port, "PGUSER": "postgres", "PGPASSWORD": servers.Password} {
		t.Setenv(name, value)
	}
	for _, password := range []string{"sesame", "open sesame", "a/sesame#%", `"sesame'`, strings.Repeat("sesame", 20)} {
		url := strings.Replace(db.DSN, servers.Password, password, 1)
		for _, dsn := range []string{" " + url, `"` + url + `"`, "jdbc:" + url, "user= password=" + password, "dbname= Password=" + password} {
			var log bytes.Buffer
			var snapshot any
			config, err := nestpgx.ParseConfig(dsn)
			if err == nil {
				require.Equal(t, db.Server.Addr(), fmt.Sprint(config.ConnConfig.Host, ":", config.ConnConfig.Port))
				config.Options.Logger = slog.New(slog.NewTextHandler(&log, nil))
				pool, newErr := nestpgx.NewWithConfig(t.Context(), config)
				require.NoError(t, newErr)
				err, snapshot = pool.Ping(t.Context()), pool.Snapshot()
				pool.Close()
			}
			require.Error(t, err)
			assert.NotContains(t, fmt.Sprintf("%+v %+v %s", err, snapshot, &log), "sesa", dsn)
		}
	}
}
