package integration

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"weak"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nesthttp"
	"github.com/nestpool/nestpool/nestpgx"
)

// A guardedPool is a real pgxpool, and what it has logged.
type guardedPool struct {
	*pgxpool.Pool
	log *sharedLog
}

func stockConfig(t testing.TB, total int32) *pgxpool.Config {
	t.Helper()
	config, err := pgxpool.ParseConfig(servers.SharedPostgres(t).DSN("postgres"))
	require.NoError(t, err)
	config.MaxConns = total
	return config
}

func openStockPool(t testing.TB, config *pgxpool.Config) *pgxpool.Pool {
	t.Helper()
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	return pool
}

// openGuarded makes the changes after Guard.
func openGuarded(t *testing.T, config *pgxpool.Config, o nestpool.Options, changes ...func()) guardedPool {
	t.Helper()
	log := new(sharedLog)
	o.Logger = slog.New(slog.NewTextHandler(log, nil))
	require.NoError(t, nestpgx.Guard(config, o))
	for _, change := range changes {
		change()
	}
	return guardedPool{openStockPool(t, config), log}
}

func (p guardedPool) stats() nestpool.Stats { return nestpgx.GateOf(p.Pool).Snapshot().Stats }

func (p guardedPool) permitsOut() int { return len(nestpgx.GateOf(p.Pool).Snapshot().Holders) }

func (p guardedPool) requireNoPermitOut(t *testing.T) {
	t.Helper()
	require.Eventually(t, func() bool { return p.permitsOut() == 0 }, 10*time.Second, time.Millisecond)
}

// rush has 30 callers each hold a transaction while they make the inner call.
func rush(ctx context.Context, pool *pgxpool.Pool, inner func(context.Context) error) error {
	var callers errgroup.Group
	for range 30 {
		callers.Go(func() error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, "select pg_sleep(0.005)")
				return errors.Join(err, inner(ctx))
			})
		})
	}
	return callers.Wait()
}

func TestNestingThatHangsPgxpoolFinishesUnderAGuard(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	stock := openStockPool(t, stockConfig(t, 2))
	require.ErrorIs(t, rush(ctx, stock, stock.Ping), context.DeadlineExceeded)
	assert.Nil(t, nestpgx.GateOf(stock))

	pool := openGuarded(t, stockConfig(t, 2), nestpool.Options{Primary: 1, Strict: true})
	require.NoError(t, rush(t.Context(), pool.Pool, pool.Ping))
	s := pool.stats()
	assert.Equal(t, []int{2, 2, 0, 1}, []int{s.Cap, s.Idle, s.InUse, s.DeepestLevel})
	assert.Equal(t, []int64{60, 2}, []int64{s.Acquires, s.Dials})
	assert.Empty(t, pool.log.String())
}

func TestAGuardsSparesFinishHiddenNesting(t *testing.T) {
	for name, tc := range map[string]struct {
		spares int
		inner  func(context.Context, *pgxpool.Pool) error
	}{
		"Exec":     {1, func(ctx context.Context, p *pgxpool.Pool) error { _, err := p.Exec(ctx, "select"); return err }},
		"QueryRow": {1, func(ctx context.Context, p *pgxpool.Pool) error { return p.QueryRow(ctx, "select").Scan() }},
		"Begin": {2, func(ctx context.Context, p *pgxpool.Pool) error {
			return pgx.BeginFunc(ctx, p, func(pgx.Tx) error { return nil })
		}},
	} {
		t.Run(name, func(t *testing.T) {
			pool := openGuarded(t, stockConfig(t, 5), nestpool.Options{Spare: tc.spares})
			require.NoError(t, rush(t.Context(), pool.Pool, func(ctx context.Context) error {
				var child errgroup.Group
				child.Go(func() error { return tc.inner(ctx, pool.Pool) })
				return child.Wait()
			}))
			assert.Positive(t, pool.stats().Rescues)
			assert.Equal(t, 5, pool.stats().Cap)
		})
	}
}

