package queue

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/clock"
)

const ms = time.Millisecond

func newContext() <-chan struct{} { return make(chan struct{}) }

// giveUp has n callers give up at now, each after the given wait.
func (o *Overload) giveUp(n int, wait, now time.Duration) {
	for range n {
		w := Wait{Context: newContext(), Since: now - wait}
		o.arrived(&w)
		o.GaveUp(w, now, 0)
	}
}

func (o *Overload) serve(context <-chan struct{}, now time.Duration) Wait {
	w := Wait{Context: context, Since: now}
	o.arrived(&w)
	o.served(&w, now)
	return w
}

// overloadedModel has had a patience of 100 ms since time 0.
func overloadedModel() *model {
	m := newModel(2)
	m.Overload.giveUp(minGiveUps, 100*ms, 0)
	return m
}

func (m *model) joinAt(at time.Duration, context <-chan struct{}, q *Quota[*request]) *request {
	r := &request{quota: q}
	r.Wait = Wait{Context: context, Since: at}
	m.waiting = append(m.waiting, r)
	m.Join(&r.Waiter, r, q, nil, nil)
	return r
}

func (m *model) nextAt(now time.Duration) *request {
	r := m.Next(0, MaxDepth, nil, now)
	if r != nil {
		m.leave(r)
	}
	return r
}

func TestOverloadNeedsSeveralCallersAndAShareOfAll(t *testing.T) {
	var o Overload
	o.giveUp(minGiveUps-1, 100*ms, 0)
	assert.False(t, o.IsOn(), "a few")
	o.giveUp(1, 100*ms, 0)
	assert.True(t, o.IsOn())

	o = Overload{}
	for range 1000 {
		o.giveUp(1, 100*ms, 0)
		for range toleratedOneIn {
			o.serve(newContext(), 0)
		}
	}
	assert.False(t, o.IsOn(), "a steady trickle")

	o = Overload{}
	for range 100 {
		o.GaveUp(Wait{Context: newContext()}, 100*ms, 1000)
	}
	assert.False(t, o.IsOn(), "a small part of a long queue")

	o = Overload{}
	fanOut := Wait{Context: newContext()}
	for range 100 {
		o.GaveUp(fanOut, 100*ms, 0)
	}
	assert.False(t, o.IsOn(), "one caller's fan-out")
}

func TestOverloadIsForgottenTwentyPatiencesAfterTheLastCallerGaveUp(t *testing.T) {
	o := &overloadedModel().Overload
	o.serve(newContext(), 0)
	o.Advance(1999 * ms)
	assert.True(t, o.IsOn())
	assert.Equal(t, clock.Forever, o.Advance(2000*ms))
	assert.False(t, o.IsOn())
	assert.Zero(t, o.contexts)
}

func TestTheOldestGoesFirstOnlyIfItIsYoungOrHasOutlastedThePatience(t *testing.T) {
	for now, wantsOldest := range map[time.Duration]bool{24 * ms: true, 25 * ms: false, 124 * ms: false, 125 * ms: true} {
		m := overloadedModel()
		oldest := m.joinAt(0, nil, nil)
		m.joinAt(ms, nil, nil)
		newest := m.joinAt(2*ms, nil, nil)
		if wantsOldest {
			assert.Same(t, oldest, m.nextAt(now), now)
			assert.Zero(t, m.PassedOver())
		} else {
			assert.Same(t, newest, m.nextAt(now), now)
			assert.EqualValues(t, 1, m.PassedOver())
		}
	}
}

func TestOneLongWaitDoesNotSwitchTheRuleOff(t *testing.T) {
	m := overloadedModel()
	m.Overload.giveUp(1, time.Minute, 0)
	m.Overload.giveUp(minGiveUps, 100*ms, 0)
	m.joinAt(0, nil, nil)
	newest := m.joinAt(ms, nil, nil)
	assert.Same(t, newest, m.nextAt(50*ms))
}

func TestARequestIsUnderWayForOnePatience(t *testing.T) {
	m, context := overloadedModel(), newContext()
	m.Overload.serve(context, 0)
	m.joinAt(0, nil, nil)
	second := m.joinAt(10*ms, context, nil)
	m.joinAt(11*ms, nil, nil)
	assert.Same(t, second, m.nextAt(12*ms))

	m.joinAt(90*ms, context, nil)
	newest := m.joinAt(91*ms, nil, nil)
	assert.Same(t, newest, m.nextAt(100*ms))
}

