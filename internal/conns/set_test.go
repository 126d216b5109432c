package conns

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/clock"
)

var errDown = errors.New("down")

// A rig is a set's user. It audits the set whenever that has settled.
type rig struct {
	Set
	t            *testing.T
	requests     []*Request
	loans, tasks []*Slot
	states       map[*Slot]State // as told
	numbered     int64
	highestCap   int
}

func newRig(t *testing.T, capacity int, change func(*Config)) *rig {
	c := Config{
		New:    func() *Slot { return new(Slot) },
		Limits: func(string) (int, time.Duration) { return 0, 0 },

		AgeTimeout: clock.Forever, UnusedTimeout: clock.Forever, StaleTimeout: clock.Forever, KeepAlive: clock.Forever,
		DialTimeout: 5 * time.Second, PingTimeout: time.Second, CloseTimeout: 3 * time.Second,
		MaxDials: 8, HasClose: true, TellsMoves: true,
	}
	if change != nil {
		change(&c)
	}
	r := &rig{t: t, states: map[*Slot]State{}}
	r.Init(c)
	r.resize(capacity)
	return r
}

func (r *rig) resize(n int) {
	r.highestCap = max(r.highestCap, n)
	r.SetCap(n)
	r.settle()
}

func take[E comparable](r *rig, from *[]E, e E) {
	i := slices.Index(*from, e)
	r.expect(i >= 0, "a %T has ended twice", e)
	*from = slices.Delete(*from, i, i+1)
}

// settle leaves each request's answer, an Event, in its For.
func (r *rig) settle() {
	for acted := true; acted && !r.IsSettled(); {
		acted = false
		r.Settle()
		for e, ok := r.Next(); ok; e, ok = r.Next() {
			acted = true
			r.obey(e)
		}
	}
	r.audit()
}

func (r *rig) obey(e Event) {
	switch c, o := e.Slot, e.Request; e.Kind {
	case Filled:
		r.expect(!o.Fresh || c.DialledFor() == o.Number && c.Uses() == 0, "request %d wanted a fresh connection", o.Number)
		r.borrow(c, o.Class, &o.Want)
		fallthrough
	case Failed:
		r.expect(e.Kind == Filled || o.Try == (e.Err == nil), "request %d failed with %v", o.Number, e.Err)
		take(r, &r.requests, o)
		o.For = e
	case Start:
		r.expect(!slices.Contains(r.tasks, c) && !slices.Contains(r.loans, c), "slot %d is busy already", c.id)
		r.tasks = append(r.tasks, c)
	case Cancel, WrittenOff:
		r.expect(slices.Contains(r.tasks, c), "slot %d has no task", c.id)
	case Moved:
		r.expect(r.states[c] == e.From && e.Reason != 0, "slot %d moves from a state that it is not in, or for no reason", c.id)
		r.states[c] = e.To
	case Held:
		r.expect(slices.Contains(r.loans, c), "slot %d is not held", c.id)
	}
}

func (r *rig) borrow(c *Slot, key Key, w *Want) {
	r.expect(!slices.Contains(r.loans, c) && !slices.Contains(r.tasks, c), "slot %d is lent while it is busy", c.id)
	r.expect(c.Class() == key && r.idle.isUsable(c, w) && c.doom == 0, "slot %d does not suit", c.id)
	r.loans = append(r.loans, c)
}

func (r *rig) place(o Request) *Request {
	r.numbered++
	o.Number, o.Values = r.numbered, context.Background()
	r.requests = append(r.requests, &o)
	r.Place(&o)
	r.settle()
	return &o
}

// end reports the end of c's task.
func (r *rig) end(c *Slot, result DialResult) {
	switch take(r, &r.tasks, c); c.task {
	case Dial:
		result.Latest = r.numbered
		r.Dialled(c, result)
	case Close, Abort:
		r.Left(c)
	default:
		r.Checked(c, result.Err == nil)
	}
	r.settle()
}

func (r *rig) endAll() {
	for n := 0; len(r.tasks) > 0; n++ {
		r.expect(n < 1000, "tasks follow each other without end")
		r.end(r.tasks[0], DialResult{})
	}
}