func TestAGuardedStallIsTimedOutLoggedAndShown(t *testing.T) {
	pool := openGuarded(t, stockConfig(t, 3), nestpool.Options{
		Name: "shop", Spare: 1, StallThreshold: 50 * time.Millisecond, AcquireTimeout: time.Second,
	})
	held, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	defer held.Release()
	var child errgroup.Group
	child.Go(func() error { _, err := pool.Query(t.Context(), "select 'not a single statement'"); return err })
	require.ErrorIs(t, child.Wait(), nestpool.ErrTimeout)

	page := httptest.NewRecorder()
	nesthttp.DebugHandler(nestpgx.GateOf(pool.Pool)).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	for _, report := range []string{pool.log.String(), page.Body.String()} {
		assert.Regexp(t, `(?s)shop.*sync.WaitGroup.Wait.*guard_test.go`, report)
	}
}

type panickingTracer struct {
	pgx.QueryTracer
	at func(where string)
}

func (p panickingTracer) TraceAcquireStart(ctx context.Context, _ *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	p.at("start")
	return ctx
}

func (p panickingTracer) TraceAcquireEnd(_ context.Context, _ *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	if data.Conn == nil {
		p.at("refusal")
	} else {
		p.at("end")
	}
}

func TestAGuardLosesNoPermit(t *testing.T) {
	var fault atomic.Value
	fault.Store("")
	at := func(where string) {
		if fault.Load() == where {
			panic(where)
		}
	}
	config := stockConfig(t, 8)
	config.ConnConfig.Tracer = panickingTracer{multitracer.New(), at}
	config.PrepareConn = func(context.Context, *pgx.Conn) (bool, error) {
		if fault.Load() == "refusal" {
			return false, errors.New("refused")
		}
		return true, nil
	}
	pool := openGuarded(t, config, nestpool.Options{Strict: true})
	require.NoError(t, pool.Ping(t.Context()))
	for _, where := range []string{"start", "refusal"} {
		fault.Store(where)
		assert.PanicsWithValue(t, where, func() { _ = pool.Ping(t.Context()) })
		assert.Zero(t, pool.permitsOut())
	}
	fault.Store("")

	for range 10 { // Strict would refuse the fourth
		c, err := pool.Acquire(t.Context())
		require.NoError(t, err)
		conn := c.Hijack()
		defer func() { assert.NoError(t, conn.Close(t.Context())) }()
	}
	pool.requireNoPermitOut(t)

	require.NoError(t, rush(t.Context(), pool.Pool, func(ctx context.Context) error { pool.Reset(); return pool.Ping(ctx) }))
	for _, idle := range pool.AcquireAllIdle(t.Context()) {
		idle.Release()
	}
	pool.Close()
	require.ErrorContains(t, pool.Ping(t.Context()), "closed pool")
	assert.Zero(t, pool.permitsOut())
	assert.Empty(t, pool.log.String())
}

type hookDepth struct{}

func TestAcquiresFromAGuardedPoolsOwnHookKeepTheirPermitsApart(t *testing.T) {
	var pool guardedPool
	var levels []int
	config := stockConfig(t, 8)
	config.PrepareConn = func(ctx context.Context, _ *pgx.Conn) (bool, error) {
		if depth, _ := ctx.Value(hookDepth{}).(int); depth > 0 {
			inner := context.WithValue(ctx, hookDepth{}, depth-1)
			cancelled, cancel := context.WithCancel(inner)
			cancel()
			assert.ErrorIs(t, pool.Ping(cancelled), context.Canceled)
			assert.NoError(t, pool.Ping(nestpool.WithoutOwner(inner)))
		}
		return true, nil
	}
	pool = openGuarded(t, config, nestpool.Options{OnAcquire: func(e nestpool.AcquireEvent) { levels = append(levels, e.Level) }})
	for range 2 {
		outer, err := pool.Acquire(context.WithValue(t.Context(), hookDepth{}, 2))
		require.NoError(t, err)
		assert.Equal(t, 1, pool.permitsOut())
		levels = nil
		assert.NoError(t, pool.Ping(t.Context()))
		assert.Equal(t, []int{1}, levels, "the permit that is left must be the outer one")
		outer.Release()
		assert.Zero(t, pool.permitsOut())
	}
	assert.Empty(t, pool.log.String())
}

