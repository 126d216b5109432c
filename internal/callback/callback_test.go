package callback

import (
	"bytes"
	"log/slog"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

func TestCallsGoOnInOrderAfterAPanicOrGoexit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		var calls []int
		r := Runner{Logger: slog.New(slog.NewTextHandler(&log, nil)), Pool: "main"}
		r.Run(true, func() { calls = append(calls, 1) }, func() { panic("oops") }, runtime.Goexit, func() { calls = append(calls, 2) })
		assert.Equal(t, []int{1, 2}, calls)
		assert.Regexp(t, "level=ERROR.*oops.*pool=main.*callback_test.go", log.String())
	})
}

type writerFunc func()

func (f writerFunc) Write(p []byte) (int, error) { f(); return len(p), nil }

func TestALoggersPanicIsNotLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		writes := 0
		r := Runner{Logger: slog.New(slog.NewTextHandler(writerFunc(func() { writes++; panic("oops") }), nil))}
		r.Warn(true, "hello")
		r.Wait(nil)
		assert.Equal(t, 1, writes)
	})
}

func TestABlockedCallDelaysOneCallerForAMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Runner
		block := func() { <-t.Context().Done() }
		assert.Zero(t, timed(func() { r.Run(false, block) }))
		assert.Equal(t, maxWait, timed(func() { r.Run(true, block) }))
		assert.Zero(t, timed(func() { r.Run(true, block) }))
	})
}

func TestCallbacksAreDroppedOnlyWhileManyAreStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Runner
		unblock, ran := make(chan struct{}), 0
		try := func() int {
			r.Run(false, func() { ran++ })
			synctest.Wait()
			return ran
		}
		for range maxStuck {
			r.Run(false, func() { <-unblock })
		}
		assert.Equal(t, 1, try(), "a burst")
		<-time.After(stuckAfter)
		assert.Equal(t, 1, try())
		close(unblock)
		r.Wait(nil)
		assert.Equal(t, 2, try())
	})
}

func TestWaitEndsWithTheCallbacksOrGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Runner
		wait, done := func() { r.Wait(nil) }, make(chan struct{})
		r.Run(false, func() { <-time.After(time.Second) })
		assert.InDelta(t, time.Second, timed(wait), float64(maxWait))

		r.Run(false, func() { <-t.Context().Done() })
		close(done)
		assert.Zero(t, timed(func() { r.Wait(done) }))
		r.Run(true, func() { assert.Zero(t, timed(wait), "a callback waits for no other") })
		assert.InDelta(t, lostAfter, timed(wait), float64(maxWait))
	})
}
