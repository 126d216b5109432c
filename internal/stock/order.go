package stock

import (
	"context"
	"time"

	"github.com/nestpool/nestpool/internal/list"
)

// maxPassOvers bounds how many deeper orders go ahead of one.
const maxPassOvers = 16

// An Order asks for one connection. Its maker fills in the exported fields. There
// must never be more orders and loans than the cap, and then each can be filled.
type Order struct {
	For any // the user's
	Want
	Class  Key
	Values context.Context // for the tasks that are started for it
	Level  int
	Number int64 // rises with the time at which the request was made

	Again     bool // the request has had its turn, and the connection was no good
	Fresh     bool // only a connection that is opened for this very order will do
	Try       bool // it waits for no dial
	OpenLater bool // if a try fails, a connection is opened for the next

	class       *class
	passed      int
	hasWaited   bool
	inLine      list.Link[*Order]
	inUndialled list.Link[*Order]
	tasks       list.List[*Slot] // dials and checks on its behalf
}

// LastLoan returns when a connection of o's class was last lent.
func (o *Order) LastLoan() time.Duration { return o.class.lentAt }

// HasWaited reports whether o has had to wait for more than a ping.
func (o *Order) HasWaited() bool { return o.hasWaited }

// Place leads to a Filled or a Failed event, unless o is withdrawn first.
func (s *Stock) Place(o *Order) {
	o.class = s.classOf(o.Class)
	s.seek(o)
}

// Withdraw takes back an order. A dial or check for it goes on without it.
func (s *Stock) Withdraw(o *Order) {
	for c := range o.tasks.All() {
		if c.phase == dialing && s.config.PatientDials {
			s.stopRelying(c) // it may be lost, and the next caller should not inherit it
		}
	}
	s.unlist(o)
}

func (s *Stock) seek(o *Order) {
	k := o.class
	for !o.Fresh {
		c := s.pick(k, &o.Want)
		if c == nil {
			break
		}
		if s.now < c.expiresAt {
			s.unshelve(c)
			s.give(c, o)
			return
		}
		s.destroy(c, Aged)
	}
	switch {
	case o.Try:
		if o.OpenLater {
			s.openLater(o.Values, k)
		}
		s.fail(o, nil)
	case s.isRefused(o):
		s.fail(o, k.failure.refusal)
	case o.Fresh || k.idle > 0 || o.Clean && !s.config.CanReset:
		s.enlist(o, &k.choosy)
	default:
		s.enlist(o, &k.needy)
	}
}

// enlist puts deeper orders first, since slow dials make this the line that matters.
func (s *Stock) enlist(o *Order, line *list.List[*Order]) {
	var after *list.Link[*Order]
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

func (s *Stock) unlist(o *Order) {
	o.inLine.Remove()
	o.inUndialled.Remove()
	for c := range o.tasks.All() {
		s.detach(c)
		if c.phase == checking {
			c.class.coming++
		} else if c.overran {
			s.lost.PushBack(&c.aside, c)
		}
	}
	s.touch(o.class)
}

// give lends c to o, after a ping if it needs one.
func (s *Stock) give(c *Slot, o *Order) {
	s.unlist(o)
	if c.state == Idle && s.isStale(c) {
		s.check(c, o, Ping)
		return
	}
	s.fill(c, o)
}

func (s *Stock) fill(c *Slot, o *Order) {
	e := Event{Kind: Filled, Slot: c, Order: o, From: c.state}
	s.lend(c)
	s.tell(e)
}

func (s *Stock) fail(o *Order, err error) {
	s.Withdraw(o)
	s.tell(Event{Kind: Failed, Order: o, Err: err})
}

// offer finds a use for a connection that has come back from a loan or a check.
func (s *Stock) offer(c *Slot) {
	k := c.class
	if c.doom != 0 {
		s.destroy(c, c.doom)
		return
	}
	s.rest(c)
	if c.state == InUse {
		s.move(c, Idle, Released)
	}
	if k.isQuiet() && s.wanted == 0 {
		s.shelve(c)
		return
	}
	o := s.takerOf(c)
	switch {
	case s.isShort() && s.wanting.First().hasOlderOrderThan(o) && (o != nil || s.oldestIdle(true) == nil):
		// Were it always handed on, a busy class would never give up a slot.
		s.destroy(c, Evicted)
	case o == nil:
		s.shelve(c)
	case s.now >= c.expiresAt:
		s.destroy(c, Aged)
	default:
		c.isNeedless = false
		s.give(c, o)
	}
}

func (s *Stock) rest(c *Slot) {
	if s.config.Rest != nil {
		s.config.Rest(c)
	}
}

// takerOf returns the first order that c suits, or nil.
func (s *Stock) takerOf(c *Slot) *Order {
	k := c.class
	suits := func(o *Order) bool { return !o.Fresh && s.isUsable(c, &o.Want) }
	for o := k.needy.First(); o != nil && !suits(o); o = k.needy.First() {
		o.inLine.Remove()
		k.choosy.PushBack(&o.inLine, o)
		s.touch(k)
	}
	o, choosy := k.needy.First(), k.choosy.Find(searchLimit, suits)
	if o == nil || choosy != nil && choosy.Number < o.Number {
		o = choosy
	}
	if o == nil && c.rank == s.lastRank && !s.isStale(c) {
		return k.pinging.Find(searchLimit, suits) // it need not wait for its ping
	}
	return o
}

// hasOlderOrderThan reports whether k has an order that o's connection cannot fill, and
// that was made before o, which may be nil.
func (k *class) hasOlderOrderThan(o *Order) bool {
	isOlder := func(own *Order) bool { return own != nil && (o == nil || own.Number < o.Number) }
	return isOlder(k.choosy.First()) || (o == nil || o.class != k) && isOlder(k.needy.First())
}
