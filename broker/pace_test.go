package broker

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestOnlyAHotClientKeepsAWantedSessionAndOnlyForItsSlice(t *testing.T) {
	var p pace
	p.resumed(time.Millisecond)
	assert.Equal(t, []bool{true, false}, []bool{p.keeps(false, true), p.keeps(true, true)})
	p.paused(time.Second)
	p.resumed(time.Second + time.Microsecond)
	assert.Equal(t, []bool{true, true, false}, []bool{p.keeps(false, false), p.keeps(true, true), p.keeps(true, false)})
}

func TestAClientStopsKeepingWhatIsAlwaysRecalledAndLearnsWhenThatEnds(t *testing.T) {
	var p pace
	keptOf100 := func(outcome func()) (kept int) {
		for range 100 {
			if p.keeps(false, false) {
				kept++
				outcome()
			}
		}
		return kept
	}
	assert.Less(t, keptOf100(p.keptInVain), 12)
	assert.GreaterOrEqual(t, keptOf100(p.usedAgain), 100-keepEvery)
}
