package conns

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nestpool/nestpool/internal/clock"
)

func TestTheBooksBalanceAndEveryOrderIsAnswered(t *testing.T) {
	for seed := range uint64(300) {
		passed := t.Run(fmt.Sprint(seed), func(t *testing.T) {
			d := dice{rand.New(rand.NewPCG(seed, 0))}
			r := newRig(t, 1+d.IntN(6), d.configure)
			failures, hangs := oneOf(d, 2, 5, 50), oneOf(d, 3, 10, 1000)
			for range 300 {
				r.step(d, failures, hangs)
				r.settle()
			}
			r.finish(d)
		})
		if !passed {
			break
		}
	}
}

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func oneOf[E any](d dice, of ...E) E { return of[d.IntN(len(of))] }

func (d dice) timeout() time.Duration {
	return oneOf(d, clock.Forever, clock.Forever, 200*time.Millisecond, 2*time.Second, 20*time.Second)
}

func (d dice) class() Key {
	return oneOf(d, Key{}, Key{}, Key{}, Key{Name: "a"}, Key{Name: "b"}, Key{Route: 1})
}

func (d dice) want() Want {
	return Want{Tag: oneOf(d, "", "", "x", "y"), Clean: d.oneIn(6), Owner: d.Int64N(4)}
}

func (d dice) configure(c *Config) {
	few := func() int { return oneOf(d, 0, 0, 0, 1, 2) }
	mins, unused := map[string]int{"": few(), "a": few()}, map[string]time.Duration{"b": time.Second}
	c.Limits = func(class string) (int, time.Duration) { return mins[class], unused[class] }
	c.Min, c.MinIdle, c.KeepOpen, c.MaxUses, c.MaxDials = few(), few(), few(), 2*few(), oneOf(d, 1, 2, 8)
	c.AgeTimeout, c.UnusedTimeout, c.StaleTimeout, c.KeepAlive = d.timeout(), d.timeout(), d.timeout(), d.timeout()
	c.CanReset, c.CanRetag, c.HasAfterRelease, c.HasClose, c.HasAbort = d.oneIn(3), d.oneIn(2), d.oneIn(3), !d.oneIn(4), d.oneIn(2)
	c.PatientDials = d.oneIn(2)
}

// step does one thing that a pool may do. One in so many tasks fails, or hangs.
func (r *rig) step(d dice, failures, hangs int) {
	out := len(r.requests) + len(r.loans)
	switch n := d.IntN(100); {
	case n < 30 && out < r.cap:
		o := Request{Class: d.class(), Want: d.want(), Level: d.IntN(3), Again: d.oneIn(10), Fresh: d.oneIn(10)}
		o.Try, o.OpenLater = !o.Fresh && d.oneIn(6), d.oneIn(2)
		if !o.Fresh && d.oneIn(2) {
			if c := r.Take(o.Class, &o.Want); c != nil {
				r.expect(!r.isStale(c) && r.now < c.expiresAt, "slot %d is lent unchecked", c.id)
				r.borrow(c, o.Class, &o.Want)
				return
			}
		}
		r.place(o)
	case n < 58 && len(r.tasks) > 0:
		var result DialResult
		if d.oneIn(failures) {
			result = DialResult{Err: errDown, IsOwn: d.oneIn(5), IsFull: d.oneIn(4)}
		}
		if c := oneOf(d, r.tasks...); (int(c.id)+int(c.task))%hangs != 0 || d.oneIn(20) {
			r.end(c, result)
		}
	case n < 80 && len(r.loans) > 0:
		r.useLoan(d, oneOf(d, r.loans...))
	case n < 83 && len(r.requests) > 0:
		o := oneOf(d, r.requests...)
		take(r, &r.requests, o)
		r.Withdraw(o)
	case n < 92:
		r.pass(oneOf(d, time.Millisecond, 30*time.Millisecond, 300*time.Millisecond, 3*time.Second))
	default:
		r.meddle(d)
	}
}

func (r *rig) useLoan(d dice, c *Slot) {
	switch d.IntN(16) {
	case 0:
		c.Doom(Fatal)
	case 1:
		r.Deadlines.Remind(c, r.now+time.Second)
	case 2, 3, 4:
		take(r, &r.loans, c)
		oneOf(d, r.PutBack, r.Hijack, r.Reclaim)(c)
	case 5:
		c.MarkStuck()
		r.release(c, 0, CheckFailed)
	default:
		c.SetTag(d.want().Tag)
		r.release(c, d.Int64N(4), Released)
	}
}

func (r *rig) meddle(d dice) {
	switch key := d.class(); d.IntN(9) {
	case 0, 1:
		r.resize(max(1+d.IntN(6), len(r.requests)+len(r.loans)))
	case 2:
		r.Retire(key.Name, Purged)
	case 3:
		r.Suspect(key.Name)
	case 4:
		r.SetMaxIdle(d.IntN(4) - 1)
	case 5:
		r.Deadlines.SetTimeouts(d.timeout(), d.timeout())
	case 6:
		w := r.Dialer.BeginWarming(key, d.IntN(4))
		r.Dialer.Warm(context.Background(), w)
		r.settle()
		r.Dialer.EndWarming(w)
	case 7:
		if len(r.requests)+len(r.loans) < r.cap {
			if c := r.TakeAsItIs(key); c != nil {
				r.loans = append(r.loans, c)
			}
		}
	default:
		for c := range r.Slots() {
			if c.IsIdle() {
				r.StartVisit(c)
			} else if !r.Dialer.GiveUp(c) && c.IsUnclaimedDial() {
				r.Abandon(c, CheckFailed)
			}
		}
	}
}

// finish heals the network. Orders must be answered whether or not the loans return.
func (r *rig) finish(d dice) {
	releaseAll := func() {
		for len(r.loans) > 0 {
			r.release(r.loans[0], 0, Released)
		}
	}
	if d.oneIn(2) {
		releaseAll()
	}
	r.endAll()
	r.pass(maxBackOff)
	r.endAll()
	r.expect(len(r.requests) == 0, "%d requests are never answered", len(r.requests))

	r.Close()
	r.settle()
	releaseAll()
	r.endAll()
	r.pass(failureMemory)
	slots, hopeless := r.Remaining()
	r.expect(slots+hopeless+len(r.classes) == 0, "%d slots, %d tasks and %d classes outlast Close", slots, hopeless, len(r.classes))
	r.expect(r.Deadlines.Next() == clock.Forever, "a deadline outlasts Close")
}
