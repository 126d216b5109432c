package nestpgx

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool/internal/adapter/secret"
	"github.com/nestpool/nestpool/internal/broker/pgxwire"
)

// ParseConfig reads a connection string as [pgx.ParseConfig] does, and takes
// these parameters out of it:
//
//	pool_max_conns                 MaxConns, at least 1          see the package documentation
//	pool_reserved                  Options.Reserved              see the package documentation
//	pool_reserved_dbnames          ReservedDatabases             none
//	pool_spare                     Options.Spare                 0
//	pool_first_come_first_served   Options.FirstComeFirstServed  false
//	pool_lock_cycle_timeout        Options.LockCycleTimeout      0
//	pool_min_conns                 MinConns                      0
//	pool_min_idle_conns            MinIdleConns                  0
//	pool_max_conn_lifetime         MaxConnLifetime               1h
//	pool_max_conn_lifetime_jitter  MaxConnLifetimeJitter         0
//	pool_max_conn_idle_time        MaxConnIdleTime               30m
//	pool_health_check_period       HealthCheckPeriod             1m
//	pool_ping_timeout              PingTimeout                   0
//	pool_broker                    nestbroker's socket           none
//	pool_broker_level              its level for this pool       0
//
// pool_reserved lists the sizes of the reserved partitions, as in 2,1; a lone
// 0 means no reserve. A bad value gives a [*pgconn.ParseConfigError] that names
// the parameter and quotes neither the value nor the connection string.
func ParseConfig(connString string) (*Config, error) {
	connConfig, err := pgx.ParseConfig(connString)
	if err != nil {
		return nil, withoutSecrets(err, secret.In(connString))
	}

	config := &Config{
		ConnConfig:        connConfig,
		MaxConnLifetime:   time.Hour,
		MaxConnIdleTime:   30 * time.Minute,
		HealthCheckPeriod: time.Minute,
	}
	if err := config.takeParameters(connConfig.RuntimeParams); err != nil {
		return nil, err
	}
	if config.broker, err = pgxwire.Take(connConfig.RuntimeParams); err != nil {
		return nil, err
	}
	if config.isRouted() && !setsAny(connString, execModeParameter) {
		connConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe // here, so that code can choose any other
	}
	config.fillMaxConns()
	return config, nil
}

// takeParameters moves the pool's parameters to c. Whatever stays in params is sent to the server.
func (c *Config) takeParameters(params map[string]string) error {
	for _, p := range c.parameters() {
		value, present := params[p.name]
		if !present {
			continue
		}
		delete(params, p.name)
		if !p.set(value) {
			// In "pool_max_conns= password=x" the value is the password.
			return pgconn.NewParseConfigError(p.name, "must be "+p.want, nil)
		}
	}
	return nil
}

// withoutSecrets rebuilds pgx's error with its reason and its cause, but not the
// string, which pgx cannot mask if it is malformed.
func withoutSecrets(err error, secrets *secret.Secrets) error {
	var parseErr *pgconn.ParseConfigError
	if !errors.As(err, &parseErr) {
		return secrets.Hide(err)
	}
	parseErr.ConnString = ""
	reason, cause := strings.TrimPrefix(parseErr.Error(), "cannot parse ``: "), parseErr.Unwrap()
	if cause != nil {
		reason = strings.TrimSuffix(reason, " ("+cause.Error()+")")
	}
	return pgconn.NewParseConfigError("connection string", secrets.Hide(errors.New(reason)).Error(), secrets.Hide(cause))
}

// A parameter is a pool_* setting of a connection string.
type parameter struct {
	name string
	want string // what a valid value looks like
	set  func(value string) (valid bool)
}

func (c *Config) parameters() []parameter {
	return []parameter{
		{"pool_max_conns", "a whole number of at least 1", func(value string) bool {
			return parseCount(value, &c.MaxConns) && c.MaxConns >= 1
		}},
		{"pool_reserved", "a list of positive sizes such as 2,1, or 0 for no reserve", func(value string) bool {
			return parseReserve(value, &c.Options.Reserved)
		}},
		{"pool_reserved_dbnames", "a list of database names such as app_r1,app_r2", func(value string) bool {
			for name := range strings.SplitSeq(value, ",") {
				c.ReservedDatabases = append(c.ReservedDatabases, strings.TrimSpace(name))
			}
			// An = means that the value was empty, and took in the next setting.
			return !slices.Contains(c.ReservedDatabases, "") && !strings.Contains(value, "=")
		}},
		{"pool_spare", "0, 1 or 2", func(value string) bool {
			c.Options.Spare = slices.Index([]string{"0", "1", "2"}, value)
			return c.Options.Spare >= 0
		}},
		{"pool_first_come_first_served", "true or false", func(value string) bool {
			var err error
			c.Options.FirstComeFirstServed, err = strconv.ParseBool(value)
			return err == nil
		}},
		durationParameter("pool_lock_cycle_timeout", &c.Options.LockCycleTimeout),
		countParameter("pool_min_conns", &c.MinConns),
		countParameter("pool_min_idle_conns", &c.MinIdleConns),
		durationParameter("pool_max_conn_lifetime", &c.MaxConnLifetime),
		durationParameter("pool_max_conn_lifetime_jitter", &c.MaxConnLifetimeJitter),
		durationParameter("pool_max_conn_idle_time", &c.MaxConnIdleTime),
		durationParameter("pool_health_check_period", &c.HealthCheckPeriod),
		durationParameter("pool_ping_timeout", &c.PingTimeout),
	}
}

func countParameter(name string, field *int32) parameter {
	return parameter{name, "a whole number", func(value string) bool { return parseCount(value, field) }}
}

func durationParameter(name string, field *time.Duration) parameter {
	return parameter{name, "a duration such as 90s or 1h30m", func(value string) bool {
		var err error
		*field, err = time.ParseDuration(value)
		return err == nil
	}}
}

func parseCount(value string, field *int32) bool {
	n, err := strconv.ParseInt(value, 10, 32)
	*field = int32(n)
	return err == nil
}

func parseReserve(value string, field *[]int) bool {
	*field = []int{}
	if value == "0" {
		return true
	}
	for item := range strings.SplitSeq(value, ",") {
		var size int32
		if !parseCount(strings.TrimSpace(item), &size) || size < 1 {
			return false
		}
		*field = append(*field, int(size))
	}
	return true
}
