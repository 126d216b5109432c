// Package goroutine tells which goroutine is running, where it was called from, and what a dump
// says of the others. It is the only code in nestpool that depends on the runtime's internals.
// The root package and the adapters call it, to find owners and to word reports.
package goroutine

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/petermattis/goid"
)

var (
	checkFast   = sync.OnceFunc(func() { fastIsRight.Store(agrees(goid.Get)) })
	fastIsRight atomic.Bool
	checkAll    sync.Once
)

// ID returns the calling goroutine's id, which is positive and never reused.
func ID() int64 {
	if fastIsRight.Load() {
		return goid.Get()
	}
	checkFast()
	return fromStack()
}

// Faults says what does not work with this release of Go. Only its first call returns any.
func Faults() (faults []string) {
	checkAll.Do(func() {
		checkFast()
		faults = faultsOf(fastIsRight.Load(), canReadTraces())
	})
	return faults
}

func faultsOf(hasFastID, hasTraces bool) (faults []string) {
	if !hasFastID {
		faults = append(faults, "the goroutine's id cannot be read directly, which makes each loan some 25 µs slower; upgrade github.com/petermattis/goid")
	}
	if !hasTraces {
		faults = append(faults, "stack traces cannot be read, so spares go by less evidence and warnings name fewer lines; upgrade nestpool")
	}
	return faults
}

func canReadTraces() bool {
	parent := make(chan int64)
	go func() { parent <- Parent() }()
	return <-parent == fromStack()
}

// agrees checks fast, which reads a field at an offset that a new Go release
// may move. It asks on two goroutines, since one could match by chance.
func agrees(fast func() int64) bool {
	other := make(chan bool)
	go func() { other <- fast() == fromStack() }()
	return <-other && fast() == fromStack()
}

// fromStack parses the "goroutine 42 [running]:" that heads a stack trace.
func fromStack() int64 {
	var buf [40]byte
	var id int64
	for _, b := range buf[len("goroutine "):runtime.Stack(buf[:], false)] {
		if b < '0' || b > '9' {
			break
		}
		id = id*10 + int64(b-'0')
	}
	return id
}
