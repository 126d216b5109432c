package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/singleflight"
	"gorm.io/gorm"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

const (
	spareTotal    = 6 // 3 primary, 1 reserved and 2 spares
	spareInFlight = 200
	spareRequests = 320
	sparePatience = 30 * time.Second // with no request finishing, it is a hang
)

var spareAdapters = []string{"nestsql", "nestpgx"}

// A cappedPool is either adapter under a hard total, on a database of its own.
type cappedPool struct {
	exec, queryRow work
	query          func(ctx context.Context, eachRow func() error) error
	inTx           func(ctx context.Context, first string, body work) error
	snapshot       func() nestpool.Snapshot
	sql            *sql.DB // nil for nestpgx
}

const threeRows = "select generate_series(1, 3)"

func readThreeRows(rows interface {
	Next() bool
	Scan(...any) error
	Err() error
}, eachRow func() error) error {
	sum := 0
	for rows.Next() {
		var n int
		if err := errors.Join(rows.Scan(&n), eachRow()); err != nil {
			return err
		}
		sum += n
	}
	if rows.Err() == nil && sum != 6 {
		return fmt.Errorf("the rows add up to %d", sum)
	}
	return rows.Err()
}

// openCapped fails the test if the server ever sees more than the total.
func openCapped(t *testing.T, kind string, o nestpool.Options) (p cappedPool) {
	t.Helper()
	server := servers.SharedPostgres(t).NewDatabase(t)
	o.Logger = slog.New(slog.DiscardHandler)
	if kind == "nestsql" {
		p = cappedSQL(target{driver: "pgx", dsn: server.DSN}.ours(t, o))
	} else {
		p = cappedPgx(t, server.DSN, o)
	}
	require.NoError(t, p.inTx(t.Context(), "create table hot as select 0 n", idle))
	peak := servers.WatchPeak(t, server.Connections)
	t.Cleanup(func() {
		now, err := server.Connections()
		if assert.NoError(t, err) && o.Spare > 0 { // a timeout closes connections, which the server counts for a while
			assert.LessOrEqual(t, max(peak(), now), spareTotal)
		}
		assert.Zero(t, p.snapshot().Stats.TooDeep)
	})
	return p
}

func cappedSQL(db *nestsql.DB) cappedPool {
	db.SetMaxOpenConns(spareTotal)
	return cappedPool{
		sql:      db.DB,
		snapshot: db.Snapshot,
		exec:     func(ctx context.Context) error { _, err := db.ExecContext(ctx, "select 1"); return err },
		queryRow: func(ctx context.Context) error { return db.QueryRowContext(ctx, "select 1").Scan(new(int)) },
		query: func(ctx context.Context, eachRow func() error) error {
			rows, err := db.QueryContext(ctx, threeRows)
			if err != nil {
				return err
			}
			return errors.Join(readThreeRows(rows, eachRow), rows.Close())
		},
		inTx: func(ctx context.Context, first string, body work) error {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			if _, err = tx.ExecContext(ctx, first); err == nil {
				err = body(ctx)
			}
			if err != nil {
				return errors.Join(err, tx.Rollback())
			}
			return tx.Commit()
		},
	}
}

func cappedPgx(t *testing.T, dsn string, o nestpool.Options) cappedPool {
	t.Helper()
	config, err := nestpgx.ParseConfig(dsn)
	require.NoError(t, err)
	config.MaxConns, config.Options = spareTotal, o
	config.Options.Reserved = []int{1} // the default total may be 6 too, and keeps two levels
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	return cappedPool{
		snapshot: pool.Snapshot,
		exec:     func(ctx context.Context) error { _, err := pool.Exec(ctx, "select 1"); return err },
		queryRow: func(ctx context.Context) error { return pool.QueryRow(ctx, "select 1").Scan(new(int)) },
		query: func(ctx context.Context, eachRow func() error) error {
			rows, err := pool.Query(ctx, threeRows)
			if err != nil {
				return err
			}
			defer rows.Close()
			return readThreeRows(rows, eachRow)
		},
		inTx: func(ctx context.Context, first string, body work) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				if _, err := tx.Exec(ctx, first); err != nil {
					return err
				}
				return body(ctx)
			})
		},
	}
}

