package conns

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nestpool/nestpool/internal/container/heap"
	"github.com/nestpool/nestpool/internal/container/list"
)

const (
	backOffAfter = 3 // rounds of failed dials
	minBackOff   = 25 * time.Millisecond
	maxBackOff   = time.Second

	// failureMemory is how long a failure outlasts the demand that met it.
	failureMemory = 10 * time.Second

	// A connection that dies unused within shortLife stops prefilling for prefillPause,
	// so that no mix of settings makes an idle pool dial without end.
	shortLife    = 250 * time.Millisecond
	prefillPause = time.Second
)

// A Dialer decides when connections are opened, and backs off when that fails.
type Dialer struct {
	set *Set

	wanted int // the dials that requests need now

	// Classes that need a dial; have one that nobody needs; want one when there is room; or whose last failed.
	wanting, surplus, later, failing list.List[*class]
	retries                          heap.Heap[*class] // failing ones, by when they change

	lost       list.List[*Slot] // dials that have overrun, and that nobody waits for
	prefillAt  time.Duration    // nothing is prefilled before
	slowDialAt time.Duration    // when a slow dial last succeeded
}

// A DialResult is how a dial ended.
type DialResult struct {
	Err    error
	Text   string // of Err, whose Error method is the driver's code
	IsOwn  bool   // Err says nothing of other callers' dials
	IsFull bool   // the server has no room
	IsSlow bool   // it took a good part of a request's time
	Latest int64  // the highest Request.Number that a request has been given so far
}

// A failure is a class's recent run of failed dials.
type failure struct {
	DialResult
	at      time.Duration
	rounds  int           // dials that fail side by side are one round
	retryAt time.Duration // no dial starts before
	refused int64         // requests up to this number get refusal
	refusal error         // Err may since have become that of a dial which overran, and so fails nobody
}

// LastDialError returns a class's, unless a dial has succeeded since.
func (d *Dialer) LastDialError(key Key) (last DialResult) {
	if k := d.set.find(key); k != nil {
		last = k.failure.DialResult
	}
	return last
}

// AnyDialError returns the text of a class whose last dial failed, or "".
func (d *Dialer) AnyDialError() string {
	if k := d.failing.Last(); k != nil {
		return k.failure.Text
	}
	return ""
}

// Dialling returns when the oldest dial began that some request may yet gain by, if there
// is one, and when a slow dial last succeeded.
func (d *Dialer) Dialling() (since time.Duration, ok bool, slowDialAt time.Duration) {
	for c := range d.set.slots.All() { // in the order in which their dials began
		if k := c.class; c.phase == dialing && k.requests() > 0 && !k.failure.IsFull {
			return c.born, true, d.slowDialAt
		}
	}
	return 0, false, d.slowDialAt
}

// dialsAllowed returns how many more dials k may start now.
func (d *Dialer) dialsAllowed(k *class) int {
	switch {
	case k.failure.rounds < backOffAfter || k.failure.IsOwn && k.requests() > 0:
		return d.set.config.MaxDials - k.dials.Len()
	case d.set.now < k.failure.retryAt:
		return 0
	default:
		return 1 - k.dials.Len()
	}
}

// dial is the only way in which a connection is opened, for o or else with values.
// The caller has made sure that there is room under the cap.
func (d *Dialer) dial(k *class, o *Request, values context.Context) { //nolint:revive // values is data here
	s := d.set
	c := s.config.New()
	s.figures.Dials++
	c.id, c.class, c.born, c.jitter, c.round = s.figures.Dials, k, s.now, rand.Float64(), k.failure.rounds
	s.slots.PushBack(&c.inSet, c)
	k.slots.PushBack(&c.inClass, c)
	k.dials.PushBack(&c.inDials, c)
	if o != nil {
		o.inUndialled.Remove()
		c.attach(o)
		values, c.dialledFor = o.Values, o.Number
	}
	s.start(values, c, dialing, Dial, s.config.DialTimeout)
}