func TestAGuardLosesNoPermitWhenHundredsOfAcquiresAreUnderWay(t *testing.T) {
	const callers = 200
	var dialling sync.WaitGroup
	dialling.Add(callers)
	errDown, mayFail := errors.New("down"), make(chan struct{})
	config := stockConfig(t, callers+2)
	config.BeforeConnect = func(context.Context, *pgx.ConnConfig) error { dialling.Done(); <-mayFail; return errDown }
	pool := openGuarded(t, config, nestpool.Options{})
	var running sync.WaitGroup
	for range callers {
		running.Go(func() { assert.ErrorIs(t, pool.Ping(t.Context()), errDown) })
	}
	dialling.Wait()
	assert.Equal(t, callers, pool.permitsOut())
	close(mayFail)
	running.Wait()
	assert.Zero(t, pool.permitsOut())
}

// An opaqueTracer hides its members from anyone who would look for a guard.
type opaqueTracer struct{ *multitracer.Tracer }

func TestALaterGuardTakesTheEarlierOnesPlaceBehindAnyWrapper(t *testing.T) {
	config := stockConfig(t, 3)
	require.NoError(t, nestpgx.Guard(config, nestpool.Options{Name: "earlier", Reserved: []int{}}))
	config.ConnConfig.Tracer = opaqueTracer{multitracer.New(config.ConnConfig.Tracer)}
	pool := openGuarded(t, config, nestpool.Options{Name: "later"}, func() {
		config.ConnConfig.Tracer = opaqueTracer{multitracer.New(config.ConnConfig.Tracer)}
	})
	require.NoError(t, rush(t.Context(), pool.Pool, pool.Ping))
	s := pool.stats()
	assert.Equal(t, []any{"later", int64(60), 0}, []any{s.Name, s.Acquires, pool.permitsOut()})
}

func TestChangesAfterGuardAreFollowedOrReported(t *testing.T) {
	config := stockConfig(t, 10)
	shrunk := openGuarded(t, config, nestpool.Options{Primary: 8}, func() { config.MaxConns = 3 })
	require.NoError(t, rush(t.Context(), shrunk.Pool, shrunk.Ping))
	assert.Equal(t, 3, shrunk.stats().Cap)
	assert.Contains(t, shrunk.log.String(), "MaxConns was changed")

	other := stockConfig(t, 2)
	bare := openGuarded(t, other, nestpool.Options{}, func() { other.ConnConfig.Tracer = nil })
	require.NoError(t, errors.Join(bare.Ping(t.Context()), bare.Ping(t.Context())))
	assert.Equal(t, 1, strings.Count(bare.log.String(), "not guarded"))
	assert.Nil(t, nestpgx.GateOf(bare.Pool))
}

func TestAGateGoesWithItsPool(t *testing.T) {
	config := stockConfig(t, 2)
	require.NoError(t, nestpgx.Guard(config, nestpool.Options{}))
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	require.NoError(t, pool.Ping(t.Context()))
	gate := weak.Make(nestpgx.GateOf(pool))
	pool.Close()
	require.Eventually(t, func() bool { runtime.GC(); return gate.Value() == nil }, 10*time.Second, 10*time.Millisecond)
	runtime.KeepAlive(config)
}

func (p panickingTracer) TraceRelease(*pgxpool.Pool, pgxpool.TraceReleaseData) { p.at("release") }

// The tracer is called by hand, since pgxpool would lose the slot, and never close.
func TestATracersPanicBesideAConnectionLosesNoPermit(t *testing.T) {
	config, fault := stockConfig(t, 2), ""
	config.ConnConfig.Tracer = panickingTracer{multitracer.New(), func(where string) {
		if where == fault {
			panic(where)
		}
	}}
	pool := openGuarded(t, config, nestpool.Options{})
	tracer := config.ConnConfig.Tracer.(*multitracer.Tracer)
	conn, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	defer conn.Release()

	fault = "release"
	assert.PanicsWithValue(t, fault, func() { tracer.TraceRelease(pool.Pool, pgxpool.TraceReleaseData{Conn: conn.Conn()}) })
	assert.Zero(t, pool.permitsOut())

	fault = "end"
	ctx := tracer.TraceAcquireStart(t.Context(), pool.Pool, pgxpool.TraceAcquireStartData{})
	assert.PanicsWithValue(t, fault, func() { tracer.TraceAcquireEnd(ctx, pool.Pool, pgxpool.TraceAcquireEndData{Conn: conn.Conn()}) })
	assert.Zero(t, pool.permitsOut())
}

