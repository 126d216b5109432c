// Package brokered has the options of a pool whose connections are a broker's loans. The
// adapters call it.
package brokered

import (
	"cmp"
	"errors"
	"time"

	"github.com/nestpool/nestpool"
)

// Options returns o as such a pool needs it. Its dials are waits for a session, so they
// are left to AcquireTimeout, which an adapter would otherwise suspend beside a dial.
func Options(o nestpool.Options) (nestpool.Options, error) {
	hasMinimum := o.Min > 0 || o.MinIdle > 0 || o.ClassDefaults.Min > 0
	for _, class := range o.Classes {
		hasMinimum = hasMinimum || class.Min > 0
	}
	if hasMinimum {
		return o, errors.New("pool_broker: the pool can have no minimum size, since the broker takes idle sessions back")
	}
	o.RouteByLevel = true
	if o.Reserved == nil {
		o.Reserved = []int{1, 1}
	}
	o.DialTimeout = cmp.Or(o.DialTimeout, nestpool.Never)
	o.AcquireTimeout, o.PingTimeout = cmp.Or(o.AcquireTimeout, 30*time.Second), cmp.Or(o.PingTimeout, 3*time.Second)
	return o, nil
}
