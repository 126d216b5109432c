package stock

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"
)

const (
	backOffAfter = 3 // rounds of failed dials
	minBackOff   = 25 * time.Millisecond
	maxBackOff   = time.Second

	// failureMemory is how long a failure outlasts the demand that met it.
	failureMemory = 10 * time.Second

	// A connection that dies unused within shortLife stops spare dials for sparePause,
	// so that no mix of settings makes an idle pool dial without end.
	shortLife  = 250 * time.Millisecond
	sparePause = time.Second
)

// A DialResult is how a dial ended.
type DialResult struct {
	Err    error
	Text   string // of Err, whose Error method is the driver's code
	IsOwn  bool   // Err says nothing of other callers' dials
	IsFull bool   // the server has no room
	IsSlow bool   // it took a good part of a request's time
	Latest int64  // the highest Order.Number that a request has been given so far
}

// A failure is a class's recent run of failed dials.
type failure struct {
	DialResult
	at      time.Duration
	rounds  int           // dials that fail side by side are one round
	retryAt time.Duration // no dial starts before
	refused int64         // orders up to this number get refusal
	refusal error         // Err may since have become that of a dial which overran, and so fails nobody
}

// LastDialError returns a class's, unless a dial has succeeded since.
func (s *Stock) LastDialError(key Key) (last DialResult) {
	if k := s.find(key); k != nil {
		last = k.failure.DialResult
	}
	return last
}

// AnyDialError returns the text of a class whose last dial failed, or "".
func (s *Stock) AnyDialError() string {
	if k := s.failing.Last(); k != nil {
		return k.failure.Text
	}
	return ""
}

// Dialling returns when the oldest dial began that some order may yet gain by, if there
// is one, and when a slow dial last succeeded.
func (s *Stock) Dialling() (since time.Duration, ok bool, slowDialAt time.Duration) {
	for c := range s.slots.All() { // in the order in which their dials began
		if k := c.class; c.phase == dialing && k.orders() > 0 && !k.failure.IsFull {
			return c.born, true, s.slowDialAt
		}
	}
	return 0, false, s.slowDialAt
}

// dialsAllowed returns how many more dials k may start now.
func (s *Stock) dialsAllowed(k *class) int {
	switch {
	case k.failure.rounds < backOffAfter || k.failure.IsOwn && k.orders() > 0:
		return s.config.MaxDials - k.dials.Len()
	case s.now < k.failure.retryAt:
		return 0
	default:
		return 1 - k.dials.Len()
	}
}

// dial is the only way in which a connection is opened, for o or else with values.
// The caller has made sure that there is room under the cap.
func (s *Stock) dial(k *class, o *Order, values context.Context) { //nolint:revive // values is data here
	c := s.config.New()
	s.figures.Dials++
	c.id, c.class, c.born, c.jitter, c.round = s.figures.Dials, k, s.now, rand.Float64(), k.failure.rounds
	s.slots.PushBack(&c.inStock, c)
	k.slots.PushBack(&c.inClass, c)
	k.dials.PushBack(&c.inDials, c)
	if o != nil {
		o.inUndialled.Remove()
		c.attach(o)
		values, c.dialledFor = o.Values, o.Number
	}
	s.start(values, c, dialing, Dial, s.config.DialTimeout)
}

// dialSpares has want dials in progress for k, as far as the limits allow.
func (s *Stock) dialSpares(values context.Context, k *class, want int) {
	for !s.closed && k.dials.Len() < want && s.slots.Len() < s.cap && s.dialsAllowed(k) > 0 {
		s.dial(k, nil, values)
	}
}

func (s *Stock) openSpares() {
	for k := s.later.First(); k != nil && (s.slots.Len() < s.cap || s.closed); k = s.later.First() {
		s.dialSpares(k.later, k, 1)
		k.later = nil
		k.inLater.Remove()
		s.touch(k)
	}
	if k := &s.base; s.now >= s.sparesAt {
		if s.config.MinIdle > 0 {
			s.dialSpares(s.config.SpareValues, k, s.config.MinIdle+k.orders()-k.idle-k.coming)
		}
		s.dialSpares(s.config.SpareValues, k, s.config.KeepOpen-s.open()-k.slowDials)
	}
}

