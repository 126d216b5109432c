package nestpool_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nestpool/nestpool"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	errRefused = errors.New("connection refused")
	errBroken  = errors.New("broken pipe") // the one fatal error
)

// A fakeServer counts connections as a real server would: from the start of the
// dial to the end of the close. Its hooks, set before use, script delays and faults.
type fakeServer struct {
	onConnect func(ctx context.Context, id int) error
	onPing    func(ctx context.Context, c *fakeConn) error
	onClose   func(ctx context.Context, c *fakeConn) error

	mu                 sync.Mutex
	dials, live, peak  int
	pings, closedConns int
}

type fakeConn struct {
	id     int // counts dials from 1
	class  string
	lent   atomic.Bool // for tests that stamp a connection to catch double lending
	closed atomic.Bool
}

// serverCounts is what a fakeServer has seen.
type serverCounts struct{ dials, live, peak, pings, closed int }

func (s *fakeServer) counts() serverCounts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return serverCounts{s.dials, s.live, s.peak, s.pings, s.closedConns}
}

func (s *fakeServer) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *fakeServer) driver() nestpool.Driver[*fakeConn] {
	return nestpool.Driver[*fakeConn]{
		Connect: s.connect,
		Ping:    s.ping,
		Close:   s.close,
		IsFatal: func(err error) bool { return errors.Is(err, errBroken) },
	}
}

func (s *fakeServer) connect(ctx context.Context) (c *fakeConn, err error) {
	var id int
	s.update(func() {
		s.dials++
		s.live++
		id, s.peak = s.dials, max(s.peak, s.live)
	})
	defer func() {
		if c == nil {
			s.update(func() { s.live-- })
		}
	}()
	if s.onConnect != nil {
		if err := s.onConnect(ctx, id); err != nil {
			return nil, err
		}
	}
	return &fakeConn{id: id, class: nestpool.ClassOf(ctx)}, nil
}

func (s *fakeServer) ping(ctx context.Context, c *fakeConn) error {
	s.update(func() { s.pings++ })
	if s.onPing == nil {
		return nil
	}
	return s.onPing(ctx, c)
}

func (s *fakeServer) close(ctx context.Context, c *fakeConn) error {
	c.closed.Store(true)
	defer s.update(func() {
		s.live--
		s.closedConns++
	})
	if s.onClose == nil {
		return nil
	}
	return s.onClose(ctx, c)
}

type fakePool = nestpool.Pool[*fakeConn]

// newPool returns a pool that is checked and closed when the test ends, by
// which time every connection must be back.
func newPool(t *testing.T, d nestpool.Driver[*fakeConn], o nestpool.Options) *fakePool {
	t.Helper()
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	p, err := nestpool.New(d, o)
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, nestpool.CheckInvariants(p))
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		assert.NoError(t, p.Close(ctx))
	})
	return p
}

// plainPool is newPool on a server that never fails.
func plainPool(t *testing.T, o nestpool.Options) *fakePool {
	t.Helper()
	return newPool(t, new(fakeServer).driver(), o)
}

func mustAcquire(ctx context.Context, t *testing.T, p *fakePool) nestpool.Conn[*fakeConn] {
	t.Helper()
	c, err := p.Acquire(ctx)
	require.NoError(t, err)
	return c
}

// An attempt is an Acquire on a goroutine of its own, inside a synctest bubble.
type attempt struct {
	conn nestpool.Conn[*fakeConn]
	err  error
	done chan struct{}
}

// startAcquire returns once the attempt has finished or blocked.
func startAcquire(ctx context.Context, p *fakePool) *attempt {
	a := &attempt{done: make(chan struct{})}
	go func() {
		defer close(a.done)
		a.conn, a.err = p.Acquire(ctx)
	}()
	synctest.Wait()
	return a
}

func (a *attempt) finished() bool {
	synctest.Wait()
	return isDone(a.done)
}

// result lets time pass until the attempt has finished.
func (a *attempt) result() (nestpool.Conn[*fakeConn], error) {
	<-a.done
	return a.conn, a.err
}

