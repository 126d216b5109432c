// Package pgxwire points pgx at a broker, for nestpgx and for broker/pgxsql.
package pgxwire

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool/broker"
	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// Settings are a connection string's pool_broker and pool_broker_level.
type Settings struct {
	socket string
	level  int
}

// IsSet reports whether there is a broker.
func (s Settings) IsSet() bool { return s.socket != "" }

// Take removes the settings from the parameters that would be sent to the server. Its
// error quotes no value, since an empty one takes in the next setting, perhaps the password.
func Take(parameters map[string]string) (s Settings, err error) {
	socket, hasSocket := parameters["pool_broker"]
	level, hasLevel := parameters["pool_broker_level"]
	delete(parameters, "pool_broker")
	delete(parameters, "pool_broker_level")
	s.socket = socket
	if hasSocket && (socket == "" || strings.Contains(socket, "=") && !strings.HasPrefix(socket, "/")) {
		return Settings{}, pgconn.NewParseConfigError("pool_broker", "must be the path of the broker's socket", nil)
	}
	if !hasLevel {
		return s, nil
	}
	if s.level, err = strconv.Atoi(level); err != nil || s.level < 0 || s.level >= protocol.MaxLevels || !hasSocket {
		return Settings{}, pgconn.NewParseConfigError("pool_broker_level", "must be a level from 0 to 15, beside pool_broker", nil)
	}
	return s, nil
}

// A Dialer makes pgx's connections loans. It is nil, and does nothing, if there is no broker.
type Dialer struct{ client *broker.Client }

// Open refuses what the broker cannot honour. Like a server, a broker that is not there yet
// is no error until the first request.
func (s Settings) Open(ctx context.Context, config *pgx.ConnConfig) (*Dialer, error) {
	if !s.IsSet() {
		return nil, nil
	}
	client, err := broker.NewClient(s.socket, s.level)
	if err != nil {
		return nil, err
	}
	d, trial := &Dialer{client}, config.Copy()
	if err := d.Apply(trial); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	network, address := pgconn.NetworkAddress(trial.Host, trial.Port)
	switch wire, err := client.Dial(ctx, network, address); {
	case err == nil:
		return d, wire.Close()
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) || ctx.Err() != nil:
		return d, nil
	default:
		d.Close()
		return nil, fmt.Errorf("pool_broker: %w", err)
	}
}

// Apply changes config, and keeps nothing of it.
func (d *Dialer) Apply(config *pgx.ConnConfig) error {
	if d == nil {
		return nil
	}
	if err := CheckPlain(&config.Config); err != nil {
		return fmt.Errorf("pool_broker: %w", err)
	}
	config.TLSConfig, config.Fallbacks, config.DialFunc = nil, nil, d.client.Dial
	config.LookupFunc = func(_ context.Context, host string) ([]string, error) { return []string{host}, nil }
	config.ConnectTimeout = 0 // it would cut short the wait for a session, which AcquireTimeout limits

	// pgx allocates each cache in full for every loan, and a mode uses at most one of them.
	const standard, small = 512, 8
	if config.DescriptionCacheCapacity == standard && config.DefaultQueryExecMode != pgx.QueryExecModeCacheDescribe {
		config.DescriptionCacheCapacity = small
	}
	if config.StatementCacheCapacity == standard && config.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		config.StatementCacheCapacity = small
	}
	return nil
}

// CheckPlain refuses a config that wants more than one server, reached without TLS.
func CheckPlain(config *pgconn.Config) error {
	isPlain := config.TLSConfig == nil
	for _, other := range config.Fallbacks {
		if other.Host != config.Host || other.Port != config.Port {
			return errors.New("a broker has one server, but the connection string names more than one host or port")
		}
		isPlain = isPlain || other.TLSConfig == nil
	}
	switch {
	case !isPlain || config.SSLCertMode == "require":
		return errors.New("sslmode requires TLS, but a broker's sessions have none; use sslmode=disable, or PgBouncer")
	case config.ChannelBinding == "require" || config.RequireAuth != "":
		return errors.New("channel_binding and require_auth cannot be kept, since it is the broker that logs in")
	}
	return nil
}

// Close drops the connections to the broker as they fall out of use.
func (d *Dialer) Close() {
	if d != nil {
		_ = d.client.Close()
	}
}