// openLater gets k an idle connection that nobody waits for.
func (s *Stock) openLater(values context.Context, k *class) {
	if k.dials.Len()+k.coming > 0 || k.later != nil {
		return
	}
	if s.staying()+s.later.Len() >= s.cap {
		oldest := s.oldestIdle(true)
		if oldest == nil {
			return
		}
		s.destroy(oldest, Evicted)
	}
	k.later = values
	s.later.PushBack(&k.inLater, k)
}

// Prefill reports whether Take would succeed. If not, it has a connection checked or opened
// with nobody waiting for it, so that a failure costs nobody anything.
func (s *Stock) Prefill(values context.Context, key Key, w *Want) (isReady bool) {
	k := s.classOf(key)
	c := s.pick(k, w)
	for c != nil && s.now >= c.expiresAt {
		s.destroy(c, Aged)
		c = s.pick(k, w)
	}
	switch {
	case c == nil:
		if !s.hasJustFailed(k) {
			s.openLater(values, k)
		}
	case s.isReady(c):
		return true
	case k.coming == 0:
		s.unshelve(c)
		s.check(c, nil, Ping)
	}
	return false
}

// MayPrefill is false for a class that has nothing idle, and whose dial has just failed.
func (s *Stock) MayPrefill(key Key) bool {
	k := s.find(key)
	return k == nil || k.idle > 0 || !s.hasJustFailed(k)
}

func (s *Stock) hasJustFailed(k *class) bool {
	return k.failure.Err != nil && s.now < k.failure.at+sparePause
}

// IsBackingOff reports whether o waits for a pause between failing dials to end.
func (s *Stock) IsBackingOff(o *Order) bool {
	return s.now < o.class.failure.retryAt && !o.waitsForRoom()
}

// Hurry ends such a pause within the given time, or as soon after that as a first pause would end.
func (s *Stock) Hurry(o *Order, within time.Duration) {
	f := &o.class.failure
	f.retryAt = min(f.retryAt, max(f.at+minBackOff, s.now+within))
	s.touch(o.class)
}

// unneededDial returns nil if every dial is waited for.
func (s *Stock) unneededDial() *Slot {
	if k := s.surplus.First(); k != nil && s.lost.Len() == 0 {
		return k.dials.Find(k.dials.Len(), func(c *Slot) bool { return c.order == nil })
	}
	return s.lost.First()
}

// GiveUp abandons c's dial if nothing of its class is asked for, and reports whether it did.
func (s *Stock) GiveUp(c *Slot) bool {
	if !c.IsUnclaimedDial() || c.class.orders()+c.class.warmers > 0 {
		return false
	}
	s.Abandon(c, Surplus)
	return true
}

// stopRelying lets another dial start beside c's.
func (s *Stock) stopRelying(c *Slot) {
	if c.inDials.IsListed() {
		c.inDials.Remove()
		c.class.slowDials++
		s.needsDial(c.order)
		s.touch(c.class)
	}
}

func (s *Stock) needsDial(o *Order) {
	if o != nil && !o.inUndialled.IsListed() && o.tasks.Find(o.tasks.Len(), (*Slot).isReliedOn) == nil {
		o.class.undialled.InsertAfter(nil, &o.inUndialled, o)
	}
}

func (c *Slot) isReliedOn() bool { return c.inDials.IsListed() }