func TestAWorkersContextDoesNotRaiseThePatience(t *testing.T) {
	o, worker := &overloadedModel().Overload, newContext()
	var last Wait
	for i := range 100 {
		last = o.serve(worker, time.Duration(i)*time.Second)
	}
	o.GaveUp(last, last.Since+ms, 0)
	assert.Equal(t, 100*ms, o.Patience())
}

func TestATrialServesNewcomersInOrderUntilTheyGiveUp(t *testing.T) {
	m := overloadedModel()
	m.joinAt(390*ms, nil, nil)
	m.Overload.Advance(400 * ms)
	first := m.joinAt(401*ms, nil, nil)
	m.joinAt(402*ms, nil, nil)
	newest := m.joinAt(403*ms, nil, nil)
	m.Overload.giveUp(50, 100*ms, 440*ms) // they came before the trial
	assert.Same(t, first, m.nextAt(440*ms))

	m.Overload.giveUp(giveUpsToFailTrial+1, 100*ms, 500*ms)
	assert.Same(t, newest, m.nextAt(500*ms))
	assert.Equal(t, (500+1600)*ms, m.Overload.Advance(500*ms), "the next trial")
}

func TestTheRulesMemoryIsBounded(t *testing.T) {
	o := &overloadedModel().Overload
	for range 10 * maxContexts {
		o.serve(newContext(), 0)
	}
	assert.LessOrEqual(t, len(o.contexts.recent)+len(o.contexts.older), 2*maxContexts)
}

func TestUnderOverloadAPermitGoesToAFirstRequestThatMayHaveIt(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		m, quotas := overloadedModel(), []*Quota[*request]{nil, {Most: 1}, {Most: 3}}
		contexts := []<-chan struct{}{nil, newContext(), newContext(), newContext()}
		for now := time.Duration(0); now < 500*ms; now += ms {
			m.Overload.Advance(now)
			switch n, q := random.IntN(10), quotas[random.IntN(3)]; {
			case n < 4:
				m.joinAt(now, contexts[random.IntN(4)], q)
			case n < 6 && q != nil && q.Out > 0:
				q.Out--
				m.Unpark(q)
			case n > 6:
				anyMay := slices.ContainsFunc(m.waiting, func(r *request) bool { return !r.quota.IsFull() })
				r := m.Next(0, MaxDepth, nil, now)
				require.Equal(t, anyMay, r != nil)
				if r == nil {
					break
				}
				require.False(t, r.quota.IsFull())
				if r.quota != nil {
					r.quota.Out++
				}
				m.leave(r)
			}
			m.check(t, quotas)
		}
		require.Positive(t, m.PassedOver())
	}
}

// BenchmarkGrowthGrantUnderOverload reports what a grant costs beside 50,000 waiters, as a
// multiple of its cost beside 100. Every third request is under way.
func BenchmarkGrowthGrantUnderOverload(b *testing.B) {
	costBeside := func(waiters int) float64 {
		const grants = 300_000
		m := overloadedModel()
		for range waiters {
			m.joinAt(0, nil, nil)
		}
		contexts := make([]<-chan struct{}, grants)
		for i := range contexts {
			contexts[i] = newContext()
			if i%3 == 2 {
				contexts[i] = contexts[i-1]
			}
		}
		r, start := new(request), time.Now()
		for _, context := range contexts {
			r.Wait = Wait{Context: context, Since: 50 * ms}
			m.Join(&r.Waiter, r, nil, nil, nil)
			m.Leave(&m.Next(0, MaxDepth, nil, 50*ms).Waiter)
		}
		require.EqualValues(b, grants, m.PassedOver())
		return float64(time.Since(start)) / grants
	}
	few, many := math.Inf(1), math.Inf(1)
	for b.Loop() {
		for range 3 {
			few, many = min(few, costBeside(100)), min(many, costBeside(50_000))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(few, "ns/item")
	b.ReportMetric(many/few, "x-at-500n")
}
