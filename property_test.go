package nestpool_test

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

// Pass -rapid.seed and -rapid.checks to explore further.
func TestPoolAgreesWithItsModel(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		require.NoError(t, seed.Set("1"))
		t.Cleanup(func() { require.NoError(t, seed.Set("0")) })
	}
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			m := newPoolMachine(t)
			defer func() { _ = m.stop() }() // a failed run must leave no goroutine in the bubble
			t.Repeat(m.actions())
			m.drain(t)
		})
	})
}

// actions lists the steps. Each acts on the pool and tells the model; the
// nameless one runs after every step.
func (m *poolMachine) actions() map[string]func(*rapid.T) {
	return map[string]func(*rapid.T){
		"":            m.check,
		"new owner":   m.newOwner,
		"acquire":     m.acquire,
		"acquire 2":   m.acquire, // twice as likely, so that queues form
		"try":         m.try,
		"cancel":      m.cancel,
		"release":     func(t *rapid.T) { m.end(t, nestpool.Conn[*fakeConn].Release) },
		"discard":     func(t *rapid.T) { m.end(t, nestpool.Conn[*fakeConn].Discard) },
		"end again":   m.endAgain,
		"pass time":   m.passTime,
		"purge":       func(*rapid.T) { m.pool.Purge() },
		"fatal error": func(t *rapid.T) { m.pick(t, (*modelCall).holds).conn.Report(errBroken) },
		"unit":        m.unit,
		"resize":      m.resize,
		"close pool":  m.close,
	}
}

const modelTimeout = 10 * time.Second

var errModelFault = errors.New("scripted fault")

type poolMachine struct {
	admissionModel
	pool        *fakePool
	server      *fakeServer
	byGoroutine bool
	cap         int
	owners      []*modelOwner
	calls       []*modelCall
}

func newPoolMachine(t *rapid.T) *poolMachine {
	o := nestpool.Options{
		Purge:          nestpool.PurgePolicy(rapid.IntRange(1, 3).Draw(t, "purge")),
		MaxUses:        rapid.IntRange(0, 3).Draw(t, "most uses"),
		Strict:         rapid.Bool().Draw(t, "strict"),
		Tracking:       rapid.SampledFrom([]nestpool.Tracking{nestpool.ByContext, nestpool.ByGoroutine}).Draw(t, "tracking"),
		AcquireTimeout: modelTimeout,
		Logger:         slog.New(slog.DiscardHandler),
	}
	o.Primary, o.Reserved = drawSizes(t)
	m := &poolMachine{server: new(fakeServer), byGoroutine: o.Tracking == nestpool.ByGoroutine}
	m.free, m.strict, m.exact = append([]int{o.Primary}, o.Reserved...), o.Strict, true
	for _, size := range m.free {
		m.cap += size
	}
	if rapid.Bool().Draw(t, "slow and faulty") {
		m.exact = false
		o.ClassDefaults.Max = rapid.IntRange(0, 2).Draw(t, "class maximum")
		o.MinIdle = rapid.IntRange(0, 1).Draw(t, "idle floor")
		o.KeepAlive = rapid.SampledFrom([]time.Duration{0, 5 * time.Minute}).Draw(t, "keep alive")
		hook := func(ctx context.Context, id int) error {
			if err := take(ctx, time.Duration(id%3)*time.Second); err != nil || id%4 != 0 {
				return err
			}
			return errModelFault
		}
		m.server.onConnect = hook
		m.server.onPing = func(ctx context.Context, c *fakeConn) error { return hook(ctx, c.id+1) }
		m.server.onClose = m.server.onPing
	}
	var err error
	m.pool, err = nestpool.New(m.server.driver(), o)
	require.NoError(t, err)
	m.owners = []*modelOwner{
		{ctx: nestpool.WithJointOwner(context.Background()), joint: true},
		{ctx: nestpool.WithoutOwner(context.Background()), nobody: true},
	}
	return m
}

func (m *poolMachine) newOwner(t *rapid.T) {
	parent := m.owners[rapid.IntRange(0, len(m.owners)-1).Draw(t, "parent")]
	o := &modelOwner{parent: parent, joint: rapid.Bool().Draw(t, "joint")}
	if o.ctx = nestpool.WithOwner(parent.ctx); o.joint {
		o.ctx = nestpool.WithJointOwner(parent.ctx)
	}
	m.owners = append(m.owners, o)
}

