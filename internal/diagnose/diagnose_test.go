package diagnose

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func arg(w Warning, key any) any { return w.Args[slices.Index(w.Args, key)+1] }

func TestOneBusySiteCannotCrowdOutAnother(t *testing.T) {
	holders := append(slices.Repeat([]Holder{{Loan: Loan{Held: 2, Site: "busy"}}}, 9), Holder{Loan: Loan{Held: 1, Site: "guilty"}}, Holder{Loan: Loan{Held: 3, Site: "busy"}})
	assert.Equal(t, []Holder{{Loan: Loan{Held: 3, Site: "busy"}}, {Loan: Loan{Held: 1, Site: "guilty"}}}, Longest(Sort(holders)))
	assert.Len(t, Longest(make([]Holder, 9)), maxReported)
}

func TestDescriptionsSayWhatIsKnown(t *testing.T) {
	assert.Equal(t, "connection 7 at level 0 for 0s", Loan{Conn: 7}.String())
	assert.Equal(t, "connection 7 at level 1 for 1s, at work, taken at a.go:1",
		Loan{Conn: 7, Level: 1, Held: time.Second + 1, Working: true, Site: "a.go:1"}.String())
	assert.Equal(t, "primary 3/4, reserved[0] 0/1", Permits([]Partition{{Size: 4, InUse: 3}, {Size: 1}}))
	assert.Equal(t, "level 2 needs len(Options.Reserved) >= 2, and it is 1", (&Depth{Level: 2, Reserved: 1}).Advice())
	assert.Equal(t, 2, arg(WrittenOff(7, 2), "outstanding"))
}

func TestLongNamesAreClippedBetweenRunes(t *testing.T) {
	assert.Equal(t, "short", Clip("short"))
	assert.Equal(t, strings.Repeat("€", 33)+"...", Clip(strings.Repeat("€", 1000)))
}

func TestThePrimaryIsBlamedOnlyIfItAloneIsFull(t *testing.T) {
	full, free := Partition{Size: 2, InUse: 2}, Partition{Size: 2}
	assert.Contains(t, PrimaryHint([]Partition{full, free}, Unlikely, Spares{}), "primary partition of 2")
	assert.Empty(t, PrimaryHint([]Partition{full, full}, Unlikely, Spares{}))
	assert.Empty(t, PrimaryHint([]Partition{free, free}, Unlikely, Spares{}))
}

func TestAStallRunsOnAcrossGiveUpsButNotAcrossAMoveOrALull(t *testing.T) {
	var m Monitor
	assert.EqualValues(t, 10, m.StallAt(0, 10, true))
	m.WaitEnded(4)
	assert.EqualValues(t, 10, m.StallAt(5, 10, true))
	assert.EqualValues(t, 10, m.StallAt(20, 10, false))
	assert.EqualValues(t, 30, m.StallAt(20, 10, true))
	m.Moved()
	assert.EqualValues(t, 35, m.StallAt(25, 10, false))
}

func TestStallsAndLeaksAreEachReportedOnceInAGap(t *testing.T) {
	var m Monitor
	m.Stalled(10)
	assert.Equal(t, 10+gap, m.StallAt(11, 10, false))
	assert.EqualValues(t, 20, m.LeakAt(20))
	assert.Equal(t, 9, arg(m.Leaked(20, make([]Holder, 9)), "count"))
	assert.Equal(t, 20+gap, m.LeakAt(21))
}

func TestAStallsKindFollowsTheEvidence(t *testing.T) {
	for _, c := range []struct {
		kind, advice string
		Stall
	}{
		{"failing dials", "refused", Stall{AwaitsServer: true, DialError: "refused", TooDeep: &Depth{Level: 3}}},
		{"failing dials", "not answered", Stall{AwaitsServer: true}},
		{"nested too deep", "Reserved", Stall{DialError: "refused", TooDeep: &Depth{Level: 3}}},
		{"lock cycle", "its lines", Stall{LockCycle: "its lines", AwaitsServer: true}},
		{"leak or slow holders", "releases", Stall{}},
		{"leak", "no work", Stall{SeesWork: true, Holders: []Holder{{}, {Loan: Loan{Working: true}}}}},
		{"slow holders", "slow queries", Stall{SeesWork: true, Holders: []Holder{{Loan: Loan{Working: true}}}}},
	} {
		c.Partitions = []Partition{{}}
		w := c.Warning()
		assert.Equal(t, c.kind, arg(w, "kind"))
		assert.Contains(t, arg(w, "advice"), c.advice)
	}
}

func TestSitesAreWarnedOfOnceAndTheirNumberIsBounded(t *testing.T) {
	var m Monitor
	for i := range 2 * maxSites {
		site := strconv.Itoa(i)
		assert.Equal(t, i < maxSites, m.TooDeep(&Depth{Site: site}).Message != "")
		assert.Zero(t, m.TooDeep(&Depth{Site: site}))
		m.Nested("outer", site)
	}
	m.Nested("outer", "7")
	assert.Len(t, m.Nestings(), maxSites)
	assert.Equal(t, []Nesting{{"outer", "7", 2}, {"outer", "0", 1}}, m.Nestings()[:2])
}
