package nestpool

import (
	"context"
	"slices"
)

// Under RouteByLevel, a proxy has a pool of its own for each level, and a
// connection keeps its place there until it is released. So the levels that an
// owner holds must be those of its connections: giving back the top permit would
// let it ask the proxy again for a level at which it already holds a place.
// Levels do not borrow either, as that would only trade connections between routes.

// RouteOf returns, inside Driver.Connect, the level that the connection will
// serve for its whole life. It is 0 unless Options.RouteByLevel is set.
func RouteOf(ctx context.Context) int { return scopeOf(ctx).route }

// raise moves a permit to the top of the stack, to be given back.
func (o *owner) raise(own permit) {
	i := slices.Index(o.permits, own)
	o.permits = append(slices.Delete(o.permits, i, i+1), own)
}

// nextRouted is next for levels that do not compete for permits.
func (g *gate) nextRouted() *request {
	g.parkFull()
	for level := range g.count {
		if q := &g.queues[level]; q.requests > 0 && g.partitions[level].isFree() {
			return q.first()
		}
	}
	return nil
}

// rerouteLocked gives an admitted request the class of its level.
func (p *engine) rerouteLocked(r *request) {
	if queuedIn := r.class; r.seat.level > 0 {
		r.class = p.classLocked(classKey{queuedIn.name, int(r.seat.level)})
		p.unrefLocked(queuedIn)
	}
}
