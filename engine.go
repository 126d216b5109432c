package nestpool

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// An engine is a pool's state. One mutex guards it, since admission needs one
// view of holders and waiters. Whoever changes it calls settleLocked and unlock.
//
// Fields that every cycle writes lie together, after the mutex, because moving
// cache lines between cores is most of what a hand-off costs.
type engine struct {
	driver   hooks
	extras   extras
	seesWork atomic.Bool // holders call StartWork, so one that does not is idle
	requests sync.Pool   // of *request
	options  Options     // with defaults applied; the mutex guards the two that retune sets

	base       *class // the default class, which is never forgotten
	classes    map[classKey]*class
	conns      []*conn      // all that count toward the cap
	leaving    int          // those that are closing, or whose task was abandoned
	writtenOff int          // no longer in conns, though their hook has not returned
	hungry     list[*class] // those with needy requests
	failing    list[*class] // those whose last dial failed
	maxIdle    int          // see SetMaxIdle
	draining   bool         // there may be more than the cap, after a resize
	closed     bool
	running    int           // goroutines of the pool's
	changed    chan struct{} // closed when a task ends; nil if nobody listens
	listeners  int
	slowDialAt time.Duration // when a dial that took long last succeeded

	lastOwner, lastConn, lastClaim, transitions int64

	counters Stats // those that tally does not have
	surveyed holderCache
	nestings map[[2]string]int64 // by outer and inner call site

	warnings warnings
	mu       poolMutex
	woken    *request       // to be signalled by unlock
	later    []func()       // to be called by unlock
	queued   list[*request] // waiting for a permit, in order of arrival
	admitted list[*request] // waiting for a connection; never more than the cap
	inState  [3]int         // by State; only open connections are counted
	tally    tally
	clock    coarseClock
	gate     gate
}

func newEngine(d hooks, x extras, o Options) *engine {
	if d.Ping == nil {
		o.StaleTimeout = forever
	}
	p := &engine{
		driver:  d,
		extras:  x,
		options: o,
		gate:    gate{strict: o.Strict || o.RouteByLevel, routed: o.RouteByLevel, owners: newDirectory(o.Tracking)},
		base:    newClass(classKey{}, &o),
		classes: map[classKey]*class{},
	}
	p.base.refs = 1
	p.nestings, p.warnings.tooDeepCallSites = map[[2]string]int64{}, map[string]bool{}
	p.requests.New = func() any { return new(request) }
	p.gate.resize(o.Primary, o.Reserved)
	p.clock.start()
	p.clock.configure(&o)
	if o.MinIdle+x.KeepOpen > 0 {
		p.change(func() {})
	}
	return p
}

// change runs f under the lock, and deals with what follows from it.
func (p *engine) change(f func()) {
	p.lock()
	defer p.unlock()
	f()
	p.settleLocked()
}

// lock takes the mutex and brings the clock up to date.
func (p *engine) lock() {
	now := readClock()
	p.mu.Lock()
	p.advanceLocked(now)
}

// unlock drops the mutex, and only then wakes requests and runs callbacks.
func (p *engine) unlock() {
	if p.woken == nil && p.later == nil {
		p.mu.Unlock()
		return
	}
	p.mu.setCrowded(p.queued.len > 0)
	woken, later := p.woken, p.later
	p.woken, p.later = nil, nil
	p.mu.Unlock()
	for woken != nil {
		r := woken
		woken, r.nextWoken = r.nextWoken, nil
		r.signal()
	}
	for _, call := range later {
		call()
	}
}

// waitingLocked counts the requests that wait for a permit or a connection.
func (p *engine) waitingLocked() int { return p.queued.len + p.admitted.len }

// stayingLocked counts the slots under the cap that are not being vacated.
func (p *engine) stayingLocked() int { return len(p.conns) - p.leaving }

// settleLocked hands out whatever the last change made available.
func (p *engine) settleLocked() {
	if p.waitingLocked() > 0 || p.draining || p.options.MinIdle|p.extras.KeepOpen|p.maxIdle != 0 {
		p.serveLocked()
	}
}

func (p *engine) serveLocked() {
	if p.admitted.len > 0 {
		p.overtakePingsLocked()
	}
	// A request that fails for want of a connection frees a permit for the next.
	for again := true; again; {
		p.admitLocked()
		again = p.hungry.len > 0 && p.feedLocked()
	}
	if p.draining {
		p.drainLocked()
	}
	if p.maxIdle != 0 {
		p.trimIdleLocked()
	}
	if p.hungry.len > 0 {
		p.growLocked()
	}
	if k := p.base; p.options.MinIdle > 0 {
		p.openSparesLocked(p.extras.Values, k, p.options.MinIdle+k.needy.len-len(k.idle)-k.coming)
	}
	if k := p.base; p.extras.KeepOpen > 0 {
		p.openSparesLocked(p.extras.Values, k, p.extras.KeepOpen-p.openLocked()-k.slowDials)
	}
}

func (p *engine) announceLocked() {
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
}

// awaitChangeLocked drops the lock until a task ends, the sweep runs or done is closed.
func (p *engine) awaitChangeLocked(done <-chan struct{}) {
	if p.clock.isVisitor(readClock()) {
		p.unlock()
		p.poll()
		p.lock()
		return
	}
	if p.changed == nil {
		p.changed = make(chan struct{})
	}
	changed := p.changed
	p.listeners++
	p.unlock()
	select {
	case <-changed:
	case <-done:
	}
	p.lock()
	if p.listeners--; p.listeners == 0 {
		p.changed = nil // it may belong to a bubble
	}
}

func (p *engine) logger() *slog.Logger {
	l := p.options.Logger
	if l == nil {
		l = slog.Default()
	}
	if p.options.Name != "" {
		l = l.With("pool", p.options.Name)
	}
	return l
}

// isDone polls a context's channel, since calling its methods under the lock
// would run code that is not ours.
func isDone(done <-chan struct{}) bool {
	if done == nil {
		return false
	}
	select {
	case <-done:
		return true
	default:
		return false
	}
}
