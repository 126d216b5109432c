package rescue

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAWindowOpensWhenNothingComesBackAndShutsAfterASecond(t *testing.T) {
	var w Window
	look := func(ms time.Duration, returns int64, isIdle bool) bool {
		opened, _ := w.Look(ms*time.Millisecond, returns, func() bool { return isIdle })
		return opened
	}
	assert.Equal(t, []bool{false, false, false, false, true, false},
		[]bool{look(0, 0, true), look(19, 1, true), look(38, 1, true), look(39, 1, false), look(40, 1, true), look(1039, 2, true)})
	assert.False(t, look(1040, 2, true), "a permit has come back lately")
	w.Rest()
	assert.Equal(t, []bool{false, false, true}, []bool{look(5000, 2, true), look(5999, 2, false), look(6000, 2, false)})
}

func fits(*Waiter[string]) bool { return true }

// serve returns the order in which a desk picks its waiters.
func serve(d *Desk[string], next func() *Waiter[string]) (names []string) {
	for w := next(); w != nil; w = next() {
		names = append(names, w.Request)
		d.Remove(w)
	}
	return names
}

func pick(d *Desk[string], holders []Holder, mayGuess bool) *Waiter[string] {
	w, _ := d.ByEvidence(0, holders, mayGuess, fits)
	return w
}

func deskOf(waiters ...*Waiter[string]) *Desk[string] {
	d := new(Desk[string])
	for _, w := range waiters {
		d.Add(w)
	}
	return d
}

func TestStatementsAreServedInTurn(t *testing.T) {
	d := deskOf(&Waiter[string]{Request: "a", IsStatement: true}, &Waiter[string]{Request: "tx"}, &Waiter[string]{Request: "b", IsStatement: true})
	assert.Equal(t, []string{"a", "b"}, serve(d, func() *Waiter[string] { return d.Statement(fits) }))
	assert.Equal(t, 1, d.Len())
}

func TestEvidenceIsWeighed(t *testing.T) {
	const loop, request, producer, consumer = 1, 2, 3, 4
	holders := []Holder{{loop, -1, 0}, {request, loop, 1}, {producer, consumer, 2}}
	d := deskOf(
		&Waiter[string]{Request: "fresh", Goroutine: 10, Parent: loop},
		&Waiter[string]{Request: "child", Goroutine: 11, Parent: request},
		&Waiter[string]{Request: "consumer", Goroutine: consumer, Parent: loop},
		&Waiter[string]{Request: "elsewhere", Goroutine: 12, Parent: loop, HoldsElsewhere: true},
		&Waiter[string]{Request: "reader", Goroutine: 13, Parent: loop, HasRows: true},
	)
	assert.Equal(t, []string{"child", "elsewhere", "consumer", "reader"}, serve(d, func() *Waiter[string] { return pick(d, holders, false) }))

	unknown := []Holder{{loop, -1, 0}, {request, 0, 1}}
	assert.Nil(t, pick(d, unknown, false))
	assert.NotNil(t, pick(d, unknown, true))
}

func TestADumpFindsGrandchildrenAndIsNotRepeatedForNothing(t *testing.T) {
	parents := map[int64]int64{1: -1, 2: 1, 3: 2, 4: 1}
	holders := []Holder{{1, -1, 0}, {2, 1, 0}}
	d := deskOf(&Waiter[string]{Request: "grandchild", Goroutine: 10, Parent: 3, Path: 7}, &Waiter[string]{Request: "cousin", Goroutine: 11, Parent: 4})
	at, ok := d.DumpAt(holders, time.Second, fits)
	assert.True(t, ok)
	assert.Equal(t, time.Second+Quiet, at)

	d.Learn(holders, func(id int64) int64 { return parents[id] })
	assert.Equal(t, []string{"grandchild"}, serve(d, func() *Waiter[string] { return pick(d, holders, false) }))
	d.Add(&Waiter[string]{Goroutine: 12, Parent: 4})
	_, ok = d.DumpAt(holders, 0, fits)
	assert.False(t, ok)
	d.Add(&Waiter[string]{Request: "the next one", Goroutine: 13, Parent: 9, Path: 7})
	assert.Equal(t, "the next one", pick(d, holders, false).Request)

	for range 20 {
		d.Dumped(0, false)
	}
	at, _ = d.DumpAt([]Holder{{Goroutine: 5}}, 0, fits)
	assert.Equal(t, maxDumpGap, at)
}
