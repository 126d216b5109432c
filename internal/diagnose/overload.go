package diagnose

import (
	"fmt"
	"time"
)

// An Overload is a time in which connections change hands, but too slowly for the callers.
type Overload struct {
	Waits, GiveUps int64
	Patience       time.Duration
	Waiting        int
	Partitions     []Partition
	KeepsOrder     bool // Options.FirstComeFirstServed is set
}

// Began words the warning at the start.
func (o Overload) Began() Warning {
	advice := "if the server has cores to spare, raise Options.Primary; otherwise look there for slow statements, or send less work; "
	if o.KeepsOrder {
		advice += "Options.FirstComeFirstServed is set, so most connections may go to callers who have no time left"
	} else {
		advice += "meanwhile the pool serves first the callers who can still finish"
	}
	return Warning{"overloaded: callers give up before their turn comes", []any{
		"gave_up", o.share(), "after", o.Patience.Round(time.Millisecond), "waiting", o.Waiting,
		"permits", Permits(o.Partitions), "advice", advice,
	}}
}

// Ended words the warning at the end.
func (o Overload) Ended() Warning {
	return Warning{"the overload has ended", []any{"gave_up", o.share()}}
}

func (o Overload) share() string {
	waits := max(o.Waits, o.GiveUps, 1)
	return fmt.Sprintf("%d of %d callers who waited (%d%%)", o.GiveUps, waits, 100*o.GiveUps/waits)
}