// Dialled reports the end of a Dial task.
func (s *Stock) Dialled(c *Slot, r DialResult) {
	k, wasAbandoned := c.class, c.phase == abandoned
	o := s.endTask(c)
	c.dialTime = s.now - c.born
	s.figures.DialTime += c.dialTime
	if r.Err != nil {
		if !wasAbandoned {
			s.dialFailed(k, o, r, c.round)
		}
		s.vacate(c)
		return
	}
	if c.writtenOff {
		s.close(c)
		return
	}
	k.opened++
	if r.IsSlow {
		s.slowDialAt = s.now
	}
	c.born, c.idleSince, c.checkedAt = s.now, s.now, s.now
	s.setExpiry(c)
	s.rerank(c)
	if c.doom != 0 {
		s.move(c, Idle, Spare)
		s.destroy(c, c.doom)
		return
	}
	s.forgetFailure(k)
	// It goes to whoever is first in line, which need not be the one it was dialled for.
	if o == nil || !o.Fresh {
		o = s.takerOf(c)
	}
	if o != nil {
		s.give(c, o)
		return
	}
	s.move(c, Idle, Spare)
	s.shelve(c)
}

// dialFailed tells the requester at once. Others get a dial of their own until the
// failures repeat; from then on each failure answers everyone who was waiting, so
// that nobody sits out a long queue to hear that the server is down.
func (s *Stock) dialFailed(k *class, requester *Order, r DialResult, round int) {
	s.recordFailure(k, r)
	if requester != nil && !requester.waitsForRoom() {
		s.fail(requester, r.Err)
	}
	f := &k.failure
	f.rounds = max(f.rounds, min(round, f.rounds)+1)
	if f.rounds < backOffAfter {
		return
	}
	pause := min(minBackOff<<min(f.rounds-backOffAfter, 10), maxBackOff)
	f.retryAt = s.now + pause/2 + rand.N(pause/2)
	if f.IsOwn {
		return
	}
	f.refused, f.refusal = r.Latest, r.Err
	for o := range k.undialled.All() {
		if o.tasks.Len() == 0 && !o.waitsForRoom() {
			s.fail(o, r.Err)
		}
	}
}

// waitsForRoom reports whether o does better to wait for a connection that is out
// than to hear that the server is full. A nested request might wait for its own.
func (o *Order) waitsForRoom() bool {
	return o.class.failure.IsFull && o.class.open > 0 && o.Level == 0 && !o.Fresh
}

// isRefused reports whether o's request was waiting when the last of a run of dials
// failed, and has no hope of a connection that comes back.
func (s *Stock) isRefused(o *Order) bool {
	k := o.class
	return k.failure.rounds >= backOffAfter && o.Number <= k.failure.refused && !k.failure.IsOwn && !o.waitsForRoom() &&
		(k.open == 0 || s.now-k.lentAt >= maxBackOff)
}

// dialOverran fails nobody: the network may have healed, and a caller who runs out
// of time hears of this error then.
func (s *Stock) dialOverran(c *Slot) {
	if s.config.PatientDials {
		c.overran = true
		s.stopRelying(c)
		s.lost.Keep(&c.aside, c, c.order == nil)
		return
	}
	if s.config.DialTimeout < shortLife {
		s.sparesAt = s.now + sparePause
	}
	err := fmt.Errorf("no answer within the DialTimeout of %v", s.config.DialTimeout)
	s.recordFailure(c.class, DialResult{Err: err, Text: err.Error()})
	s.Abandon(c, CheckFailed)
}

func (s *Stock) recordFailure(k *class, r DialResult) {
	s.figures.DialFailures++
	k.failures++
	k.failure.DialResult, k.failure.at = r, s.now
	s.failing.Keep(&k.inFailing, k, true)
}

// ageFailure forgets k's failure if it is time, or has k counted again when it may be.
func (s *Stock) ageFailure(k *class) {
	switch f := &k.failure; {
	case s.now < f.retryAt:
		s.retries.Set(&k.retry, k, int64(f.retryAt))
	case s.now < f.at+failureMemory:
		s.retries.Set(&k.retry, k, int64(f.at+failureMemory))
	case k.orders()+k.dials.Len() == 0:
		s.forgetFailure(k)
	default:
		s.retries.Remove(&k.retry)
	}
}

func (s *Stock) forgetFailure(k *class) {
	k.failure = failure{}
	k.inFailing.Remove()
	s.retries.Remove(&k.retry)
}
