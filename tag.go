package nestpool

import "context"

// WithTag returns a context whose requests want a connection in the state that
// tag names, such as a language or a search path. They prefer one that has the
// tag; otherwise Driver.Retag brings one to it. Without that hook they get an
// untagged one, for the holder to set up and [Conn.SetTag].
//
// No request gets a connection with another tag as it is, and a request with no
// tag wants an untagged one.
func WithTag(ctx context.Context, tag string) context.Context {
	c := derive(ctx)
	c.tag = tag
	return c
}

// WithClean returns a context whose requests want a connection on which no
// holder has left anything: a new one, or one that has passed Driver.Reset.
func WithClean(ctx context.Context) context.Context {
	c := derive(ctx)
	c.clean = true
	return c
}

// A want is what a request asks of its connection.
type want struct {
	class, tag string
	clean      bool
}

// pickLocked returns the idle connection that suits a request best, or nil if
// none can. First comes one that needs no hook, then the one that the owner had
// last, then the most recently used.
func (p *engine) pickLocked(k *class, w *want, holder *owner) (best *conn) {
	var id int64
	if holder != nil {
		id = holder.id
	}
	bestScore := -1
	for i := len(k.idle) - 1; i >= 0; i-- {
		c := k.idle[i]
		dirty := w.clean && c.uses > 0
		fits, own := !dirty && c.tag == w.tag, id != 0 && c.lastOwner == id
		if fits && (own || id == 0) {
			return c
		}
		usable := fits || p.driver.Reset != nil || !dirty && (c.tag == "" || p.driver.Retag != nil)
		if score := 2*one(fits) + one(own); usable && score > bestScore {
			best, bestScore = c, score
		}
	}
	return best
}

// conform brings a connection that pickLocked found usable to the wanted state.
func (l loan) conform(ctx context.Context, w *want) error {
	c, d := l.conn, &l.conn.pool.driver
	untag := c.tag != "" && c.tag != w.tag && (w.tag == "" || d.Retag == nil)
	if d.Reset != nil && (untag || w.clean && c.uses > 1) {
		if err := d.Reset(ctx, c.value); err != nil {
			return err
		}
		l.locked(func() { c.tag, c.resumed = "", false })
	}
	if d.Retag != nil && c.tag != w.tag {
		if err := d.Retag(ctx, c.value, c.tag, w.tag); err != nil {
			return err
		}
		l.locked(func() { c.tag = w.tag })
	}
	return nil
}

// locked runs f under the pool's lock, unless the loan has ended.
func (l loan) locked(f func()) {
	if l.conn == nil {
		return
	}
	l.conn.pool.mu.Lock()
	defer l.conn.pool.mu.Unlock()
	if l.isLive() {
		f()
	}
}

func (l loan) tag() (tag string) {
	l.locked(func() { tag = l.conn.tag })
	return tag
}
