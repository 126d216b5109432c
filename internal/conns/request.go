package conns

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/container/list"
)

// maxPassOvers bounds how many deeper requests go ahead of one.
const maxPassOvers = 16

// A Request asks for one connection. Its maker fills in the exported fields. There
// must never be more requests and loans than the cap, and then each can be filled.
type Request struct {
	For any // the user's
	Want
	Class  Key
	Values context.Context // for the tasks that are started for it
	Level  int
	Number int64 // rises with the time at which the request was made

	Again     bool // the request has had its turn, and the connection was no good
	Fresh     bool // only a connection that is opened for this very request will do
	Try       bool // it waits for no dial
	OpenLater bool // if a try fails, a connection is opened for the next

	class       *class
	passed      int
	hasWaited   bool
	inLine      list.Link[*Request]
	inUndialled list.Link[*Request]
	tasks       list.List[*Slot] // dials and checks on its behalf
}

// LastLoan returns when a connection of o's class was last lent.
func (o *Request) LastLoan() time.Duration { return o.class.lentAt }

// HasWaited reports whether o has had to wait for more than a ping.
func (o *Request) HasWaited() bool { return o.hasWaited }

// Place leads to a Filled or a Failed event, unless o is withdrawn first.
func (s *Set) Place(o *Request) {
	o.class = s.classOf(o.Class)
	s.seek(o)
}

// Withdraw takes back a request. A dial or check for it goes on without it.
func (s *Set) Withdraw(o *Request) {
	for c := range o.tasks.All() {
		if c.phase == dialing && s.config.PatientDials {
			s.Dialer.stopRelying(c) // it may be lost, and the next caller should not inherit it
		}
	}
	s.unlist(o)
}

func (s *Set) seek(o *Request) {
	k := o.class
	for !o.Fresh {
		c := s.idle.pick(k, &o.Want)
		if c == nil {
			break
		}
		if s.now < c.expiresAt {
			s.idle.remove(c)
			s.give(c, o)
			return
		}
		s.destroy(c, Aged)
	}
	switch {
	case o.Try:
		if o.OpenLater {
			s.Dialer.openLater(o.Values, k)
		}
		s.fail(o, nil)
	case s.Dialer.isRefused(o):
		s.fail(o, k.failure.refusal)
	case o.Fresh || k.idle > 0 || o.Clean && !s.config.CanReset:
		s.enlist(o, &k.choosy)
	default:
		s.enlist(o, &k.needy)
	}
}

// enlist puts deeper requests first, since slow dials make this the line that matters.
func (s *Set) enlist(o *Request, line *list.List[*Request]) {
	var after *list.Link[*Request]
	for ahead := line.Last(); ahead != nil && !o.Again; ahead = ahead.inLine.Prev() {
		if o.Level <= ahead.Level || ahead.passed >= maxPassOvers {
			after = &ahead.inLine
			break
		}
		ahead.passed++
	}
	line.InsertAfter(after, &o.inLine, o)
	o.class.undialled.PushBack(&o.inUndialled, o)
	o.hasWaited = true
	s.touch(o.class)
}

func (s *Set) unlist(o *Request) {
	o.inLine.Remove()
	o.inUndialled.Remove()
	for c := range o.tasks.All() {
		s.detach(c)
		if c.phase == checking {
			c.class.coming++
		} else if c.overran {
			s.Dialer.lost.PushBack(&c.aside, c)
		}
	}
	s.touch(o.class)
}

// give lends c to o, after a ping if it needs one.
func (s *Set) give(c *Slot, o *Request) {
	s.unlist(o)
	if c.state == Idle && s.isStale(c) {
		s.check(c, o, Ping)
		return
	}
	s.fill(c, o)
}

func (s *Set) fill(c *Slot, o *Request) {
	e := Event{Kind: Filled, Slot: c, Request: o, From: c.state}
	s.lend(c)
	s.tell(e)
}

func (s *Set) fail(o *Request, err error) {
	s.Withdraw(o)
	s.tell(Event{Kind: Failed, Request: o, Err: err})
}

// offer finds a use for a connection that has come back from a loan or a check.
func (s *Set) offer(c *Slot) {
	k := c.class
	if c.doom != 0 {
		s.destroy(c, c.doom)
		return
	}
	s.config.rest(c)
	if c.state == InUse {
		s.move(c, Idle, Released)
	}
	if k.isQuiet() && s.Dialer.wanted == 0 {
		s.putIdle(c)
		return
	}
	o := s.takerOf(c)
	switch {
	case s.isShort() && s.Dialer.wanting.First().hasOlderRequestThan(o) && (o != nil || s.idle.oldest(true) == nil):
		// Were it always handed on, a busy class would never give up a slot.
		s.destroy(c, Evicted)
	case o == nil:
		s.putIdle(c)
	case s.now >= c.expiresAt:
		s.destroy(c, Aged)
	default:
		c.isNeedless = false
		s.give(c, o)
	}
}

func (config *Config) rest(c *Slot) {
	if config.Rest != nil {
		config.Rest(c)
	}
}

// takerOf returns the first request that c suits, or nil.
func (s *Set) takerOf(c *Slot) *Request {
	k := c.class
	suits := func(o *Request) bool { return !o.Fresh && s.idle.isUsable(c, &o.Want) }
	for o := k.needy.First(); o != nil && !suits(o); o = k.needy.First() {
		o.inLine.Remove()
		k.choosy.PushBack(&o.inLine, o)
		s.touch(k)
	}
	o, choosy := k.needy.First(), k.choosy.Find(searchLimit, suits)
	if o == nil || choosy != nil && choosy.Number < o.Number {
		o = choosy
	}
	if o == nil && c.rank == s.idle.lastRank && !s.isStale(c) {
		return k.pinging.Find(searchLimit, suits) // it need not wait for its ping
	}
	return o
}

// hasOlderRequestThan reports whether k has a request that o's connection cannot fill, and
// that was made before o, which may be nil.
func (k *class) hasOlderRequestThan(o *Request) bool {
	isOlder := func(own *Request) bool { return own != nil && (o == nil || own.Number < o.Number) }
	return isOlder(k.choosy.First()) || (o == nil || o.class != k) && isOlder(k.needy.First())
}