func TestAReplacedGuardPlaysNoPart(t *testing.T) {
	config, log := stockConfig(t, 10), new(sharedLog)
	require.NoError(t, nestpgx.Guard(config, nestpool.Options{
		Primary: 8, Logger: slog.New(slog.NewTextHandler(log, nil)), OnAcquire: func(nestpool.AcquireEvent) { t.Error("it gave a permit") },
	}))
	config.MaxConns = 2
	require.NoError(t, openGuarded(t, config, nestpool.Options{}).Ping(t.Context()))
	assert.Empty(t, log.String())
}

func TestAGuardedConnConfigServesANestpgxPool(t *testing.T) {
	guarded, log := stockConfig(t, 2), new(sharedLog)
	var acquires atomic.Int64
	guarded.ConnConfig.Tracer = panickingTracer{multitracer.New(), func(at string) {
		if at == "start" {
			acquires.Add(1)
		}
	}}
	require.NoError(t, nestpgx.Guard(guarded, nestpool.Options{}))
	config, err := nestpgx.ParseConfig(guarded.ConnString())
	require.NoError(t, err)
	config.ConnConfig, config.Options.Logger = guarded.ConnConfig, slog.New(slog.NewTextHandler(log, nil))
	pool, err := nestpgx.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()
	require.NoError(t, errors.Join(pool.Ping(t.Context()), pool.Ping(t.Context())))
	assert.EqualValues(t, 2, acquires.Load())
	assert.Empty(t, log.String())
}

// A store is its own pool's tracer and observer.
type store struct {
	*multitracer.Tracer
	pool *pgxpool.Pool
}

func (*store) observe(nestpool.AcquireEvent) {}

func TestAClosedPoolIsCollectedThoughItsHooksReferToIt(t *testing.T) {
	s, config := &store{Tracer: multitracer.New()}, stockConfig(t, 2)
	config.ConnConfig.Tracer = s
	require.NoError(t, nestpgx.Guard(config, nestpool.Options{OnAcquire: s.observe}))
	var err error
	s.pool, err = pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	require.NoError(t, s.pool.Ping(t.Context()))
	s.pool.Close()
	pool := weak.Make(s.pool)
	require.Eventually(t, func() bool { runtime.GC(); return pool.Value() == nil }, 10*time.Second, 10*time.Millisecond)
}

func TestAGuardCountsOnlyRealConnectionsAsOpen(t *testing.T) {
	config, dialling, mayGoOn := stockConfig(t, 2), make(chan struct{}), make(chan struct{})
	config.BeforeConnect = func(context.Context, *pgx.ConnConfig) error { close(dialling); <-mayGoOn; return nil }
	pool := openGuarded(t, config, nestpool.Options{})
	var caller errgroup.Group
	caller.Go(func() error { return pool.Ping(t.Context()) })
	<-dialling
	s := pool.stats()
	assert.Equal(t, []int{0, 0, 1}, []int{s.Open, s.InUse, s.Opening})
	close(mayGoOn)
	require.NoError(t, caller.Wait())
}

func TestAGuardSeesBatchesAndCopiesAsWork(t *testing.T) {
	pool := openGuarded(t, stockConfig(t, 2), nestpool.Options{})
	conn, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	defer conn.Release()
	isWorking := func() bool { return nestpgx.GateOf(pool.Pool).Snapshot().Holders[0].Working }

	var batch pgx.Batch
	batch.Queue("create temp table copied (n int)")
	results := conn.SendBatch(t.Context(), &batch)
	assert.True(t, isWorking())
	require.NoError(t, results.Close())
	assert.False(t, isWorking())

	_, err = conn.CopyFrom(t.Context(), pgx.Identifier{"copied"}, []string{"n"}, pgx.CopyFromFunc(func() ([]any, error) {
		assert.True(t, isWorking())
		return nil, nil
	}))
	require.NoError(t, err)
	assert.False(t, isWorking())
}
