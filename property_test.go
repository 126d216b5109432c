package nestpool

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// A machine applies random operations to a whole pool, one at a time.
type machine struct {
	pool     *fakePool
	server   fakeServer
	capacity int // the largest that it has had
	closed   bool

	contexts []context.Context
	pending  []*pendingAcquire
	held     []Conn[*fakeConn]
	ended    []Conn[*fakeConn]
}

type pendingAcquire struct {
	*attempt
	class  string
	cancel context.CancelFunc
}

var errRefused = errors.New("connection refused")

func drawSizes(t *rapid.T) (primary int, reserved []int) {
	return rapid.IntRange(1, 3).Draw(t, "primary"),
		append([]int{}, rapid.SliceOfN(rapid.IntRange(1, 2), 0, 2).Draw(t, "reserved")...)
}

func newMachine(t *rapid.T) *machine {
	m := &machine{contexts: []context.Context{context.Background()}}
	delay := rapid.SampledFrom([]time.Duration{0, 10 * time.Millisecond, 4 * time.Second})
	dial, ping, closing := delay.Draw(t, "dial"), delay.Draw(t, "ping"), delay.Draw(t, "close")
	failEvery := rapid.SampledFrom([]int{2, 5, 1000}).Draw(t, "failEvery")
	m.server.onPing = func(ctx context.Context, _ *fakeConn) error { return take(ctx, ping) }
	m.server.onClose = func(ctx context.Context, _ *fakeConn) error { return take(ctx, closing) }
	m.server.onConnect = func(ctx context.Context, id int) error {
		if err := take(ctx, dial); err != nil || id%failEvery != 0 {
			return err
		}
		return errRefused
	}
	o := Options{
		Tracking:      rapid.SampledFrom([]Tracking{ByContext, ByGoroutine}).Draw(t, "tracking"),
		Strict:        rapid.Bool().Draw(t, "strict"),
		AgeTimeout:    time.Minute,
		UnusedTimeout: 20 * time.Second,
		Logger:        slog.New(slog.DiscardHandler),
	}
	o.Primary, o.Reserved = drawSizes(t)
	var err error
	m.pool, err = New(m.server.driver(), o)
	require.NoError(t, err)
	m.capacity = m.pool.Stats().Cap
	return m
}

func pickOne[E any](t *rapid.T, from []E) int {
	if len(from) == 0 {
		t.Skip("nothing to choose from")
	}
	return rapid.IntRange(0, len(from)-1).Draw(t, "index")
}

func (m *machine) context(t *rapid.T) context.Context { return m.contexts[pickOne(t, m.contexts)] }

func (m *machine) actions() map[string]func(*rapid.T) {
	inClass := func(name string) marker {
		return func(ctx context.Context) context.Context { return WithClass(ctx, name) }
	}
	marks := []marker{WithOwner, WithOwner, WithJointOwner, WithoutOwner, inClass("a"), inClass("b")}
	return map[string]func(*rapid.T){
		"":        m.check,
		"acquire": m.acquire,
		"again":   m.acquire,
		"mark":    func(t *rapid.T) { m.contexts = append(m.contexts, marks[pickOne(t, marks)](m.context(t))) },
		"cancel":  func(t *rapid.T) { m.pending[pickOne(t, m.pending)].cancel() },
		"release": func(t *rapid.T) { m.giveBack(pickOne(t, m.held)).Release() },
		"discard": func(t *rapid.T) { m.giveBack(pickOne(t, m.held)).Discard() },
		"late":    func(t *rapid.T) { m.ended[pickOne(t, m.ended)].Discard() },
		"wait": func(t *rapid.T) {
			time.Sleep(rapid.SampledFrom([]time.Duration{10 * time.Millisecond, 2 * time.Second, 25 * time.Second}).Draw(t, "for"))
		},
		"close": func(t *rapid.T) {
			if rapid.IntRange(0, 9).Draw(t, "rarely") == 5 {
				ctx, cancel := context.WithTimeout(context.Background(), time.Second)
				defer cancel()
				err := m.pool.Close(ctx)
				require.True(t, err != nil || len(m.held) == 0)
				m.closed = true
			}
		},
	}
}

func (m *machine) acquire(t *rapid.T) {
	ctx, cancel := context.WithCancel(m.context(t))
	m.pending = append(m.pending, &pendingAcquire{startAcquire(ctx, m.pool), ClassOf(ctx), cancel})
}

func (m *machine) giveBack(i int) Conn[*fakeConn] {
	c := m.held[i]
	c.Value().lent.Store(false)
	m.held, m.ended = slices.Delete(m.held, i, i+1), append(m.ended, c)
	return c
}

func (m *machine) check(t *rapid.T) {
	synctest.Wait()
	m.pending = slices.DeleteFunc(m.pending, func(a *pendingAcquire) bool {
		if !a.finished() {
			return false
		}
		a.cancel()
		if a.err == nil {
			require.False(t, a.conn.Value().lent.Swap(true), "lent twice")
			require.Equal(t, a.class, a.conn.Value().class)
			m.held = append(m.held, a.conn)
			return true
		}
		expected := []error{ErrTimeout, ErrTooDeep, ErrClosed, errRefused, context.Canceled}
		require.True(t, slices.ContainsFunc(expected, func(e error) bool { return errors.Is(a.err, e) }), "%v", a.err)
		return true
	})
	for _, c := range m.held {
		require.False(t, c.Value().closed.Load(), "closed under its holder")
	}
	require.NoError(t, m.pool.engine.checkInvariants())
	stats, counts := m.pool.Stats(), m.server.counts()
	require.Equal(t, len(m.held), stats.InUse)
	require.Equal(t, len(m.pending), stats.Waiting)
	require.Equal(t, counts.live, stats.Open+stats.Opening+stats.Closing)
	require.LessOrEqual(t, counts.peak, m.capacity)
	require.True(t, !m.closed || len(m.pending) == 0)
}

// drain shows that nobody is left waiting for something that cannot happen.
func (m *machine) drain(t *rapid.T) {
	for range 600 {
		for m.check(t); len(m.held) > 0; m.check(t) {
			m.giveBack(0).Release()
		}
		if len(m.pending) == 0 {
			break
		}
		stats := m.pool.Stats()
		busy := stats.Opening+stats.Closing > 0 || stats.DialFailures > 0 || stats.Idle > 0 && m.server.counts().pings > 0
		require.True(t, busy, "requests wait with nothing on its way")
		time.Sleep(time.Second)
	}
	require.Empty(t, m.pending)
}

func (m *machine) stop() {
	for _, a := range m.pending {
		a.cancel()
		c, _ := a.result()
		c.Release()
	}
	for _, c := range m.held {
		c.Release()
	}
	_ = m.pool.Close(context.Background()) // a connection that was lost hangs the bubble here
}

func TestPoolKeepsItsInvariantsUnderRandomOperations(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "20", "rapid.checks": "300", "rapid.steps": "60"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			require.NoError(t, flag.Set(name, value))
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			m := newMachine(t)
			defer m.stop()
			t.Repeat(m.actions())
			m.drain(t)
			require.NoError(t, m.pool.Close(context.Background()))
			require.Zero(t, m.server.counts().live)
			require.Empty(t, m.pool.engine.gate.owners.goroutines)
		})
	})
}