func (m *poolMachine) newCall(t *rapid.T) (context.Context, *modelCall) {
	o := m.owners[rapid.IntRange(0, len(m.owners)-1).Draw(t, "owner")]
	c := &modelCall{owner: o, class: rapid.SampledFrom([]string{"", "a", "b"}).Draw(t, "class"), since: time.Now()}
	if o.nobody || m.byGoroutine && !o.joint {
		c.owner = &modelOwner{parent: o} // each call has a goroutine of its own
	}
	ctx, cancel := context.WithCancel(nestpool.WithClass(o.ctx, c.class))
	c.cancel = cancel
	m.calls = append(m.calls, c)
	return ctx, c
}

func (m *poolMachine) acquire(t *rapid.T) {
	ctx, c := m.newCall(t)
	c.attempt = startAcquire(ctx, m.pool)
	m.arrive(c)
}

func (m *poolMachine) try(t *rapid.T) {
	ctx, c := m.newCall(t)
	c.attempt = &attempt{done: make(chan struct{})}
	go func() {
		defer close(c.done)
		c.conn, c.err = m.pool.TryAcquire(ctx)
	}()
	if c.finished() && errors.Is(c.err, nestpool.ErrNoneFree) {
		c.want = nestpool.ErrNoneFree // the model does not know which connections are idle
		return
	}
	m.arrive(c)
}

func (m *poolMachine) pick(t *rapid.T, suits func(*modelCall) bool) *modelCall {
	calls := slices.DeleteFunc(slices.Clone(m.calls), func(c *modelCall) bool { return !suits(c) })
	if len(calls) == 0 {
		t.Skip("no call suits")
	}
	return calls[rapid.IntRange(0, len(calls)-1).Draw(t, "call")]
}

func (m *poolMachine) cancel(t *rapid.T) {
	c := m.pick(t, func(c *modelCall) bool { return !c.ended })
	c.cancel()
	m.fail(context.Canceled, func(w *modelCall) bool { return w == c })
}

func (m *poolMachine) end(t *rapid.T, how func(nestpool.Conn[*fakeConn])) {
	c := m.pick(t, (*modelCall).holds)
	c.ended = true
	how(c.conn)
	if m.byGoroutine && slices.ContainsFunc(m.calls, func(other *modelCall) bool { return other.owner.restsOn(c.owner) }) {
		m.exact = false // the search covers permits that pass from a joint token to another owner
	}
	m.giveBack(c)
}

func (m *poolMachine) endAgain(t *rapid.T) {
	c := m.pick(t, func(c *modelCall) bool { return c.ended })
	c.conn.Discard()
	c.conn.Release()
}

func (m *poolMachine) passTime(t *rapid.T) {
	pass(rapid.SampledFrom([]time.Duration{time.Millisecond, time.Second, 4 * time.Second, time.Hour}).Draw(t, "time"))
	m.fail(nestpool.ErrTimeout, func(w *modelCall) bool { return time.Since(w.since) >= modelTimeout })
}

func (m *poolMachine) resize(t *rapid.T) {
	if m.exact {
		t.Skip("the model has fixed sizes")
	}
	require.Equal(t, m.closed, m.pool.Resize(drawSizes(t)) != nil)
	m.cap = max(m.cap, m.pool.Stats().Cap)
}

// unit uses a unit of work twice, and keeps its last handle as an ordinary hold.
func (m *poolMachine) unit(t *rapid.T) {
	if m.exact {
		t.Skip("the model has no units")
	}
	ctx, c := m.newCall(t)
	c.attempt = &attempt{done: make(chan struct{})}
	go func() {
		defer close(c.done)
		ctx, unit := m.pool.BeginUnit(ctx, 0)
		defer unit.End()
		var first nestpool.Conn[*fakeConn]
		if first, c.err = m.pool.Acquire(ctx); c.err == nil {
			if c.conn, c.err = m.pool.Acquire(ctx); c.err != nil {
				c.conn, c.err = first, nil // cancelled in between
			} else {
				first.Release()
			}
		}
	}()
}

func drawSizes(t *rapid.T) (primary int, reserved []int) {
	return rapid.IntRange(1, 3).Draw(t, "primary"),
		append([]int{}, rapid.SliceOfN(rapid.IntRange(1, 2), 0, 3).Draw(t, "reserved")...)
}

