package nestpool

import (
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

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

func TestAHealthyProgramLogsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		s := fakeServer{onConnect: slowDial(time.Second)}
		p := newPool(t, s.driver(), Options{Primary: 2, Logger: log.logger(), LeakThreshold: time.Minute})
		short, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		assert.Error(t, nest(short, p, 1))
		p.Purge()
		for range 3 {
			pass(time.Hour)
			assert.NoError(t, together(40, func() error {
				ctx := WithOwner(t.Context())
				return holding(ctx, p, func() error { time.Sleep(time.Second); return nest(ctx, p, 1) })
			}))
		}
		assert.Empty(t, log.with(""))
	})
}

func TestAStallIsReportedWithItsKindOnceAMinute(t *testing.T) {
	for kind, cause := range map[string]func(context.Context, Conn[*fakeConn]) context.Context{
		`"leak or slow holders"`: func(ctx context.Context, _ Conn[*fakeConn]) context.Context { return WithoutOwner(ctx) },
		`"nested too deep"`:      func(ctx context.Context, _ Conn[*fakeConn]) context.Context { return ctx },
		"leak ": func(ctx context.Context, c Conn[*fakeConn]) context.Context {
			_ = c.StartWork()
			c.EndWork()
			return WithoutOwner(ctx)
		},
		`"slow holders"`: func(ctx context.Context, c Conn[*fakeConn]) context.Context {
			_ = c.StartWork()
			return WithoutOwner(ctx)
		},
		`"failing dials"`: func(ctx context.Context, c Conn[*fakeConn]) context.Context { c.Discard(); return ctx },
	} {
		synctest.Test(t, func(t *testing.T) {
			var log logLines
			s := fakeServer{onConnect: func(ctx context.Context, id int) error { return take(ctx, time.Duration(id-1)*time.Hour) }}
			o := single()
			o.Name, o.Logger, o.AcquireTimeout = "shop", log.logger(), 2*time.Second // no one request sees the whole stall
			p, ctx := newPool(t, s.driver(), o), WithOwner(t.Context())
			c := mustAcquire(ctx, t, p)
			defer c.Release()
			ctx = cause(ctx, c)
			for range 45 {
				assert.ErrorIs(t, nest(ctx, p, 1), ErrTimeout)
			}
			assert.Len(t, log.with("stalled"), 2)
			assert.Len(t, log.with("pool=shop kind="+kind), 2, "%v", log.with(""))
		})
	}
}

func TestTooDeepIsLoggedOnceForEachCallSite(t *testing.T) {
	var log logLines
	p := plainPool(t, Options{Reserved: []int{}, Logger: log.logger()})
	ctx, _ := ownerHolding(t, p, 1)
	var sites [2]string
	for range 3 {
		sites[0] = nextLine()
		a, _ := p.Acquire(ctx)
		sites[1] = nextLine()
		b, _ := p.Acquire(ctx)
		a.Release()
		b.Release()
	}
	assert.Len(t, log.with("too deep"), 2)
	assert.Len(t, log.with(sites[0]), 1)
	assert.Len(t, log.with(sites[1]), 1)
}

func TestLeaksAreLoggedOnceAndInBatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p := plainPool(t, Options{Primary: 10, TrackCallers: true, LeakThreshold: 10 * time.Second, Logger: log.logger()})
		var site string
		for range 10 {
			site = nextLine()
			c, _ := p.Acquire(t.Context())
			defer c.Release()
			pass(time.Second)
		}
		assert.Len(t, log.with("count=1 "), 1)
		pass(time.Hour)
		assert.Len(t, log.with("count=9 "), 1)
		assert.Len(t, log.with(site), 2)
	})
}
