package goroutine

import (
	"bytes"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
)

// NoParent is the parent of a goroutine that no other has started, or that has ended.
const NoParent = -1

// An Entry is what a dump says of one goroutine.
type Entry struct {
	Parent int64
	State  string // such as "chan receive"
	Site   string // "file:line" of its innermost frame of the user's code, or ""

	IsInCall bool   // it is inside a call of database/sql's or pgx's
	CallSite string // "file:line" of the user's code that made that call, or ""

	isRemote bool // that frame has called out over the network
}

// Parent returns the goroutine that started the calling one. It takes some 16 µs.
func Parent() int64 { return parentIn(trace(false, 8<<10, math.MaxInt)) }

// Path returns a number that stands for the calls which the calling goroutine is in.
func Path() (hash uint64) {
	var stack [64]uintptr
	for _, pc := range stack[:runtime.Callers(2, stack[:])] {
		hash = addToPath(hash, pc)
	}
	return hash
}

const (
	// maxGoroutines is where a dump would stop the world for more than about 200 ms.
	maxGoroutines = 10_000

	// A buffer that is too small costs another stop of the world, and pages that are never
	// written cost little. So a goroutine gets room for about 100 frames.
	bytesPerGoroutine = 16 << 10

	// maxForWarning bounds a dump that nothing but a warning needs.
	maxForWarning = 64 << 20
)

// latest is the last dump that any pool took.
var latest struct {
	sync.Mutex
	all          map[int64]Entry
	limit        int
	began, ended clock.Reading
}

// Dump returns all goroutines by their id, from a dump that began after the given time, or else
// how long to wait for one. However many pools ask, their dumps take no more than a tenth of the
// process's time. The dump is nil if there are too many goroutines.
func Dump(after clock.Reading) (all map[int64]Entry, wait time.Duration) {
	return share(after, math.MaxInt)
}

// DumpForWarning is like Dump for a dump of at most the given age, but waits for it. It returns
// nil if the dump would be large.
func DumpForWarning(age time.Duration) map[int64]Entry {
	after := clock.Read() - clock.Reading(age)
	for {
		all, wait := share(after, maxForWarning)
		if wait == 0 {
			return all
		}
		time.Sleep(wait)
	}
}

func share(after clock.Reading, limit int) (all map[int64]Entry, wait time.Duration) {
	if clock.Read() < 0 {
		return dump(limit), 0 // a synctest bubble has no real time
	}
	latest.Lock()
	defer latest.Unlock()
	wasTooLarge := latest.all == nil && latest.limit < limit
	if latest.began >= after && !wasTooLarge {
		return latest.all, 0
	}
	now := clock.Read()
	if next := latest.ended + 9*(latest.ended-latest.began); now < next {
		return nil, time.Duration(next - now)
	}
	latest.began, latest.limit = now, limit
	latest.all = dump(limit)
	latest.ended = clock.Read()
	return latest.all, 0
}

// dump returns nil if there are too many goroutines, or their stacks take more bytes than limit.
func dump(limit int) map[int64]Entry {
	count := runtime.NumGoroutine()
	if count > maxGoroutines {
		return nil
	}
	traces := trace(true, (count+64)*bytesPerGoroutine, limit)
	if traces == nil {
		return nil
	}
	all := make(map[int64]Entry, count)
	for text := range bytes.SplitSeq(traces, []byte("\n\n")) {
		header, frames, _ := strings.Cut(string(text), "\n")
		if id := numberAfter(header, "goroutine "); id > 0 {
			site, isRemote := siteIn(frames)
			entry := Entry{Parent: parentIn(text), State: stateIn(header), Site: site, isRemote: isRemote}
			entry.CallSite, entry.IsInCall = callIn(frames)
			all[id] = entry
		}
	}
	return all
}

// trace returns nil if the text is longer than limit.
func trace(all bool, size, limit int) []byte {
	for ; ; size *= 4 {
		buf := make([]byte, min(size, limit))
		if n := runtime.Stack(buf, all); n < len(buf) {
			return buf[:n]
		}
		if size >= limit {
			return nil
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
		if file := site[:max(0, strings.LastIndexByte(site, ':'))]; !isLibrary(function, file) {
			return site, isRemote
		}
	}
	return "", isRemote
}

// callIn looks for database/sql first, since a wrapper may stand between that and pgx.
func callIn(frames string) (userSite string, isInCall bool) {
	frames, _, _ = strings.Cut("\n"+frames, "\ncreated by ")
	for _, library := range []string{"database/sql.", module + "/nestpgx.", "github.com/jackc/pgx/v5"} {
		if at := strings.Index(frames, "\n"+library); at >= 0 {
			userSite, _ = siteIn(frames[at+1:])
			return userSite, true
		}
	}
	return "", false
}

// IsBusy reports whether g sleeps, computes or waits for the network, in the user's own code.
func (g Entry) IsBusy() bool {
	return g.Site != "" && !g.IsInCall && (g.isRemote || hasPrefix(g.State, "sleep", "runn", "syscall", "IO wait"))
}

// WaitsInGo reports whether g waits for another goroutine, rather than for time or the network.
// One that has left the user's code is only waiting for its next job.
func (g Entry) WaitsInGo() bool {
	return g.Site != "" && !g.isRemote && hasPrefix(g.State, "chan ", "select", "sync.", "semacquire", "coroutine")
}

func hasPrefix(text string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(text, p) })
}
