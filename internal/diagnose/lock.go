package diagnose

import (
	"cmp"
	"fmt"
	"time"
)

// A LockCycle is a call that waits for a database lock of a transaction that waits for the call.
type LockCycle struct {
	IsConfirmed bool
	IsQueued    bool // the call waits in the pool, and the connections that it could get wait for the lock
	MayBreak    bool // Options.LockCycleTimeout is set
	Waited      time.Duration

	InnerSite, OuterSite       string
	InnerSession, OuterSession int64 // 0 if not known
}

const unknownLine = "a line that Options.TrackCallers would show"

func (c *LockCycle) String() string {
	inner, outer := cmp.Or(c.InnerSite, unknownLine), cmp.Or(c.OuterSite, unknownLine)
	switch {
	case !c.IsConfirmed:
		return fmt.Sprintf("the statement at %s may be waiting for a lock of the idle transaction that began at %s", inner, outer)
	case c.IsQueued:
		return fmt.Sprintf("the call at %s waits for a connection, and those wait for a lock of its caller's transaction, which began at %s", inner, outer)
	}
	return fmt.Sprintf("the statement at %s waits for a lock that cannot be freed until its caller ends the transaction that began at %s", inner, outer)
}

// Advice says how to end the cycle.
func (c *LockCycle) Advice() string {
	const fix = "run the inner call in the transaction, or after it has ended"
	switch {
	case !c.IsConfirmed:
		return "if the transaction waits for this statement, " + fix + "; otherwise look for a slow statement, or a transaction that is never ended"
	case c.MayBreak:
		return fix
	}
	return fix + "; Options.LockCycleTimeout would fail it instead of letting it hang"
}

// LockCycle warns once a minute for each pair of lines.
func (m *Monitor) LockCycle(now time.Duration, c *LockCycle) Warning {
	kind := "suspected"
	if c.IsConfirmed {
		kind = "confirmed"
	}
	if !m.isDue(now, "lock cycle", kind, c.InnerSite, c.OuterSite) {
		return Warning{}
	}
	args := []any{
		"kind", kind, "for", c.Waited.Round(time.Millisecond),
		"inner", cmp.Or(c.InnerSite, unknownLine), "transaction", cmp.Or(c.OuterSite, unknownLine),
	}
	if c.InnerSession != 0 {
		args = append(args, "inner_session", c.InnerSession)
	}
	if c.OuterSession != 0 {
		args = append(args, "transaction_session", c.OuterSession)
	}
	return Warning{"lock cycle", append(args, "advice", c.Advice())}
}
