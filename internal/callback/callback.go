// Package callback calls the user's logger and event hooks, so that one which blocks,
// panics or uses the pool harms nothing. It owns the goroutines that they run on. The root
// package and nestpgx call it once they have dropped their locks.
package callback

import (
	"cmp"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
	"github.com/nestpool/nestpool/internal/container/list"
	"github.com/nestpool/nestpool/internal/goroutine"
)

const (
	// maxWait is how long a caller waits, so that it usually returns after its callbacks.
	maxWait = 50 * time.Millisecond

	// Callbacks are dropped while so many have been out for stuckAfter, or at all.
	maxStuck, maxOut = 4096, 100_000
	stuckAfter       = time.Second

	// lostAfter is how long a callback holds up Close.
	lostAfter = time.Minute + stuckAfter
)

// A Runner is safe for concurrent use. Its fields must be set before that.
type Runner struct {
	Logger *slog.Logger // nil for the default
	Pool   string

	mu           sync.Mutex
	young, stuck list.List[*run] // in order of their start
	isSlow       bool            // a caller has waited in vain, and no callback has ended in time since
}

// A run is the callbacks that one goroutine makes.
type run struct {
	link      list.Link[*run]
	since     clock.Reading
	goroutine int64
}

// Run makes the calls in order, on a goroutine of their own. If it may wait, it
// does so for a moment, unless that has lately been of no use.
func (r *Runner) Run(mayWait bool, calls ...func()) {
	e := &run{since: clock.Read()}
	r.mu.Lock()
	for old := r.young.First(); old != nil && time.Duration(e.since-old.since) >= stuckAfter; old = r.young.First() {
		old.link.Remove()
		r.stuck.PushBack(&old.link, old)
	}
	if r.stuck.Len() >= maxStuck || r.young.Len() >= maxOut {
		r.mu.Unlock()
		return
	}
	r.young.PushBack(&e.link, e)
	mayWait = mayWait && !r.isSlow
	r.mu.Unlock()

	progress := make(chan struct{}, 1)
	go func() {
		defer close(progress)
		defer r.locked(func() {
			e.link.Remove()
			r.isSlow = r.isSlow && time.Duration(clock.Read()-e.since) >= maxWait
		})
		r.locked(func() { e.goroutine = goroutine.ID() })
		progress <- struct{}{}
		r.callAll(calls)
	}()
	if !mayWait {
		return
	}
	<-progress // a busy machine is no reason to give up
	select {
	case <-progress:
		return
	default:
	}
	select {
	case <-progress:
	case <-time.After(maxWait):
		r.locked(func() { r.isSlow = true })
	}
}

func (r *Runner) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// callAll goes on after a panic, and after runtime.Goexit.
func (r *Runner) callAll(calls []func()) {
	defer func() {
		if len(calls) > 0 {
			r.callAll(calls)
		}
	}()
	for len(calls) > 0 {
		call := calls[0]
		calls = calls[1:]
		r.Guard(call)
	}
}

// Guard makes a call on this goroutine, and logs its panic.
func (r *Runner) Guard(call func()) {
	defer func() {
		if v := recover(); v != nil {
			r.LogPanic(fmt.Sprintf("panic in a hook of Options: %v", v))
		}
	}()
	call()
}

// LogPanic is for the deferred function that has recovered it.
func (r *Runner) LogPanic(message string) {
	stack := string(debug.Stack())
	r.log(true, func(l *slog.Logger) { l.Error("nestpool: "+message, "stack", stack) })
}

// Warn logs by way of Run.
func (r *Runner) Warn(mayWait bool, message string, args ...any) {
	r.log(mayWait, func(l *slog.Logger) { l.Warn(message, args...) })
}

func (r *Runner) log(mayWait bool, write func(*slog.Logger)) {
	r.Run(mayWait, func() {
		defer func() { _ = recover() }() // the logger's own panic has nowhere to go
		logger := cmp.Or(r.Logger, slog.Default())
		if r.Pool != "" {
			logger = logger.With("pool", r.Pool)
		}
		write(logger)
	})
}

// Wait returns when no callback is out but lost ones and the caller's own, or when
// done is closed. It polls, since callbacks may be in other synctest bubbles.
func (r *Runner) Wait(done <-chan struct{}) {
	me := goroutine.ID()
	for pause := 50 * time.Microsecond; r.isBusy(me); pause = min(2*pause, maxWait) {
		select {
		case <-done:
			return
		case <-time.After(pause):
		}
	}
}

func (r *Runner) isBusy(me int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	now, busy := clock.Read(), false
	for _, out := range []*list.List[*run]{&r.young, &r.stuck} {
		for e := range out.All() {
			if e.goroutine == me {
				return false // two callbacks that close the pool would wait for each other
			}
			age := time.Duration(now - e.since)
			busy = busy || age > -lostAfter && age < lostAfter
		}
	}
	return busy
}