func idle(context.Context) error { return nil }

func (p cappedPool) hold(ctx context.Context, body work) error { return p.inTx(ctx, "select 1", body) }

// An innerCall picks the hidden call of the i'th request.
type innerCall func(p cappedPool, i int) work

func aStatement(p cappedPool, i int) work {
	query := func(ctx context.Context) error { return p.query(ctx, func() error { return nil }) }
	return []work{p.exec, p.queryRow, query}[i%3]
}

func aTransaction(p cappedPool, _ int) work {
	return func(ctx context.Context) error { return p.hold(ctx, idle) }
}

func inChildren(child work) work {
	return func(ctx context.Context) error {
		var g errgroup.Group
		for range 2 {
			g.Go(func() error { return child(ctx) })
		}
		return g.Wait()
	}
}

// A scene is what the requests of one test share.
type scene struct {
	pools []cappedPool
	cappedPool
	inner innerCall

	mu      sync.Mutex
	flights singleflight.Group
	jobs    chan func()
	batch   []chan error
}

func (s *scene) call(i int) work { return s.inner(s.cappedPool, i) }

func (s *scene) children(ctx context.Context, i int) error {
	return s.hold(ctx, inChildren(s.call(i)))
}

func (s *scene) grandchildren(ctx context.Context, i int) error {
	return s.hold(ctx, func(ctx context.Context) error {
		var g errgroup.Group
		g.Go(func() error { return inChildren(s.call(i))(ctx) })
		return g.Wait()
	})
}

func (s *scene) childrenBesideAHotRow(ctx context.Context, i int) error {
	return s.inTx(ctx, "update hot set n = n + 1", inChildren(s.call(i)))
}

func (s *scene) producer(ctx context.Context, i int) (err error) {
	rows := make(chan struct{})
	var g errgroup.Group
	g.Go(func() error {
		defer close(rows)
		return s.query(ctx, func() error { rows <- struct{}{}; return nil })
	})
	<-rows
	err = s.call(i)(ctx)
	for range rows {
	}
	return errors.Join(err, g.Wait())
}

func (s *scene) pull(ctx context.Context, i int) error {
	var queryErr error
	next, stop := iter.Pull(func(yield func(int) bool) {
		wanted := true
		queryErr = s.query(ctx, func() error { wanted = wanted && yield(0); return nil })
	})
	next()
	err := s.call(i)(ctx)
	stop()
	return errors.Join(err, queryErr)
}

func (s *scene) worker(ctx context.Context, i int) error {
	return s.hold(ctx, func(ctx context.Context) error {
		reply := make(chan error)
		s.jobs <- func() { reply <- s.call(i)(ctx) }
		return <-reply
	})
}

// dataloader answers all who ask within a millisecond with one call, on a timer's goroutine.
func (s *scene) dataloader(ctx context.Context, i int) error {
	return s.hold(ctx, func(ctx context.Context) error {
		reply := make(chan error, 1)
		s.mu.Lock()
		if s.batch = append(s.batch, reply); len(s.batch) == 1 {
			time.AfterFunc(time.Millisecond, func() {
				s.mu.Lock()
				batch := s.batch
				s.batch = nil
				s.mu.Unlock()
				err := s.call(i)(ctx)
				for _, reply := range batch {
					reply <- err
				}
			})
		}
		s.mu.Unlock()
		return <-reply
	})
}

// sometimesHolding has holders wait for callers of shared that hold nothing.
func (s *scene) sometimesHolding(ctx context.Context, i int, shared work) error {
	if i%5 == 0 {
		return shared(ctx)
	}
	return s.hold(ctx, shared)
}

func (s *scene) singleflight(ctx context.Context, i int) error {
	return s.sometimesHolding(ctx, i, func(ctx context.Context) error {
		return (<-s.flights.DoChan(fmt.Sprint(i/50), func() (any, error) { return nil, s.call(i)(ctx) })).Err
	})
}

