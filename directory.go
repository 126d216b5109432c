package nestpool

import (
	"slices"
	"sync/atomic"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// A directory finds one pool's owners. The rest of the pool knows nothing of
// tokens and goroutines.
type directory struct {
	pool        uint64
	byGoroutine bool

	// Only goroutines that hold or are watched are known. Each takes the slot for
	// its id if that is free, since a map would cost as much as the rest of a cycle.
	slots    [128]*owner
	overflow map[int64]*owner
	spares   spares[owner]
}

var lastPoolID atomic.Uint64

func newDirectory(tracking Tracking) directory {
	return directory{
		pool:        lastPoolID.Add(1),
		byGoroutine: tracking == ByGoroutine,
		overflow:    map[int64]*owner{},
	}
}

// asker returns the calling goroutine, or 0 if it plays no part in a request.
func (d *directory) asker(s *scope) int64 {
	if d.byGoroutine && !s.ownerless {
		return goroutine.ID()
	}
	return 0
}

// lineage appends the owner of a request and then its ancestors. The caller
// must tidy those that it neither grants to nor watches.
func (d *directory) lineage(to []*owner, t *token, asker int64) []*owner {
	joint := t != nil && t.joint
	if asker != 0 && !joint {
		to = appendNew(to, d.ofGoroutine(asker))
	}
	for ; t != nil; t = t.parent {
		if t.joint || !d.byGoroutine {
			to = append(to, d.ofToken(t))
		}
		if d.byGoroutine {
			to = appendNew(to, d.ofGoroutine(d.makerOf(t)))
		}
	}
	// What the asking goroutine holds still counts toward a joint token's level.
	if joint && asker != 0 {
		if o := d.known(asker); o != nil {
			to = appendNew(to, o)
		}
	}
	return to
}

// makerOf returns the id under which what t's maker holds for t is known.
func (d *directory) makerOf(t *token) int64 {
	if !t.job.IsOver() {
		return t.maker
	}
	d.known(t.maker)
	return t.job.ID()
}

func appendNew(lineage []*owner, o *owner) []*owner {
	if slices.Contains(lineage, o) {
		return lineage
	}
	return append(lineage, o)
}

func (d *directory) ofToken(t *token) *owner {
	for a := &t.first; ; a = a.next.Load() {
		if id := a.pool.Load(); id == d.pool {
			return &a.owner
		} else if id == 0 && a.pool.CompareAndSwap(0, d.pool) {
			a.owner.permits = a.owner.storage[:0]
			return &a.owner
		}
		if a.next.Load() == nil {
			a.next.CompareAndSwap(nil, new(account))
		}
	}
}

func (d *directory) slot(id int64) **owner { return &d.slots[uint64(id)%uint64(len(d.slots))] }

// known files what a job that is over has left behind under the job's own id.
func (d *directory) known(id int64) *owner {
	o := *d.slot(id)
	if o == nil || o.goroutine != id {
		o = d.overflow[id]
	}
	if o == nil || !o.job.IsOver() {
		return o
	}
	d.unfile(o)
	d.file(o, o.job.ID())
	o.job = nil
	return nil
}

func (d *directory) ofGoroutine(id int64) *owner {
	o := d.known(id)
	if o == nil {
		o = d.spares.get()
		o.id, o.job, o.permits = id, goroutine.JobOf(id), o.storage[:0]
		d.file(o, id)
	}
	return o
}

func (d *directory) file(o *owner, id int64) {
	o.goroutine = id
	if slot := d.slot(id); *slot == nil {
		*slot = o
	} else {
		d.overflow[id] = o
	}
}

func (d *directory) unfile(o *owner) {
	if slot := d.slot(o.goroutine); *slot == o {
		*slot = nil
	} else {
		delete(d.overflow, o.goroutine)
	}
}

// tidy forgets a goroutine that holds nothing and has nobody waiting on it.
func (d *directory) tidy(o *owner) {
	if o.goroutine != 0 && len(o.permits) == 0 && o.watchers.len == 0 {
		d.forget(o)
	}
}

func (d *directory) forget(o *owner) {
	d.unfile(o)
	o.goroutine = 0
	d.spares.put(o)
}

func (d *directory) tidyAll(lineage []*owner) {
	for _, o := range lineage {
		d.tidy(o)
	}
}