// dialAhead has want dials in progress for k, as far as the limits allow.
func (d *Dialer) dialAhead(values context.Context, k *class, want int) {
	for !d.set.closed && k.dials.Len() < want && d.set.slots.Len() < d.set.cap && d.dialsAllowed(k) > 0 {
		d.dial(k, nil, values)
	}
}

func (d *Dialer) prefill() {
	s := d.set
	for k := d.later.First(); k != nil && (s.slots.Len() < s.cap || s.closed); k = d.later.First() {
		d.dialAhead(k.later, k, 1)
		k.later = nil
		k.inLater.Remove()
		s.touch(k)
	}
	if k := &s.base; s.now >= d.prefillAt {
		if s.config.MinIdle > 0 {
			d.dialAhead(s.config.PrefillValues, k, s.config.MinIdle+k.requests()-k.idle-k.coming)
		}
		d.dialAhead(s.config.PrefillValues, k, s.config.KeepOpen-s.open()-k.slowDials)
	}
}

// openLater gets k an idle connection that nobody waits for.
func (d *Dialer) openLater(values context.Context, k *class) {
	s := d.set
	if k.dials.Len()+k.coming > 0 || k.later != nil {
		return
	}
	if s.staying()+d.later.Len() >= s.cap {
		oldest := s.idle.oldest(true)
		if oldest == nil {
			return
		}
		s.destroy(oldest, Evicted)
	}
	k.later = values
	d.later.PushBack(&k.inLater, k)
}

// Prefill reports whether Take would succeed. If not, it has a connection checked or opened
// with nobody waiting for it, so that a failure costs nobody anything.
func (d *Dialer) Prefill(values context.Context, key Key, w *Want) (isReady bool) {
	s := d.set
	k := s.classOf(key)
	c := s.idle.pick(k, w)
	for c != nil && s.now >= c.expiresAt {
		s.destroy(c, Aged)
		c = s.idle.pick(k, w)
	}
	switch {
	case c == nil:
		if !d.hasJustFailed(k) {
			d.openLater(values, k)
		}
	case s.isReady(c):
		return true
	case k.coming == 0:
		s.idle.remove(c)
		s.check(c, nil, Ping)
	}
	return false
}

// MayPrefill is false for a class that has nothing idle, and whose dial has just failed.
func (d *Dialer) MayPrefill(key Key) bool {
	k := d.set.find(key)
	return k == nil || k.idle > 0 || !d.hasJustFailed(k)
}

func (d *Dialer) hasJustFailed(k *class) bool {
	return k.failure.Err != nil && d.set.now < k.failure.at+prefillPause
}

// IsBackingOff reports whether o waits for a pause between failing dials to end.
func (d *Dialer) IsBackingOff(o *Request) bool {
	return d.set.now < o.class.failure.retryAt && !o.waitsForRoom()
}

// Hurry ends such a pause within the given time, or as soon after that as a first pause would end.
func (d *Dialer) Hurry(o *Request, within time.Duration) {
	f := &o.class.failure
	f.retryAt = min(f.retryAt, max(f.at+minBackOff, d.set.now+within))
	d.set.touch(o.class)
}

// unneededDial returns nil if every dial is waited for.
func (d *Dialer) unneededDial() *Slot {
	if k := d.surplus.First(); k != nil && d.lost.Len() == 0 {
		return k.dials.Find(k.dials.Len(), func(c *Slot) bool { return c.request == nil })
	}
	return d.lost.First()
}

// GiveUp abandons c's dial if nothing of its class is asked for, and reports whether it did.
func (d *Dialer) GiveUp(c *Slot) bool {
	if !c.IsUnclaimedDial() || c.class.requests()+c.class.warmers > 0 {
		return false
	}
	d.set.Abandon(c, Surplus)
	return true
}

