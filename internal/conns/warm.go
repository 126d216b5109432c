package conns

import "context"

// A Warming is a wish for a number of open connections. It needs EndWarming.
type Warming struct {
	class            *class
	target, failures int
}

// BeginWarming asks that a class have n connections, as far as the cap allows.
func (d *Dialer) BeginWarming(key Key, n int) Warming {
	k := d.set.classOf(key)
	k.warmers++
	// Those that close again still count, or a short timeout could make this endless.
	return Warming{k, k.opened - k.open + min(n, d.set.cap), k.failures}
}

// IsWarm reports whether w is fulfilled, or else the error of a dial since it began.
func (d *Dialer) IsWarm(w Warming) (bool, error) {
	k := w.class
	if k.opened >= w.target || k.dials.Len()+k.slowDials == 0 && d.set.staying() >= d.set.cap {
		return true, nil
	} else if k.failures > w.failures {
		return false, k.failure.Err
	}
	return false, nil
}

// Warm starts the dials that w can have now.
func (d *Dialer) Warm(values context.Context, w Warming) {
	d.dialAhead(values, w.class, w.target-w.class.opened)
}

// EndWarming lets the class be forgotten.
func (d *Dialer) EndWarming(w Warming) {
	w.class.warmers--
	d.set.touch(w.class)
}
