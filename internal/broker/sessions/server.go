//go:build linux

// Package sessions keeps a broker's sessions: it logs in, makes each clean for its next
// borrower, and sees that one has left the server before its slot is used again. The
// daemon calls it.
package sessions

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/adapter/secret"
	"github.com/nestpool/nestpool/internal/broker/pgxwire"
)

// A Server is the one PostgreSQL server of a broker.
type Server struct {
	config           *pgconn.Config
	network, address string
	log              *slog.Logger
	extra            chan struct{} // holds a token while the one connection above the cap is open
}

// NewServer takes the host, the port and connect_timeout from a connection string.
func NewServer(connString string, log *slog.Logger) (*Server, error) {
	config, err := pgconn.ParseConfig(connString)
	if parseErr := new(pgconn.ParseConfigError); errors.As(err, &parseErr) {
		parseErr.ConnString = "" // pgx cannot mask one that is malformed
	}
	if err != nil {
		return nil, secret.In(connString).Hide(err)
	}
	if err := pgxwire.CheckPlain(config); err != nil {
		return nil, err
	}
	if looksSecret.MatchString(config.Host) {
		return nil, errors.New("the host is not a name or an address")
	}
	// A mistyped string turns into such settings, and would leave the default server.
	if inherited, err := pgconn.ParseConfig("sslmode=disable"); err == nil && !maps.Equal(config.RuntimeParams, inherited.RuntimeParams) {
		return nil, errors.New(`it is mistyped, or has a setting that only clients can make; an example is "host=127.0.0.1 port=5432"`)
	}
	if looksSecret.MatchString(connString) {
		log.Warn("the server's connection string has a login, which is not used: each client brings its own")
	}
	config.TLSConfig, config.Fallbacks, config.ValidateConnect = nil, nil, nil
	config.MinProtocolVersion, config.MaxProtocolVersion = "3.0", "3.0"
	s := &Server{config: config, log: log, extra: make(chan struct{}, 1)}
	s.network, s.address = pgconn.NetworkAddress(config.Host, config.Port)
	return s, nil
}

// Address is a host and port, or the path of a Unix socket.
func (s *Server) Address() string { return s.address }

// A Pool has the sessions of one level, of all classes.
type Pool struct {
	*nestpool.Pool[*Session]
}

// loginTimeout is when a login is given up and tried again, unless connect_timeout is longer.
const loginTimeout = 15 * time.Second

// NewPool returns a pool that closes a session once it has been unused for idle. It has no
// reserve, since clients state their level, and no timeout, since they have their own.
func (s *Server) NewPool(level, size int, idle time.Duration) (Pool, error) {
	options := nestpool.Options{
		Name: fmt.Sprint("level ", level), Primary: size, Reserved: []int{}, UnusedTimeout: idle, Logger: s.log,
		AcquireTimeout: nestpool.Never, StallThreshold: nestpool.Never, DialTimeout: max(s.config.ConnectTimeout, loginTimeout),
	}
	// Otherwise a class whose logins are refused would back off, in slots that others wait for.
	adapter.Attach(&options, &adapter.Extras[*Session, nestpool.Conn[*Session]]{Settings: adapter.Settings{Patient: true}})
	p, err := nestpool.New(nestpool.Driver[*Session]{
		Connect:      func(ctx context.Context) (*Session, error) { return s.login(ctx, ctx.Value(classKey{}).(*Class)) },
		BeforeLend:   func(_ context.Context, session *Session) error { return session.checkQuiet() },
		Ping:         func(ctx context.Context, session *Session) error { return session.run(ctx, "") },
		AfterRelease: func(ctx context.Context, session *Session) error { return session.reset(ctx) },
		Close:        func(ctx context.Context, session *Session) error { return session.destroy(ctx) },
	}, options)
	return Pool{p}, err
}

type classKey struct{}

// Get waits for a clean session of a class.
func (p Pool) Get(ctx context.Context, c *Class) (nestpool.Conn[*Session], error) {
	return p.Acquire(nestpool.WithClass(context.WithValue(ctx, classKey{}, c), c.key))
}

func (s *Server) connect(ctx context.Context, c *Class) (*pgconn.PgConn, error) {
	config := s.config.Copy()
	config.User, config.Database, config.Password = c.parameters["user"], c.parameters["database"], c.password
	config.RuntimeParams = c.parameters
	return pgconn.ConnectConfig(ctx, config)
}