func (r *rig) get(o Request) *Slot {
	placed := r.place(o)
	r.endAll()
	return placed.For.(Event).Slot
}

func (r *rig) release(c *Slot, owner int64, why Reason) {
	take(r, &r.loans, c)
	r.Return(c, owner, why)
	r.settle()
}

// pass sweeps only when the set asks for it.
func (r *rig) pass(d time.Duration) {
	for end, n := r.now+d, 0; r.now < end; n++ {
		r.expect(n < 1000, "a deadline does not pass")
		at := r.Deadlines.Next()
		if r.SetTime(max(r.now, min(at, end))); at <= r.now {
			r.Deadlines.Sweep()
		}
		r.settle()
	}
}

func TestTheTagCountsFirstThenTheOwnerThenTheLatestUse(t *testing.T) {
	r := newRig(t, 3, func(c *Config) { c.CanRetag = true })
	tagged, mine, latest := r.get(Request{}), r.get(Request{}), r.get(Request{})
	tagged.SetTag("x")
	r.release(tagged, 1, Released)
	r.release(mine, 2, Released)
	r.release(latest, 3, Released)
	for want, best := range map[Want]*Slot{{Tag: "x", Owner: 2}: tagged, {Owner: 2}: mine, {Owner: 1}: latest, {}: latest} {
		require.Same(t, best, r.Take(Key{}, &want), "%+v", want)
		r.PutBack(best)
		r.settle()
	}
	assert.Nil(t, r.Take(Key{}, &Want{Clean: true}))
}

func TestANewConnectionGoesToTheDeepestOrder(t *testing.T) {
	r := newRig(t, 2, nil)
	first, nested := r.place(Request{}), r.place(Request{Level: 1})
	r.end(r.tasks[0], DialResult{})
	assert.Nil(t, first.For)
	assert.NotNil(t, nested.For)
}

func TestAnotherClassGetsASlotOnlyOnceItsConnectionHasClosed(t *testing.T) {
	r := newRig(t, 1, nil)
	old := r.get(Request{Class: Key{Name: "a"}})
	r.release(old, 0, Released)
	r.place(Request{})
	require.Equal(t, []*Slot{old}, r.tasks)
	r.endAll()
	assert.Len(t, r.loans, 1)
	assert.EqualValues(t, 1, r.Figures().Closes[Evicted])
	assert.Zero(t, len(r.classes))
}

func TestRepeatedDialFailuresAnswerEveryoneWhoWaits(t *testing.T) {
	r := newRig(t, 8, func(c *Config) { c.MaxDials = 1 })
	for range 8 {
		r.place(Request{})
	}
	for range backOffAfter {
		r.end(r.tasks[0], DialResult{Err: errDown})
	}
	assert.Empty(t, r.requests)

	later := r.place(Request{})
	assert.Empty(t, r.tasks, "it backs off")
	r.pass(minBackOff)
	r.endAll()
	assert.Equal(t, Filled, later.For.(Event).Kind)
	assert.NoError(t, r.Dialer.LastDialError(Key{}).Err)
}

func TestNoMoreHungTasksAreWrittenOffThanTheCap(t *testing.T) {
	r := newRig(t, 2, nil)
	r.place(Request{})
	r.pass(time.Hour)
	assert.Equal(t, 2, r.WrittenOff())
	assert.Len(t, r.tasks, 4)
	r.endAll()
	assert.Len(t, r.loans, 1)
	assert.Zero(t, r.WrittenOff())
}

func TestUnusedConnectionsCloseDownToTheMinimum(t *testing.T) {
	r := newRig(t, 3, func(c *Config) { c.Min, c.UnusedTimeout = 1, time.Minute })
	for _, c := range []*Slot{r.get(Request{}), r.get(Request{}), r.get(Request{})} {
		r.release(c, 0, Released)
	}
	r.pass(time.Minute - 1)
	assert.Equal(t, 3, r.countIdle())
	r.pass(1)
	r.endAll()
	assert.Equal(t, 1, r.countIdle())
	assert.Equal(t, clock.Forever, r.Deadlines.Next())
}