// pass moves a bubble's clock on, and lets all that was due happen.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// take is a hook's way to last d, or until it is cancelled.
func take(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// single is a pool of exactly one connection.
func single() nestpool.Options { return nestpool.Options{Primary: 1, Reserved: []int{}} }

// fill leaves n idle connections in the pool, of which the last is on top.
func fill(ctx context.Context, t *testing.T, p *fakePool, n int) {
	t.Helper()
	held := make([]nestpool.Conn[*fakeConn], n)
	for i := range held {
		held[i] = mustAcquire(ctx, t, p)
	}
	for _, c := range held {
		c.Release()
	}
}

// nextID borrows a connection, and says which it was.
func nextID(ctx context.Context, t *testing.T, p *fakePool) int {
	t.Helper()
	c := mustAcquire(ctx, t, p)
	defer c.Release()
	return c.Value().id
}

func hang(ctx context.Context) error { return take(ctx, nestpool.Forever) }

func slowDial(d time.Duration) func(context.Context, int) error {
	return func(ctx context.Context, _ int) error { return take(ctx, d) }
}

// together runs n callers at once, and joins their errors.
func together(n int, caller func() error) error {
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = caller() })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// holding runs next while it holds a connection. It lets a moment pass first,
// which in a bubble means that everyone else has got as far as they can.
func holding(ctx context.Context, p *fakePool, next func() error) error {
	c, err := p.Acquire(ctx)
	if err != nil {
		return err
	}
	defer c.Release()
	time.Sleep(time.Microsecond)
	return next()
}

func nest(ctx context.Context, p *fakePool, depth int) error {
	if depth == 0 {
		return nil
	}
	return holding(ctx, p, func() error { return nest(ctx, p, depth-1) })
}

func ones(n int) []int { return slices.Repeat([]int{1}, n) }

// A grantLog records the order in which waiters are served. Each releases at once.
type grantLog struct {
	mu    sync.Mutex
	names []string
}

func (l *grantLog) join(ctx context.Context, t *testing.T, p *fakePool, name string) {
	go func() {
		c, err := p.Acquire(ctx)
		if assert.NoError(t, err, name) {
			l.mu.Lock()
			l.names = append(l.names, name)
			l.mu.Unlock()
			c.Release()
		}
	}()
	synctest.Wait()
}

func (l *grantLog) order() []string {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.names)
}

// ownerHolding returns a new owner that holds n connections until the test ends.
func ownerHolding(t *testing.T, p *fakePool, n int) (context.Context, []nestpool.Conn[*fakeConn]) {
	t.Helper()
	ctx := nestpool.WithOwner(t.Context())
	conns := make([]nestpool.Conn[*fakeConn], n)
	for i := range conns {
		conns[i] = mustAcquire(ctx, t, p)
		t.Cleanup(conns[i].Release)
	}
	return ctx, conns
}

func permitsOut(p *fakePool) (out []int) {
	for _, part := range p.Stats().Partitions {
		out = append(out, part.InUse)
	}
	return out
}

var bothTrackings = map[string]nestpool.Tracking{"ByContext": nestpool.ByContext, "ByGoroutine": nestpool.ByGoroutine}

// levelSeen returns the level of a request made with ctx on this goroutine.
func levelSeen(ctx context.Context, t *testing.T, p *fakePool) int {
	t.Helper()
	c, err := p.Acquire(ctx)
	if !assert.NoError(t, err) {
		return -1
	}
	defer c.Release()
	// A tag tells this loan from the others in the snapshot.
	defer c.SetTag(c.Tag())
	c.SetTag(fmt.Sprint("probe ", c.Value().id))
	holders := p.Snapshot().Holders
	return holders[slices.IndexFunc(holders, func(h nestpool.Holder) bool { return h.Tag == c.Tag() })].Level
}

func onOtherGoroutine[T any](f func() T) T {
	result := make(chan T)
	go func() { result <- f() }()
	return <-result
}

func levelSeenElsewhere(ctx context.Context, t *testing.T, p *fakePool) int {
	return onOtherGoroutine(func() int { return levelSeen(ctx, t, p) })
}

func failWith(err error) func(context.Context, *fakeConn) error {
	return func(context.Context, *fakeConn) error { return err }
}

type logLines struct {
	mu    sync.Mutex
	lines []string
}

func (l *logLines) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, string(line))
	return len(line), nil
}

func (l *logLines) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *logLines) with(text string) (found []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, line := range l.lines {
		if strings.Contains(line, text) {
			found = append(found, line)
		}
	}
	return found
}

// nextLine returns the call site that follows its own.
func nextLine() string {
	_, file, line, _ := runtime.Caller(1)
	return fmt.Sprint(file, ":", line+1)
}

func isDone(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

func one(b bool) int {
	if b {
		return 1
	}
	return 0
}
