package spare

import (
	"cmp"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/index"
	"github.com/nestpool/nestpool/internal/container/list"
)

// A Candidate is a waiter, with what its own goroutine has found out about it.
type Candidate[R any] struct {
	Request           R
	Goroutine, Parent int64
	Path              uint64        // stands for the calls that led to the request
	Limit             time.Duration // the longest that it will wait
	IsStatement       bool          // it ends by itself, and needs no other connection for that
	HoldsElsewhere    bool          // in another pool
	HasRows           bool          // that were read ahead, and without which it would be nested

	asStatement, asHolder, asLikely, asStranger list.Link[*Candidate[R]]
	byParent, byGoroutine                       index.Entry[*Candidate[R]]
	byLimit                                     heap.Node[*Candidate[R]]
	asReader                                    list.Link[*Candidate[R]]
}

// A Holder has a permit.
type Holder struct {
	Goroutine int64
	Parent    int64 // 0 if it is not known
	Since     time.Duration
}

// Candidates are the waiters that a spare may go to. There are none in the zero value.
type Candidates[R any] struct {
	statements, holdingElsewhere, likely list.List[*Candidate[R]]
	byParent, byGoroutine                index.Index[*Candidate[R]]
	byLimit                              heap.Heap[*Candidate[R]]
	readers                              list.List[*Candidate[R]]

	// Strangers have a parent that no dump has shown, so they may be a holder's grandchildren.
	strangers    list.List[*Candidate[R]]
	knownParents map[int64]bool
	kinPaths     []uint64 // of those that turned out to be

	expected          int // waiters that have been asked to register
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
func (d *Candidates[R]) Len() int { return d.byGoroutine.Len() }

// Expect counts the waiters that have been asked to register, and have not answered.
func (d *Candidates[R]) Expect(change int) { d.expected += change }

// Add registers w.
func (d *Candidates[R]) Add(w *Candidate[R]) {
	d.statements.Keep(&w.asStatement, w, w.IsStatement)
	d.holdingElsewhere.Keep(&w.asHolder, w, w.HoldsElsewhere)
	d.likely.Keep(&w.asLikely, w, w.HasRows || slices.Contains(d.kinPaths, w.Path))
	d.strangers.Keep(&w.asStranger, w, w.Parent > 0 && !d.knownParents[w.Parent])
	d.byGoroutine.Add(&w.byGoroutine, w, w.Goroutine)
	d.byParent.Add(&w.byParent, w, w.Parent)
	d.byLimit.Set(&w.byLimit, w, int64(w.Limit))
	d.readers.Keep(&w.asReader, w, w.HasRows)
}

// Remove forgets w.
func (d *Candidates[R]) Remove(w *Candidate[R]) {
	w.asStatement.Remove()
	w.asHolder.Remove()
	w.asLikely.Remove()
	w.asStranger.Remove()
	w.asReader.Remove()
	d.byLimit.Remove(&w.byLimit)
	d.byGoroutine.Remove(&w.byGoroutine)
	d.byParent.Remove(&w.byParent)
}

// Statement returns the fit single statement that registered first, or nil.
func (d *Candidates[R]) Statement(fits func(*Candidate[R]) bool) *Candidate[R] {
	return d.statements.Find(searchLimit, fits)
}

// Reader returns the fit waiter with moved rows that registered first, or nil.
func (d *Candidates[R]) Reader(fits func(*Candidate[R]) bool) *Candidate[R] {
	return d.readers.Find(searchLimit, fits)
}

// Best returns the fit waiter that a holder most likely waits for, or nil. It guesses where
// a holder's parent is not known, so it is for permits that a wrong choice does not waste.
func (d *Candidates[R]) Best(holders []Holder, fits func(*Candidate[R]) bool) *Candidate[R] {
	if child := d.child(holders, fits); child != nil {
		return child
	}
	return d.nextBest(holders, fits)
}

// ForSpare is Best for a spare. It also returns from when its answer should be trusted.
// Unless mayGuess is set, it waits for a dump while some holder's parent is not known.
func (d *Candidates[R]) ForSpare(now time.Duration, holders []Holder, mayGuess bool, fits func(*Candidate[R]) bool) (*Candidate[R], time.Duration) {
	needsDump := !mayGuess && slices.ContainsFunc(holders, Holder.hasUnknownParent)
	if !needsDump {
		if child := d.child(holders, fits); child != nil {
			d.childrenUntil = now + openFor
			return child, now
		}
	}
	if d.expected > 0 || needsDump && now >= d.nextDump {
		return nil, now // a child may be about to show
	}
	w := d.nextBest(holders, fits)
	if now >= d.childrenUntil {
		return w, now
	}
	var latest time.Duration
	for _, h := range holders {
		latest = max(latest, h.Since)
	}
	return w, min(latest+childDelay, d.childrenUntil)
}

func (h Holder) hasUnknownParent() bool { return h.Parent == 0 }

// child returns a holder's child, which is the best evidence. The latest holder's goes first,
// since one that has held for long may be an accept loop. So is one whose child holds too,
// and its children are passed over.
func (d *Candidates[R]) child(holders []Holder, fits func(*Candidate[R]) bool) *Candidate[R] {
	isParent := make(map[int64]bool, len(holders))
	for _, h := range holders {
		isParent[h.Parent] = true
	}
	return ofLatest(holders, func(h Holder) *Candidate[R] {
		if isParent[h.Goroutine] {
			return nil
		}
		return d.byParent.Find(h.Goroutine, searchLimit, fits)
	})
}

// nextBest returns a waiter that holds in another pool, a holder's parent, or one that has
// rows or that came the same way as an earlier grandchild. These may be fresh requests, which
// would keep a spare while their own children wait for it.
func (d *Candidates[R]) nextBest(holders []Holder, fits func(*Candidate[R]) bool) *Candidate[R] {
	return cmp.Or(
		d.holdingElsewhere.Find(searchLimit, fits),
		ofLatest(holders, func(h Holder) *Candidate[R] { return d.byGoroutine.Find(h.Parent, searchLimit, fits) }),
		d.likely.Find(searchLimit, fits),
	)
}

func ofLatest[R any](holders []Holder, waiterOf func(Holder) *Candidate[R]) (best *Candidate[R]) {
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

// DumpAt is for when ForSpare has found nobody. It returns when a dump of all goroutines
// may show more, if at all. A dump stops the world, so those that show nothing come ever less often.
func (d *Candidates[R]) DumpAt(holders []Holder, quietSince time.Duration, fits func(*Candidate[R]) bool) (at time.Duration, ok bool) {
	if slices.ContainsFunc(holders, Holder.hasUnknownParent) {
		return d.nextDump, true
	}
	return max(d.nextDump, quietSince+Pause), d.strangers.Find(searchLimit, fits) != nil
}

// Learn takes in a dump. A stranger that descends from a holder counts as its child
// from now on, unless another holder descends from that one too.
func (d *Candidates[R]) Learn(holders []Holder, parentOf func(int64) int64) {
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
func (d *Candidates[R]) Dumped(now time.Duration, helped bool) {
	d.dumpGap = min(max(2*d.dumpGap, Pause), maxDumpGap)
	if helped {
		d.dumpGap = 0
	}
	d.nextDump = now + d.dumpGap
}

// Postpone says that no dump can be had before then.
func (d *Candidates[R]) Postpone(until time.Duration) { d.nextDump = until }