// stopRelying lets another dial start beside c's.
func (d *Dialer) stopRelying(c *Slot) {
	if c.inDials.IsListed() {
		c.inDials.Remove()
		c.class.slowDials++
		d.needsDial(c.request)
		d.set.touch(c.class)
	}
}

func (d *Dialer) needsDial(o *Request) {
	if o != nil && !o.inUndialled.IsListed() && o.tasks.Find(o.tasks.Len(), (*Slot).isReliedOn) == nil {
		o.class.undialled.InsertAfter(nil, &o.inUndialled, o)
	}
}

func (c *Slot) isReliedOn() bool { return c.inDials.IsListed() }

// dialFailed tells the requester at once. Others get a dial of their own until the
// failures repeat; from then on each failure answers everyone who was waiting, so
// that nobody sits out a long queue to hear that the server is down.
func (d *Dialer) dialFailed(k *class, requester *Request, r DialResult, round int) {
	d.recordFailure(k, r)
	if requester != nil && !requester.waitsForRoom() {
		d.set.fail(requester, r.Err)
	}
	f := &k.failure
	f.rounds = max(f.rounds, min(round, f.rounds)+1)
	if f.rounds < backOffAfter {
		return
	}
	pause := min(minBackOff<<min(f.rounds-backOffAfter, 10), maxBackOff)
	f.retryAt = d.set.now + pause/2 + rand.N(pause/2)
	if f.IsOwn {
		return
	}
	f.refused, f.refusal = r.Latest, r.Err
	for o := range k.undialled.All() {
		if o.tasks.Len() == 0 && !o.waitsForRoom() {
			d.set.fail(o, r.Err)
		}
	}
}

// waitsForRoom reports whether o does better to wait for a connection that is out
// than to hear that the server is full. A nested request might wait for its own.
func (o *Request) waitsForRoom() bool {
	return o.class.failure.IsFull && o.class.open > 0 && o.Level == 0 && !o.Fresh
}

// isRefused reports whether o's request was waiting when the last of a run of dials
// failed, and has no hope of a connection that comes back.
func (d *Dialer) isRefused(o *Request) bool {
	k := o.class
	return k.failure.rounds >= backOffAfter && o.Number <= k.failure.refused && !k.failure.IsOwn && !o.waitsForRoom() &&
		(k.open == 0 || d.set.now-k.lentAt >= maxBackOff)
}

// dialOverran fails nobody: the network may have healed, and a caller who runs out
// of time hears of this error then.
func (d *Dialer) dialOverran(c *Slot) {
	s := d.set
	if s.config.PatientDials {
		c.overran = true
		d.stopRelying(c)
		d.lost.Keep(&c.aside, c, c.request == nil)
		return
	}
	if s.config.DialTimeout < shortLife {
		d.prefillAt = s.now + prefillPause
	}
	err := fmt.Errorf("no answer within the DialTimeout of %v", s.config.DialTimeout)
	d.recordFailure(c.class, DialResult{Err: err, Text: err.Error()})
	s.Abandon(c, CheckFailed)
}

func (d *Dialer) recordFailure(k *class, r DialResult) {
	d.set.figures.DialFailures++
	k.failures++
	k.failure.DialResult, k.failure.at = r, d.set.now
	d.failing.Keep(&k.inFailing, k, true)
}

// ageFailure forgets k's failure if it is time, or has k counted again when it may be.
func (d *Dialer) ageFailure(k *class) {
	switch f := &k.failure; {
	case d.set.now < f.retryAt:
		d.retries.Set(&k.retry, k, int64(f.retryAt))
	case d.set.now < f.at+failureMemory:
		d.retries.Set(&k.retry, k, int64(f.at+failureMemory))
	case k.requests()+k.dials.Len() == 0:
		d.forgetFailure(k)
	default:
		d.retries.Remove(&k.retry)
	}
}

func (d *Dialer) forgetFailure(k *class) {
	k.failure = failure{}
	k.inFailing.Remove()
	d.retries.Remove(&k.retry)
}
