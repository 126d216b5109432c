// Package stacks reads what runtime.Stack says of goroutines.
package stacks

import (
	"bytes"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/callsite"
	"github.com/nestpool/nestpool/internal/clock"
)

// NoParent is the parent of a goroutine that no other has started, or that has ended.
const NoParent = -1

// A Goroutine is one entry of a dump.
type Goroutine struct {
	Parent int64
	State  string // such as "chan receive"
	Site   string // "file:line" of its innermost frame of the user's code, or ""

	isRemote bool // that frame has called out over the network
}

// Parent returns the goroutine that started the calling one. It takes some 16 µs.
func Parent() int64 { return parentIn(trace(false, 8<<10)) }

// Path returns a number that stands for the calls which the calling goroutine is in.
func Path() (hash uint64) {
	var stack [64]uintptr
	for _, pc := range stack[:runtime.Callers(2, stack[:])] {
		hash = (hash ^ uint64(pc)) * 0x100000001b3
	}
	return hash
}

// maxGoroutines is where a dump would stop the world for more than about 200 ms.
const maxGoroutines = 10_000

// latest is the last dump that Share took.
var latest struct {
	sync.Mutex
	all          map[int64]Goroutine
	began, ended clock.Reading
}

// Share returns a dump that began after the given time, or else how long to wait for one.
// However many pools ask, their dumps take no more than a tenth of the process's time.
func Share(after clock.Reading) (all map[int64]Goroutine, wait time.Duration) {
	if after < 0 {
		return Dump(), 0 // a synctest bubble has no real time
	}
	latest.Lock()
	defer latest.Unlock()
	if latest.began < after {
		now := clock.Read()
		if next := latest.ended + 9*(latest.ended-latest.began); now < next {
			return nil, time.Duration(next - now)
		}
		latest.began, latest.all, latest.ended = now, Dump(), clock.Read()
	}
	return latest.all, 0
}

// Dump returns all goroutines by their id, or nil if there are too many.
func Dump() map[int64]Goroutine {
	count := runtime.NumGoroutine()
	if count > maxGoroutines {
		return nil
	}
	all := make(map[int64]Goroutine, count)
	for text := range bytes.SplitSeq(trace(true, (count+8)*3<<10), []byte("\n\n")) {
		header, frames, _ := strings.Cut(string(text), "\n")
		if id := numberAfter(header, "goroutine "); id > 0 {
			site, isRemote := siteIn(frames)
			all[id] = Goroutine{parentIn(text), stateIn(header), site, isRemote}
		}
	}
	return all
}

func trace(all bool, size int) []byte {
	for buf := make([]byte, size); ; buf = make([]byte, 4*len(buf)) {
		if n := runtime.Stack(buf, all); n < len(buf) {
			return buf[:n]
		}
	}
}

// parentIn reads "created by main.serve in goroutine 1".
func parentIn(trace []byte) int64 {
	_, rest, _ := bytes.Cut(trace, []byte("\ncreated by "))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	if id := numberAfter(string(line), " in goroutine "); id > 0 {
		return id
	}
	return NoParent
}

func numberAfter(text, prefix string) int64 {
	_, rest, _ := strings.Cut(text, prefix)
	digits, _, _ := strings.Cut(rest, " ")
	n, _ := strconv.ParseInt(digits, 10, 64)
	return n
}

// stateIn reads "goroutine 7 [select (durable), 2 minutes]:".
func stateIn(header string) string {
	_, state, _ := strings.Cut(header, "[")
	if end := strings.IndexAny(state, ",]("); end >= 0 {
		state = state[:end]
	}
	state, _, _ = strings.Cut(state, " labels:")
	return strings.TrimSpace(state)
}

// siteIn reads pairs of lines: a call, and then a tab, "file:line" and an offset.
func siteIn(frames string) (userSite string, isRemote bool) {
	var function string
	for line := range strings.Lines(frames) {
		if strings.HasPrefix(line, "created by ") {
			break
		}
		site, isSite := strings.CutPrefix(strings.TrimRight(line, "\n"), "\t")
		if !isSite {
			function, isRemote = line, isRemote || hasPrefix(line, "net.", "net/http.(*Transport)", "google.golang.org/grpc")
			continue
		}
		site, _, _ = strings.Cut(site, " +0x")
		if file := site[:max(0, strings.LastIndexByte(site, ':'))]; !callsite.IsLibrary(function, file) {
			return site, isRemote
		}
	}
	return "", isRemote
}

// WaitsInGo reports whether g waits for another goroutine, rather than for time or the network.
func (g Goroutine) WaitsInGo() bool {
	return !g.isRemote && hasPrefix(g.State, "chan ", "select", "sync.", "semacquire", "coroutine")
}

func hasPrefix(text string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(text, p) })
}