func (s *scene) mutex(ctx context.Context, i int) error {
	return s.sometimesHolding(ctx, i, func(ctx context.Context) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.call(i)(ctx)
	})
}

func (s *scene) twoPools(ctx context.Context, i int) error {
	return s.pools[i%2].hold(ctx, s.inner(s.pools[1-i%2], i))
}

// requireRescued runs an accept loop in which every fourth request nests plainly. The
// others are numbered from 0.
func requireRescued(t *testing.T, pools []cappedPool, request func(context.Context, int) error) {
	t.Helper()
	ctx, cancel := context.WithCancelCause(t.Context())
	defer cancel(nil)
	watchdog := time.AfterFunc(sparePatience, func() { cancel(errors.New("no request is finishing")) })
	defer watchdog.Stop()
	var g errgroup.Group
	g.SetLimit(spareInFlight)
	for i := 0; i < spareRequests && ctx.Err() == nil; i++ {
		g.Go(func() (err error) {
			if p := pools[i/4%len(pools)]; i%4 == 3 {
				err = p.hold(ctx, aTransaction(p, i))
			} else {
				err = request(ctx, i-i/4)
			}
			if watchdog.Reset(sparePatience); err != nil {
				cancel(err)
			}
			return err
		})
	}
	err := g.Wait()
	require.NoError(t, context.Cause(ctx))
	require.NoError(t, err)
	var rescues int64
	for _, p := range pools {
		rescues += p.snapshot().Stats.Rescues
	}
	assert.Positive(t, rescues, "the shape needed no spare")
}

func TestSparesFinishHiddenNestingUnderAHardTotal(t *testing.T) {
	both := map[string]innerCall{"statement": aStatement, "transaction": aTransaction}
	statement, transaction := map[string]innerCall{"statement": aStatement}, map[string]innerCall{"transaction": aTransaction}
	for _, shape := range []struct {
		name    string
		request func(*scene, context.Context, int) error
		pools   int
		inners  map[string]innerCall
	}{
		{"children", (*scene).children, 1, both},
		{"grandchildren", (*scene).grandchildren, 1, statement},
		{"grandchildren", (*scene).grandchildren, 1, transaction},
		{"children beside a hot row", (*scene).childrenBesideAHotRow, 1, transaction},
		{"producer", (*scene).producer, 1, both},
		{"iter.Pull", (*scene).pull, 1, statement},
		{"worker", (*scene).worker, 1, statement},
		{"dataloader", (*scene).dataloader, 1, statement},
		{"singleflight", (*scene).singleflight, 1, statement},
		{"mutex", (*scene).mutex, 1, statement},
		{"two pools", (*scene).twoPools, 2, both},
	} {
		for innerName, inner := range shape.inners {
			for _, kind := range spareAdapters {
				t.Run(shape.name+"/"+innerName+"/"+kind, func(t *testing.T) {
					s := &scene{inner: inner, jobs: make(chan func())}
					for range shape.pools {
						s.pools = append(s.pools, openCapped(t, kind, nestpool.Options{Spare: 2}))
					}
					s.cappedPool = s.pools[0]
					defer close(s.jobs)
					go func() {
						for job := range s.jobs {
							job()
						}
					}()
					requireRescued(t, s.pools, func(ctx context.Context, i int) error { return shape.request(s, ctx, i) })
				})
			}
		}
	}
}

// A transaction waits for a statement that another goroutine has begun to prepare on the pool.
func TestSparesFinishGORMsPrepareStmt(t *testing.T) {
	p := openCapped(t, "nestsql", nestpool.Options{Spare: 2})
	orm := openGORM(t, p.sql)
	orm.PrepareStmtTTL = 10 * 365 * 24 * time.Hour // with any other, GORM starts a goroutine that never ends
	orm = orm.Session(&gorm.Session{PrepareStmt: true})
	requireRescued(t, []cappedPool{p}, func(ctx context.Context, i int) error {
		query := func(db *gorm.DB) error { return db.Raw(fmt.Sprint("select ", i/10)).Scan(new(int)).Error }
		if i%10 == 9 {
			return query(orm.WithContext(ctx))
		}
		return orm.WithContext(ctx).Transaction(query)
	})
}

