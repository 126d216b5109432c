package spare

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

const ms = time.Millisecond

func TestAPauseOpensThePolicyForASecond(t *testing.T) {
	var p Policy[string]
	look := func(at time.Duration, returns int64, isIdle bool) bool {
		return p.Look(at*ms, returns, func() bool { return isIdle })
	}
	assert.Equal(t, []bool{false, false, false, false, true, false},
		[]bool{look(0, 0, true), look(19, 1, true), look(38, 1, true), look(39, 1, false), look(40, 1, true), look(1039, 2, true)})
	assert.False(t, look(1040, 2, true), "a permit has come back lately")
	assert.False(t, p.IsStalled(1040*ms))
	p.Rest()
	assert.Equal(t, []bool{false, false, true}, []bool{look(5000, 2, true), look(5999, 2, false), look(6000, 2, false)})
}

// paused has had no primary permit come back since time 0.
func paused() *Policy[string] {
	p := new(Policy[string])
	p.Look(0, 0, nil)
	p.Look(Pause, 0, func() bool { return true })
	return p
}

func TestAStallTakesASecondOrHalfOfAWaitersLimit(t *testing.T) {
	for limit, want := range map[time.Duration]time.Duration{time.Hour: time.Second, 300 * ms: 150 * ms} {
		p := paused()
		p.Add(&Candidate[string]{Limit: limit})
		assert.Equal(t, want, p.NextLook(Pause))
		p.Look(want-1, 0, nil)
		assert.False(t, p.IsStalled(want-1))
		p.Look(want, 0, nil)
		assert.Equal(t, want+time.Second, p.StalledUntil())
		p.Helped(want + 500*ms)
		assert.Equal(t, want+1500*ms, p.StalledUntil())
	}
}

func TestWaitersWhoGiveUpMakeAStallOnlyIfNoPermitsComeBack(t *testing.T) {
	p := paused()
	p.Look(90*ms, 1, nil)
	p.GaveUp(120*ms, 100*ms)
	p.Helped(120 * ms)
	assert.False(t, p.IsStalled(120*ms))
	p.GaveUp(140*ms, 100*ms)
	assert.True(t, p.IsStalled(140*ms))
}

func fits(*Candidate[string]) bool { return true }

// serve returns the order in which the candidates are picked.
func serve(d *Candidates[string], next func() *Candidate[string]) (names []string) {
	for w := next(); w != nil; w = next() {
		names = append(names, w.Request)
		d.Remove(w)
	}
	return names
}

func pick(d *Candidates[string], holders []Holder, mayGuess bool) *Candidate[string] {
	w, _ := d.ForSpare(0, holders, mayGuess, fits)
	return w
}

func candidatesOf(waiters ...*Candidate[string]) *Candidates[string] {
	d := new(Candidates[string])
	for _, w := range waiters {
		d.Add(w)
	}
	return d
}

func TestStatementsAreServedInTurn(t *testing.T) {
	d := candidatesOf(&Candidate[string]{Request: "a", IsStatement: true}, &Candidate[string]{Request: "tx"}, &Candidate[string]{Request: "b", IsStatement: true})
	assert.Equal(t, []string{"a", "b"}, serve(d, func() *Candidate[string] { return d.Statement(fits) }))
	assert.Equal(t, 1, d.Len())
}

func TestEvidenceIsWeighed(t *testing.T) {
	const loop, request, producer, consumer = 1, 2, 3, 4
	holders := []Holder{{loop, -1, 0}, {request, loop, 1}, {producer, consumer, 2}}
	d := candidatesOf(
		&Candidate[string]{Request: "fresh", Goroutine: 10, Parent: loop},
		&Candidate[string]{Request: "child", Goroutine: 11, Parent: request},
		&Candidate[string]{Request: "consumer", Goroutine: consumer, Parent: loop},
		&Candidate[string]{Request: "elsewhere", Goroutine: 12, Parent: loop, HoldsElsewhere: true},
		&Candidate[string]{Request: "reader", Goroutine: 13, Parent: loop, HasRows: true},
	)
	assert.Equal(t, []string{"child", "elsewhere", "consumer", "reader"}, serve(d, func() *Candidate[string] { return pick(d, holders, false) }))

	unknown := []Holder{{loop, -1, 0}, {request, 0, 1}}
	assert.Nil(t, pick(d, unknown, false))
	assert.NotNil(t, pick(d, unknown, true))
}

func TestADumpFindsGrandchildrenAndIsNotRepeatedForNothing(t *testing.T) {
	parents := map[int64]int64{1: -1, 2: 1, 3: 2, 4: 1}
	holders := []Holder{{1, -1, 0}, {2, 1, 0}}
	d := candidatesOf(&Candidate[string]{Request: "grandchild", Goroutine: 10, Parent: 3, Path: 7}, &Candidate[string]{Request: "cousin", Goroutine: 11, Parent: 4})
	at, ok := d.DumpAt(holders, time.Second, fits)
	assert.True(t, ok)
	assert.Equal(t, time.Second+Pause, at)

	d.Learn(holders, func(id int64) int64 { return parents[id] })
	assert.Equal(t, []string{"grandchild"}, serve(d, func() *Candidate[string] { return pick(d, holders, false) }))
	d.Add(&Candidate[string]{Goroutine: 12, Parent: 4})
	_, ok = d.DumpAt(holders, 0, fits)
	assert.False(t, ok)
	d.Add(&Candidate[string]{Request: "the next one", Goroutine: 13, Parent: 9, Path: 7})
	assert.Equal(t, "the next one", pick(d, holders, false).Request)

	for range 20 {
		d.Dumped(0, false)
	}
	at, _ = d.DumpAt([]Holder{{Goroutine: 5}}, 0, fits)
	assert.Equal(t, maxDumpGap, at)
}
