package nestpool

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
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

func (s *fakeServer) driver() Driver[*fakeConn] {
	return Driver[*fakeConn]{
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
	return &fakeConn{id: id, class: ClassOf(ctx)}, nil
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

type fakePool = Pool[*fakeConn]

// newPool returns a pool that is checked and closed when the test ends, by
// which time every connection must be back.
func newPool(t *testing.T, d Driver[*fakeConn], o Options) *fakePool {
	t.Helper()
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	p, err := New(d, o)
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, p.engine.checkInvariants())
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		assert.NoError(t, p.Close(ctx))
	})
	return p
}

// plainPool is newPool on a server that never fails.
func plainPool(t *testing.T, o Options) *fakePool {
	t.Helper()
	return newPool(t, new(fakeServer).driver(), o)
}

func mustAcquire(ctx context.Context, t *testing.T, p *fakePool) Conn[*fakeConn] {
	t.Helper()
	c, err := p.Acquire(ctx)
	require.NoError(t, err)
	return c
}

// An attempt is an Acquire on a goroutine of its own, inside a synctest bubble.
type attempt struct {
	conn Conn[*fakeConn]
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
func (a *attempt) result() (Conn[*fakeConn], error) {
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
func single() Options { return Options{Primary: 1, Reserved: []int{}} }

// fill leaves n idle connections in the pool, of which the last is on top.
func fill(ctx context.Context, t *testing.T, p *fakePool, n int) {
	t.Helper()
	held := make([]Conn[*fakeConn], n)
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

func hang(ctx context.Context) error { return take(ctx, forever) }

func slowDial(d time.Duration) func(context.Context, int) error {
	return func(ctx context.Context, _ int) error { return take(ctx, d) }
}