func TestSparesFinishGORMsCreateInErrgroupChildren(t *testing.T) {
	p := openCapped(t, "nestsql", nestpool.Options{Spare: 2})
	orm := openGORM(t, p.sql)
	require.NoError(t, orm.AutoMigrate(&visit{}))
	create := inChildren(func(ctx context.Context) error { return orm.WithContext(ctx).Create(&visit{}).Error })
	requireRescued(t, []cappedPool{p}, func(ctx context.Context, _ int) error {
		return orm.WithContext(ctx).Transaction(func(*gorm.DB) error { return create(ctx) })
	})
	var stored int64
	require.NoError(t, orm.Model(&visit{}).Count(&stored).Error)
	assert.EqualValues(t, 2*spareRequests*3/4, stored)
}

func TestWithNoSparesChildrenTimeOutAndTheErrorNamesTheCures(t *testing.T) {
	for _, kind := range spareAdapters {
		t.Run(kind, func(t *testing.T) {
			p := openCapped(t, kind, nestpool.Options{})
			primary := p.snapshot().Stats.Partitions[0].Size
			allHold, allFailed := meetAt(int64(primary)), meetAt(int64(primary))
			errs := make([]error, primary)
			require.NoError(t, concurrently(primary, func(i int) error {
				return p.hold(t.Context(), func(ctx context.Context) error {
					allHold()
					ctx, cancel := context.WithTimeout(ctx, time.Second)
					defer cancel()
					errs[i] = inChildren(p.exec)(ctx)
					allFailed()
					return nil
				})
			}))
			for _, err := range errs {
				require.ErrorIs(t, err, context.DeadlineExceeded)
			}
			err := errors.Join(errs...)
			require.ErrorIs(t, err, nestpool.ErrTimeout)
			for _, want := range []string{"nesting is hidden", "Spare", "token"} {
				assert.ErrorContains(t, err, want)
			}
			assert.Zero(t, p.snapshot().Stats.Rescues)
		})
	}
}

type valuerFunc func() (driver.Value, error)

func (f valuerFunc) Value() (driver.Value, error) { return f() }

func TestACopyFromSourceThatQueriesThePoolCountsAsNested(t *testing.T) {
	type copier = func(pgxDBTX) error
	for through, with := range map[string]func(context.Context, *nestpgx.Pool, copier) error{
		"Pool": func(_ context.Context, pool *nestpgx.Pool, f copier) error { return f(pool) },
		"Conn": func(ctx context.Context, pool *nestpgx.Pool, f copier) error {
			return pool.AcquireFunc(ctx, func(c *nestpgx.Conn) error { return f(c) })
		},
		"Tx": func(ctx context.Context, pool *nestpgx.Pool, f copier) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return f(tx) })
		},
	} {
		for _, asker := range []string{"source", "Valuer"} {
			t.Run(through+"/"+asker, func(t *testing.T) {
				const callers, rows = 4, 3
				pool := openNestpgx(t, 2, func(c *nestpgx.Config) { c.Options.AcquireTimeout = sparePatience })
				require.NoError(t, concurrently(callers, func(caller int) error {
					source := pgx.CopyFromSlice(rows, func(row int) ([]any, error) {
						lookUp := valuerFunc(func() (driver.Value, error) {
							var n int64
							err := pool.QueryRow(context.Background(), "select $1::int", caller*rows+row).Scan(&n)
							return n, err
						})
						if asker == "Valuer" {
							return []any{lookUp}, nil
						}
						n, err := lookUp()
						return []any{n}, err
					})
					return with(t.Context(), pool, func(db pgxDBTX) error {
						_, err := db.CopyFrom(t.Context(), pgx.Identifier{"items"}, []string{"n"}, source)
						return err
					})
				}))
				assert.Len(t, storedItems(t, pool), callers*rows)
				assert.Equal(t, 1, pool.Snapshot().Stats.DeepestLevel)
			})
		}
	}
}
