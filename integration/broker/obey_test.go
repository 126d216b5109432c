//go:build linux

package broker

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/lib/pq"
	"golang.org/x/sync/errgroup"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/broker"
	_ "github.com/nestpool/nestpool/broker/pgxsql"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

const (
	kindVariable, dsnVariable = "NESTPOOL_TEST_CLIENT", "NESTPOOL_TEST_DSN"
	failed                    = "error: "
)

// A handle is a pool or a transaction. query returns the first value as text, or "".
type handle struct {
	query func(ctx context.Context, query string, args ...any) (string, error)
	begin func(context.Context) (handle, error)
	end   func() error // commits or closes
	abort func()
}

func open(kind, dsn string) (handle, error) {
	var db *nestsql.DB
	var err error
	switch kind {
	case "nestpgx":
		return openPgx(dsn)
	case "nestsql":
		db, err = nestsql.Open("pgx", dsn, nestpool.Options{})
	default:
		db, err = openPq(dsn)
	}
	if err != nil {
		return handle{}, err
	}
	return handle{query: sqlQuery(db.QueryRowContext), end: db.Close, begin: func(ctx context.Context) (handle, error) {
		tx, err := db.BeginTx(ctx, nil)
		return handle{query: sqlQuery(tx.QueryRowContext), end: tx.Commit, abort: func() { _ = tx.Rollback() }}, err
	}}, nil
}

func sqlQuery(queryRow func(context.Context, string, ...any) *sql.Row) func(context.Context, string, ...any) (string, error) {
	return func(ctx context.Context, query string, args ...any) (value string, err error) {
		if err = queryRow(ctx, query, args...).Scan(&value); errors.Is(err, sql.ErrNoRows) {
			err = nil
		}
		return value, err
	}
}

type pqDialer struct{ client *broker.Client }

func (d pqDialer) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	return d.client.Dial(ctx, network, addr)
}

func (d pqDialer) Dial(network, addr string) (net.Conn, error) {
	return d.DialContext(context.Background(), network, addr)
}

func (d pqDialer) DialTimeout(network, addr string, _ time.Duration) (net.Conn, error) {
	return d.Dial(network, addr)
}

// A pqConnector closes the broker's client with the DB.
type pqConnector struct {
	driver.Connector
	io.Closer
}

func openPq(dsn string) (*nestsql.DB, error) {
	u, err := url.Parse(dsn)
	if err != nil {
		return nil, err
	}
	parameters := u.Query()
	level, _ := strconv.Atoi(parameters.Get("pool_broker_level"))
	client, err := broker.NewClient(parameters.Get("pool_broker"), level)
	if err != nil {
		return nil, err
	}
	parameters.Del("pool_broker")
	parameters.Del("pool_broker_level")
	u.RawQuery = parameters.Encode()
	connector, err := pq.NewConnector(u.String())
	if err != nil {
		return nil, err
	}
	connector.Dialer(pqDialer{client})
	return nestsql.OpenDB(pqConnector{connector, client}, nestpool.Options{RouteByLevel: true, AcquireTimeout: 30 * time.Second})
}

func openPgx(dsn string) (handle, error) {
	config, err := nestpgx.ParseConfig(dsn)
	if err != nil {
		return handle{}, err
	}
	config.ConnConfig.BuildContextWatcherHandler = func(c *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.CancelRequestContextWatcherHandler{Conn: c, DeadlineDelay: patience}
	}
	pool, err := nestpgx.NewWithConfig(context.Background(), config)
	if err != nil {
		return handle{}, err
	}
	return handle{query: pgxQuery(pool.QueryRow), end: func() error { pool.Close(); return nil }, begin: func(ctx context.Context) (handle, error) {
		tx, err := pool.Begin(ctx)
		if err != nil {
			return handle{}, err
		}
		return handle{query: pgxQuery(tx.QueryRow), end: func() error { return tx.Commit(ctx) }, abort: func() { _ = tx.Rollback(ctx) }}, nil
	}}, nil
}