func (m *poolMachine) close(t *rapid.T) {
	if len(m.calls) < 12 {
		t.Skip("too early to be of interest")
	}
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if err := m.pool.Close(ctx); slices.ContainsFunc(m.calls, (*modelCall).holds) {
		require.ErrorIs(t, err, context.Canceled)
	}
	m.closed = true
	m.fail(nestpool.ErrClosed, func(*modelCall) bool { return true })
}

func (m *poolMachine) check(t *rapid.T) {
	synctest.Wait()
	require.NoError(t, nestpool.CheckInvariants(m.pool))
	lent, waiting, acquired := map[*fakeConn]bool{}, 0, 0
	for i, c := range m.calls {
		done := isDone(c.done)
		if m.exact {
			require.Equal(t, !slices.Contains(m.waiters, c), done, "whether call %d has finished", i)
		}
		if !done {
			require.False(t, m.closed || time.Since(c.since) >= modelTimeout, "call %d still waits", i)
			waiting++
			continue
		}
		if m.exact {
			require.ErrorIs(t, c.err, c.want, "call %d", i)
		}
		acquired += one(c.err == nil)
		v := c.conn.Value()
		if require.Equal(t, c.holds(), v != nil, "whether call %d has a value", i); v != nil {
			require.False(t, lent[v] || v.closed.Load(), "call %d has a connection that is lent or closed", i)
			require.Equal(t, c.class, v.class)
			lent[v] = true
		}
	}
	s, seen := m.pool.Stats(), m.server.counts()
	require.LessOrEqual(t, seen.peak, m.cap)
	require.Equal(t, []int{len(lent), waiting, acquired, seen.live, seen.dials},
		[]int{s.InUse, s.Waiting, int(s.Acquires), s.Open + s.Opening + s.Closing, int(s.Dials)})
	for k, part := range s.Partitions {
		require.True(t, !m.exact || m.free[k] == part.Size-part.InUse, "partition %d is %+v; free are %v", k, part, m.free)
	}
}

// drain shows that no wake-up was lost: once holders let go, nobody times out.
func (m *poolMachine) drain(t *rapid.T) {
	for m.exact && slices.ContainsFunc(m.calls, (*modelCall).holds) {
		m.end(t, nestpool.Conn[*fakeConn].Release)
		m.check(t)
	}
	require.True(t, !m.exact || m.pool.Stats().Waiting == 0)
	require.NoError(t, m.stop())
	require.Zero(t, m.server.counts().live)
}

