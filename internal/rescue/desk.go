package rescue

import (
	"cmp"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/index"
	"github.com/nestpool/nestpool/internal/list"
)

// A Waiter is a request, with what its own goroutine has found out about it.
type Waiter[R any] struct {
	Request           R
	Goroutine, Parent int64
	Path              uint64 // stands for the calls that led to the request
	IsStatement       bool   // it ends by itself, and needs no other connection for that
	HoldsElsewhere    bool   // in another pool
	HasRows           bool   // that were read ahead, and without which it would be nested

	asStatement, asHolder, asLikely, asStranger list.Link[*Waiter[R]]
	byParent, byGoroutine                       index.Entry[*Waiter[R]]
}

// A Holder has a permit.
type Holder struct {
	Goroutine int64
	Parent    int64 // 0 if it is not known
	Since     time.Duration
}

// A Desk has the waiters that a spare may go to. It is empty when it is zero.
type Desk[R any] struct {
	statements, holdingElsewhere, likely list.List[*Waiter[R]]
	byParent, byGoroutine                index.Index[*Waiter[R]]

	// Strangers have a parent that no dump has shown, so they may be a holder's grandchildren.
	strangers    list.List[*Waiter[R]]
	knownParents map[int64]bool
	kinPaths     []uint64 // of those that turned out to be

	expected          int // waiters that have been asked to enrol
	nextDump, dumpGap time.Duration
	childrenUntil     time.Duration // until then, a holder is expected to start children
}

const (
	// searchLimit bounds how many unfit waiters are passed over.
	searchLimit = 64

	// childDelay is how long a new holder has to start its children.
	childDelay = 10 * time.Millisecond

	maxGenerations = 4
	maxDumpGap     = 5 * time.Second
)

// Len returns the number of waiters.
func (d *Desk[R]) Len() int { return d.byGoroutine.Len() }

// Expect counts the waiters that have been asked to enrol, and have not answered.
func (d *Desk[R]) Expect(change int) { d.expected += change }

// Add enrols w.
func (d *Desk[R]) Add(w *Waiter[R]) {
	d.statements.Keep(&w.asStatement, w, w.IsStatement)
	d.holdingElsewhere.Keep(&w.asHolder, w, w.HoldsElsewhere)
	d.likely.Keep(&w.asLikely, w, w.HasRows || slices.Contains(d.kinPaths, w.Path))
	d.strangers.Keep(&w.asStranger, w, w.Parent > 0 && !d.knownParents[w.Parent])
	d.byGoroutine.Add(&w.byGoroutine, w, w.Goroutine)
	d.byParent.Add(&w.byParent, w, w.Parent)
}

// Remove forgets w.
func (d *Desk[R]) Remove(w *Waiter[R]) {
	w.asStatement.Remove()
	w.asHolder.Remove()
	w.asLikely.Remove()
	w.asStranger.Remove()
	d.byGoroutine.Remove(&w.byGoroutine)
	d.byParent.Remove(&w.byParent)
}

// Statement returns the fit single statement that was enrolled first, or nil.
func (d *Desk[R]) Statement(fits func(*Waiter[R]) bool) *Waiter[R] {
	return d.statements.Find(searchLimit, fits)
}

// ByEvidence returns the fit waiter that a holder most likely waits for, or nil, and from
// when it should be trusted.
//
// Best is a holder's child. The latest holder's goes first, since one that has held for long
// may be an accept loop. So is one whose child holds too, and its children are passed over.
// Unless mayGuess is set, all children are while some holder's parent is not known.
//
// Next come one that holds in another pool, a holder's parent, and one that has rows or that came
// the same way as an earlier grandchild. These may be fresh requests, which would keep
// the spare while their own children wait for it.
func (d *Desk[R]) ByEvidence(now time.Duration, holders []Holder, mayGuess bool, fits func(*Waiter[R]) bool) (*Waiter[R], time.Duration) {
	isParent, latest := make(map[int64]bool, len(holders)), time.Duration(0)
	for _, h := range holders {
		isParent[h.Parent], latest = true, max(latest, h.Since)
	}
	if w := ofLatest(holders, func(h Holder) *Waiter[R] {
		if isParent[h.Goroutine] || isParent[0] && !mayGuess {
			return nil
		}
		return d.byParent.Find(h.Goroutine, searchLimit, fits)
	}); w != nil {
		d.childrenUntil = now + openFor
		return w, now
	}
	w := cmp.Or(
		d.holdingElsewhere.Find(searchLimit, fits),
		ofLatest(holders, func(h Holder) *Waiter[R] { return d.byGoroutine.Find(h.Parent, searchLimit, fits) }),
		d.likely.Find(searchLimit, fits),
	)
	switch {
	case d.expected > 0 || isParent[0] && !mayGuess && now >= d.nextDump:
		return nil, now // a child may be about to show
	case now < d.childrenUntil:
		return w, min(latest+childDelay, d.childrenUntil)
	}
	return w, now
}

func ofLatest[R any](holders []Holder, waiterOf func(Holder) *Waiter[R]) (best *Waiter[R]) {
	var since time.Duration
	for _, h := range holders {
		if best == nil || h.Since > since {
			if w := waiterOf(h); w != nil {
				best, since = w, h.Since
			}
		}
	}
	return best
}

// DumpAt is for when ByEvidence has found nobody. It returns when a dump of all goroutines
// may show more, if at all. A dump stops the world, so those that show nothing come ever less often.
func (d *Desk[R]) DumpAt(holders []Holder, quietSince time.Duration, fits func(*Waiter[R]) bool) (at time.Duration, ok bool) {
	for _, h := range holders {
		if h.Parent == 0 {
			return d.nextDump, true
		}
	}
	return max(d.nextDump, quietSince+Quiet), d.strangers.Find(searchLimit, fits) != nil
}

// Learn takes in a dump. A stranger that descends from a holder counts as its child
// from now on, unless another holder descends from that one too.
func (d *Desk[R]) Learn(holders []Holder, parentOf func(int64) int64) {
	holds, leadsToHolder := map[int64]bool{}, map[int64]bool{}
	for _, h := range holders {
		holds[h.Goroutine] = true
		for up, n := h.Parent, 0; up > 0 && n < maxGenerations; up, n = parentOf(up), n+1 {
			leadsToHolder[up] = true
		}
	}
	known := map[int64]bool{}
	for w := range d.strangers.All() {
		w.asStranger.Remove()
		known[w.Parent] = true
		for up, n := w.Parent, 0; up > 0 && n < maxGenerations && !leadsToHolder[up]; up, n = parentOf(up), n+1 {
			if holds[up] {
				d.byParent.Remove(&w.byParent)
				d.byParent.Add(&w.byParent, w, up)
				if up != w.Parent && w.Path != 0 && !slices.Contains(d.kinPaths, w.Path) {
					d.kinPaths = append(d.kinPaths[max(0, len(d.kinPaths)+1-searchLimit):], w.Path)
				}
				break
			}
		}
	}
	for parent := range d.knownParents {
		if parentOf(parent) != 0 { // it still runs
			known[parent] = true
		}
	}
	d.knownParents = known
}

// Dumped says whether a dump has led to a loan.
func (d *Desk[R]) Dumped(now time.Duration, helped bool) {
	if d.dumpGap = min(max(2*d.dumpGap, Quiet), maxDumpGap); helped {
		d.dumpGap = 0
	}
	d.nextDump = now + d.dumpGap
}

// Postpone says that no dump can be had before then.
func (d *Desk[R]) Postpone(until time.Duration) { d.nextDump = until }
