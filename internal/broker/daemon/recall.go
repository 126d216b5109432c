//go:build linux

package daemon

import (
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// This file decides which loans must end. A client keeps its loan for as long as nobody waits,
// and the guarantee survives that because an idle loan is as good as a free session.

const (
	// freshFor is how long a client has to claim what it was granted.
	freshFor = 100 * time.Millisecond

	// overdueAfter is how long a recalled or destroyed session is counted on, before another is recalled.
	overdueAfter = 50 * time.Millisecond

	stallAfter, stallWarnings = 5 * time.Second, time.Minute
)

// A watch is what the broker has seen of a loan while others waited.
type watch struct {
	recalledAt   time.Time
	sitting      protocol.State
	sittingSince time.Time
}

// lookLocked follows every change of a level, and repeats for as long as anything is pending.
func (d *Daemon) lookLocked(v *level) {
	now := time.Now()
	short, isPending := v.requests.Len()-v.size, false
	for l := range v.loans.All() {
		switch late := now.Sub(l.recalledAt); {
		case l.recalledAt.IsZero():
			short++
		case late >= d.config.Grace: // a socket cannot be taken back, only killed
			d.logLoan("a client did not answer a recall, so its session is destroyed", l)
			d.endLocked(l, false)
		case late >= overdueAfter:
			short++
			fallthrough
		default:
			isPending = true
		}
	}
	if d.isDraining {
		short = v.loans.Len()
	}
	// A session can take seconds to leave the server. That is a reason to recall another, but not to end its work.
	var leaving int
	if oldest := v.requests.First(); oldest != nil && now.Sub(oldest.since) >= overdueAfter {
		leaving = v.pool.Stats().Closing
	}
	short += leaving
	if short > 0 {
		short = d.recallIdleLocked(v, short, now)
	}
	for l := range v.loans.All() {
		if short > leaving && d.endIfLostLocked(l, now) {
			short--
		}
	}
	for l := range v.loans.All() {
		l.client.word.SetWanted(short > 0)
	}
	d.warnOfStallLocked(v, now)
	d.lookAgainLocked(v, v.loans.Len() > 0 && (isPending || v.requests.Len() > 0 || d.isDraining))
}

// recallIdleLocked takes the loans that have been idle longest, and returns how many more are needed.
func (d *Daemon) recallIdleLocked(v *level, short int, now time.Time) int {
	type candidate struct {
		*loan
		seen     protocol.State
		parkedAt time.Time
	}
	var idle []candidate
	for l := range v.loans.All() {
		seen := l.client.word.Load()
		if seen.Phase() == protocol.Idle || seen.Phase() == protocol.Fresh && now.Sub(l.since) >= freshFor {
			idle = append(idle, candidate{l, seen, l.client.word.ParkedAt()})
		}
	}
	slices.SortFunc(idle, func(a, b candidate) int { return a.parkedAt.Compare(b.parkedAt) })
	for _, c := range idle {
		if short > 0 && c.client.word.Take(c.seen) {
			c.recalledAt = now
			c.client.tell(protocol.Message{Kind: protocol.Notice}, protocol.NoFile)
			v.recalled++
			short--
		}
	}
	return short
}

// endIfLostLocked ends a busy loan whose session is dead, or whose client has sat on it for
// the think time. A client sits unless it waits for a server that has neither an answer for it
// nor room for what it is to send.
func (d *Daemon) endIfLostLocked(l *loan, now time.Time) bool {
	word := l.client.word
	seen := word.Load()
	if seen.Phase() != protocol.Busy {
		return false
	}
	if seen|protocol.Wanted != l.sitting {
		l.sitting, l.sittingSince = seen|protocol.Wanted, time.Time{}
		return false
	}
	switch socket := l.session.Poll(); {
	case socket.IsHungUp:
		word.SetWanted(true)
	case seen.Has(protocol.Working) && !socket.IsReadable && (!seen.Has(protocol.Sending) || !socket.IsWritable):
		l.sittingSince = time.Time{}
		return false
	case l.sittingSince.IsZero(): // the look before may be long ago, if nobody waited
		l.sittingSince = now
		return false
	case d.config.Think > 0 && now.Sub(l.sittingSince) >= d.config.Think && word.Take(seen):
		d.logLoan("a client sat on its session for longer than -think, so that is destroyed", l)
		l.client.tell(protocol.Message{Kind: protocol.Notice}, protocol.NoFile)
	default:
		return false
	}
	d.endLocked(l, false)
	return true
}

func (d *Daemon) lookAgainLocked(v *level, isNeeded bool) {
	period := min(max(d.config.Slice, time.Millisecond), overdueAfter)
	switch {
	case isNeeded && v.timer == nil:
		v.timer = time.AfterFunc(period, func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.lookLocked(v)
		})
	case isNeeded:
		v.timer.Reset(period)
	case v.timer != nil:
		v.timer.Stop()
	}
}

func (d *Daemon) warnOfStallLocked(v *level, now time.Time) {
	oldest := v.requests.First()
	if oldest == nil || now.Sub(oldest.since) < stallAfter || now.Sub(v.warnedAt) < stallWarnings {
		return
	}
	var holders []int
	for l := range v.loans.All() {
		holders = append(holders, l.client.conn.Peer.PID)
	}
	slices.Sort(holders)
	v.warnedAt = now
	d.warnings.Warn(false, "requests have waited for seconds; nestbroker status says more",
		"level", v.number, "waiting", v.requests.Len(), "holder_pids", slices.Compact(holders))
}