func (m *poolMachine) stop() error {
	for _, c := range m.calls {
		c.cancel()
		conn, _ := c.result()
		conn.Release()
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return m.pool.Close(ctx)
}

type modelOwner struct {
	ctx           context.Context
	parent        *modelOwner
	joint, nobody bool
	held          []modelPermit
}

type modelPermit struct{ level, partition int }

func (o *modelOwner) level() (level int) {
	for ; o != nil; o = o.parent {
		for _, p := range o.held {
			level = max(level, p.level+1)
		}
	}
	return level
}

// restsOn reports whether o holds a permit just above the top one of its ancestor base.
func (o *modelOwner) restsOn(base *modelOwner) bool {
	for up := o.parent; up != nil && len(base.held) > 0; up = up.parent {
		if up == base {
			return slices.ContainsFunc(o.held, func(p modelPermit) bool { return p.level == base.held[len(base.held)-1].level+1 })
		}
	}
	return false
}

type modelCall struct {
	*attempt
	owner  *modelOwner
	class  string
	since  time.Time
	cancel context.CancelFunc
	ended  bool
	want   error
}

func (c *modelCall) holds() bool { return isDone(c.done) && c.err == nil && !c.ended }

// An admissionModel restates the documented rule with plain scans, and shares
// no code with the pool.
type admissionModel struct {
	free           []int
	strict, closed bool
	waiters        []*modelCall
	overtakes      int

	// exact is false once the rule leaves outcomes open: hooks are slow, or a
	// waiter may have been passed over often enough to go first.
	exact bool
}

func (m *admissionModel) arrive(c *modelCall) {
	if m.closed {
		c.want = nestpool.ErrClosed
		return
	}
	m.waiters = append(m.waiters, c)
	m.admit()
}

func (m *admissionModel) fail(err error, chosen func(*modelCall) bool) {
	m.waiters = slices.DeleteFunc(m.waiters, func(w *modelCall) bool {
		if chosen(w) {
			w.want = err
		}
		return w.want != nil
	})
}

func (m *admissionModel) giveBack(c *modelCall) {
	if m.exact {
		top := len(c.owner.held) - 1
		m.free[c.owner.held[top].partition]++
		c.owner.held = c.owner.held[:top]
		m.admit()
	}
}

func (m *admissionModel) admit() {
	for m.exact {
		m.fail(nestpool.ErrTooDeep, func(w *modelCall) bool { return m.strict && w.owner.level() >= len(m.free) })
		k := slices.IndexFunc(m.free, func(n int) bool { return n > 0 })
		best, bestRank, eligible := -1, -1, 0
		for i, w := range m.waiters {
			rank := w.owner.level()
			if k < 0 || rank < k {
				continue
			}
			eligible++
			if rank >= len(m.free) {
				rank = 0
			}
			if rank > bestRank {
				best, bestRank = i, rank
			}
		}
		if best < 0 {
			return
		}
		o := m.waiters[best].owner
		o.held = append(o.held, modelPermit{o.level(), k})
		m.free[k]--
		m.waiters = slices.Delete(m.waiters, best, best+1)
		m.overtakes += one(bestRank > 0 && eligible > 1)
		m.exact = m.overtakes <= nestpool.MaxPassOvers
	}
}

var (
	stormOps  = flag.Int64("storm.ops", 30_000, "acquires in TestStorm")
	stormSeed = flag.Uint64("storm.seed", 1, "seed of TestStorm's choices")
)

// A storm is nested load on a pool to which everything bad happens. The seed
// fixes its sequence of choices; the scheduler decides who gets each.
type storm struct {
	t      *testing.T
	pool   *fakePool
	server fakeServer
	ops    atomic.Int64

	mu     sync.Mutex
	random *rand.Rand
}

const stormMaxPrimary = 8

func (s *storm) roll(n int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.random.IntN(n)
}

func (s *storm) moment() time.Duration { return time.Duration(s.roll(5000)) * time.Microsecond }

// misbehave is every hook of the driver.
func (s *storm) misbehave(ctx context.Context, _ *fakeConn) error {
	switch n := s.roll(500); {
	case n == 0:
		return take(ctx, time.Second) // past the hooks' time limits
	case n < 4:
		panic(errRefused)
	case n < 20:
		return errRefused
	case n < 200:
		return take(ctx, s.moment())
	}
	return nil
}

func (s *storm) driver() nestpool.Driver[*fakeConn] {
	s.server.onConnect = func(ctx context.Context, _ int) error { return s.misbehave(ctx, nil) }
	s.server.onPing, s.server.onClose = s.misbehave, s.misbehave
	d := s.server.driver()
	d.BeforeLend, d.AfterRelease = s.misbehave, s.misbehave
	d.Retag = func(ctx context.Context, c *fakeConn, _, _ string) error { return s.misbehave(ctx, c) }
	return d
}

// job holds up to depth connections, which the guarantee covers.
func (s *storm) job(ctx context.Context, depth int) {
	s.ops.Add(1)
	defer func() {
		if v := recover(); v != nil {
			assert.Equal(s.t, errRefused, v)
		}
	}()
	if s.roll(5) == 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, 10*s.moment())
		defer cancel()
	}
	ctx = nestpool.WithClass(ctx, []string{"", "", "", "a", "b"}[s.roll(5)])
	ctx = nestpool.WithTag(ctx, []string{"", "", "", "x"}[s.roll(4)])
	if s.roll(50) == 0 {
		ctx = nestpool.WithClean(ctx)
	}
	var err error
	switch s.roll(3) {
	case 0:
		err = s.pool.Do(ctx, func(ctx context.Context, c *fakeConn) error { return s.use(ctx, c, depth) })
	case 1:
		err = s.borrow(ctx, depth)
	default:
		inUnit, unit := s.pool.BeginUnit(ctx, 0)
		defer unit.End()
		err = errors.Join(s.borrow(inUnit, depth), s.borrow(inUnit, 1))
	}
	assert.NotErrorIs(s.t, err, nestpool.ErrTooDeep)
	assert.True(s.t, !errors.Is(err, nestpool.ErrTimeout) || ctx.Err() != nil, "hung: %v", err)
}