func pgxQuery(queryRow func(context.Context, string, ...any) pgx.Row) func(context.Context, string, ...any) (string, error) {
	return func(ctx context.Context, query string, args ...any) (string, error) {
		var value any
		if err := queryRow(ctx, query, args...).Scan(&value); errors.Is(err, pgx.ErrNoRows) {
			return "", nil
		} else if err != nil {
			return "", err
		}
		return fmt.Sprint(value), nil
	}
}

// obey is a client's main. It answers each line of its input with one line:
//
//	begin, commit          a transaction, in which the statements between them run
//	aside STATEMENT        runs on the pool, also during a transaction
//	briefly STATEMENT      is cancelled after 300 ms
//	echo TEXT              runs a statement with an argument
//	flood                  sends a statement that is larger than a socket's buffers
//	nest WORKERS DEPTH N   each worker holds DEPTH sessions at once, N times
//	store                  nests and stores for ever, with a line for each outcome
func obey(kind, dsn string) {
	pool, openErr := open(kind, dsn)
	ctx, current := context.Background(), pool
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var answer string
		var err error
		switch verb, rest, _ := strings.Cut(lines.Text(), " "); {
		case openErr != nil:
			err = openErr
		case verb == "begin":
			if current, err = pool.begin(ctx); err != nil {
				current = pool
			}
		case verb == "commit":
			err, current = current.end(), pool
		case verb == "aside":
			answer, err = pool.query(ctx, rest)
		case verb == "briefly":
			brief, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
			answer, err = current.query(brief, rest)
			cancel()
		case verb == "echo":
			answer, err = current.query(ctx, "select $1::text", rest)
		case verb == "flood":
			answer, err = current.query(ctx, "select 1"+strings.Repeat(" ", 16<<20))
		case verb == "nest":
			err = nestAll(ctx, pool, rest)
		case verb == "store":
			storeForEver(ctx, pool)
			continue
		default:
			answer, err = current.query(ctx, lines.Text())
		}
		say(answer, err)
	}
	if openErr == nil {
		if err := pool.end(); err != nil {
			say("", err)
		}
	}
}

func say(answer string, err error) {
	if err != nil {
		answer = failed + err.Error()
	}
	if errors.Is(err, nestpool.ErrTooDeep) {
		answer += " [ErrTooDeep]"
	}
	fmt.Println(strings.ReplaceAll(answer, "\n", " "))
}

func nestAll(ctx context.Context, pool handle, sizes string) error {
	var workers, depth, times int
	if _, err := fmt.Sscan(sizes, &workers, &depth, &times); err != nil {
		return err
	}
	var all errgroup.Group
	for range workers {
		all.Go(func() (err error) {
			for i := 0; i < times && err == nil; i++ {
				err = nest(ctx, pool, depth, rand.Text())
			}
			return err
		})
	}
	return all.Wait()
}

const wrongAnswer = "a wrong answer"

// nest stores name in the outermost of its transactions. Each sees only its own marks.
func nest(ctx context.Context, pool handle, depth int, name string) error {
	tx, err := pool.begin(ctx)
	if err != nil {
		return err
	}
	defer tx.abort()
	mark := rand.Text()
	expect := func(want, query string, args ...any) {
		if err == nil {
			var got string
			if got, err = tx.query(ctx, query, args...); err == nil && got != want {
				err = fmt.Errorf("%s: %q, not %q", wrongAnswer, got, want)
			}
		}
	}
	expect(mark, "select coalesce(current_setting('test.mark', true), '') || set_config('test.mark', $1, true)", mark)
	if name != "" {
		expect(name, "insert into items values ($1) returning name", name)
	}
	if err == nil && depth > 1 {
		err = nest(ctx, pool, depth-1, "")
	}
	if expect(mark, "select current_setting('test.mark')"); err != nil {
		return err
	}
	return tx.end()
}

func storeForEver(ctx context.Context, pool handle) {
	for depth := range 3 {
		go func() {
			for {
				name := rand.Text()
				err := nest(ctx, pool, depth+1, name)
				say(name, err)
				time.Sleep(cmp.Or(time.Duration(name[0]%8)*time.Millisecond, 40*time.Millisecond))
			}
		}()
	}
}