func (s *storm) borrow(ctx context.Context, depth int) error {
	acquire := s.pool.Acquire
	if s.roll(20) == 0 {
		acquire = s.pool.TryAcquire
	}
	c, err := acquire(ctx)
	if err != nil {
		return err
	}
	defer c.Release()
	if s.roll(200) == 0 {
		time.Sleep(time.Second) // past ThinkTimeout
	}
	if err := c.StartWork(); err != nil {
		return err
	}
	defer c.EndWork()
	c.Report(s.use(ctx, c.Value(), depth))
	if s.roll(30) == 0 {
		c.Discard()
	}
	return nil
}

func (s *storm) use(ctx context.Context, c *fakeConn, depth int) error {
	assert.False(s.t, c.lent.Swap(true), "lent twice")
	assert.Equal(s.t, nestpool.ClassOf(ctx), c.class)
	defer func() {
		assert.False(s.t, c.closed.Load(), "closed under its holder")
		c.lent.Store(false)
	}()
	time.Sleep(s.moment())
	if depth > 1 {
		s.job(nestpool.Suspend(ctx), depth-1)
	}
	switch s.roll(200) {
	case 0:
		panic(errRefused)
	case 1:
		return errBroken
	}
	return nil
}

func (s *storm) meddle() {
	time.Sleep(10 * s.moment())
	switch s.roll(10) {
	case 0:
		s.pool.Purge()
	case 1, 2:
		assert.NoError(s.t, s.pool.Resize(1+s.roll(stormMaxPrimary), []int{1 + s.roll(2), 1 + s.roll(2)}))
	}
	assert.NoError(s.t, nestpool.CheckInvariants(s.pool))
}

func TestStorm(t *testing.T) {
	for i, tracking := range []nestpool.Tracking{nestpool.ByContext, nestpool.ByGoroutine, nestpool.ByContext, nestpool.ByGoroutine} {
		synctest.Test(t, func(t *testing.T) {
			const hookLimit = 200 * time.Millisecond
			var j journal
			s := &storm{t: t, random: rand.New(rand.NewPCG(*stormSeed, uint64(i)))}
			o := nestpool.Options{
				RouteByLevel: i == 2, Primary: 4, Tracking: tracking, Strict: true, MinIdle: 1, MaxUses: 50, OnTransition: j.record,
				ClassDefaults:  nestpool.ClassOptions{Max: 2},
				Purge:          map[nestpool.Tracking]nestpool.PurgePolicy{nestpool.ByGoroutine: nestpool.PurgeCheckAll}[tracking],
				AcquireTimeout: time.Minute, AgeTimeout: 3 * time.Second, UnusedTimeout: 300 * time.Millisecond,
				StaleTimeout: 10 * time.Millisecond, ThinkTimeout: 500 * time.Millisecond, KeepAlive: 50 * time.Millisecond,
				DialTimeout: hookLimit, PingTimeout: hookLimit, CloseTimeout: hookLimit,
			}
			if i == 3 {
				o.Spare = 2
				adapter.Attach(&o, &adapter.Extras[*fakeConn, nestpool.Conn[*fakeConn]]{
					Settings: adapter.Settings{HasStatements: true, IsStatement: func() bool { return s.roll(2) == 0 }},
				})
			}
			s.pool = newPool(t, s.driver(), o)
			running := func() bool { return s.ops.Load() < *stormOps/4 && !t.Failed() }
			var wg sync.WaitGroup
			for range 24 {
				wg.Go(func() {
					for running() {
						s.job(nestpool.WithOwner(t.Context()), 1+s.roll(3))
					}
				})
			}
			for running() {
				s.meddle()
			}
			wg.Wait()

			stats := s.pool.Stats()
			for _, part := range stats.Partitions {
				assert.Zero(t, part.InUse, "a permit was lost")
			}
			require.NoError(t, s.pool.Close(t.Context()))
			assert.Zero(t, s.server.counts().live, "a connection was lost")
			assert.LessOrEqual(t, s.server.counts().peak, stormMaxPrimary+4+o.Spare)
			assert.Equal(t, o.Spare > 0, stats.Rescues > 0)
			assert.Greater(t, stats.Acquires, *stormOps/8)
			assert.Subset(t, allowedTransitions(), j.seen)
			t.Logf("%d operations, %d loans, closes %v", s.ops.Load(), stats.Acquires, stats.Closes)
		})
	}
}
