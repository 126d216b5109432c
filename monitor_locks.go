package nestpool

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/locks"
)

// This file watches for calls that may be in a cycle through a database lock: those that have
// lasted for a second while their goroutine holds another connection. monitor_probe.go then asks
// the server, and internal/locks finds the cycle.

const (
	lookPeriod = 100 * time.Millisecond

	// Probes that find nothing come ever less often. MariaDB needs more than 100 ms between two.
	minProbeGap, maxProbeGap = 150 * time.Millisecond, time.Second

	// maxAskGap is the longest that a lasting call goes without being asked about again.
	maxAskGap = 5 * time.Second
)

// A lockWatch is guarded by the pool's lock, but for isOn, which never changes, and beginSites.
type lockWatch struct {
	pool       *core
	isOn       bool
	beginSites sampler
	threshold  time.Duration // how long a call lasts before the server is asked

	nextLook, nextProbe, probeGap time.Duration
	calls                         map[callID]*watchedCall
	stopProbe                     context.CancelFunc // nil unless one is under way
	isProxied                     bool               // the sessions' ids have proved to be a proxy's
}

// A callID names one statement, or else one request in the queue.
type callID struct {
	conn   *conn
	moment moment
	waiter *waiter
	number int64
}

func (id callID) isUnderWayLocked() bool {
	if id.conn != nil {
		return id.conn.moment() == id.moment
	}
	return id.waiter.number == id.number && id.waiter.state == needsPermit
}

type watchedCall struct {
	callID
	goroutine int64
	class     string // of the connections to ask about
	since     time.Duration
	askAt     time.Duration

	report *diagnose.LockCycle // once it has been warned of
	outer  *conn
}

// A view has the loans and the calls on them, as they were before a probe.
type view struct {
	loans []callID
	calls []*watchedCall
}

func (w *lockWatch) init(p *core) {
	w.pool = p
	w.isOn = p.driver.sessionOf != nil && p.options.LockCycleTimeout >= 0
	w.threshold = time.Second
	if w.mayBreak() {
		w.threshold = min(w.threshold, p.options.LockCycleTimeout)
	}
	w.beginSites.refill()
	w.beginSites.takesAll.Store(p.options.TrackCallers)
}

func (w *lockWatch) mayBreak() bool { return w.pool.options.LockCycleTimeout > 0 }

// sessionLocked returns the server's id for c, or 0 if it is not known.
func (w *lockWatch) sessionLocked(c *conn) int64 {
	if w.pool.driver.sessionOf == nil || w.isProxied || w.pool.options.RouteByLevel {
		return 0
	}
	return w.pool.driver.sessionOf(c.value)
}

// lookLocked is a part of each sweep.
func (w *lockWatch) lookLocked() {
	p := w.pool
	w.beginSites.refill()
	maps.DeleteFunc(w.calls, func(id callID, _ *watchedCall) bool { return !id.isUnderWayLocked() })
	inUse := p.conns.InUse()
	if !w.isOn || p.isClosed || inUse < 2 || !p.clock.IsDue(w.nextLook) {
		return
	}
	now := p.clock.Now()
	w.nextLook = now + max(lookPeriod/10, min(lookPeriod, w.threshold/4))
	p.clock.WakeBy(w.nextLook)
	hasOldStatement, isStill := w.observeLocked()
	if !hasOldStatement || w.stopProbe != nil || now < w.nextProbe {
		return
	}
	v := w.viewLocked(isStill)
	if call := w.dueCallLocked(v); call != nil {
		w.startProbeLocked(v, call)
	}
}

// observeLocked notes which loans have changed. Every cycle has a statement that lasts.
func (w *lockWatch) observeLocked() (hasOldStatement, isStill bool) {
	now := w.pool.clock.Now()
	isStill = true
	for c := range w.pool.lentLocked() {
		if m := c.moment(); m != c.seen.moment {
			c.seen = observation{m, now}
			isStill = false
		}
		hasOldStatement = hasOldStatement || c.isInStatement() && now-c.seen.since >= w.threshold
	}
	return hasOldStatement, isStill
}

func (c *conn) isInStatement() bool {
	return c.seen.state&workMask > 0 && !c.activity.isExposed.Load() && c.grant.use != forProbe
}

// viewLocked includes the queue only if no loan is changing. Otherwise no request there is stuck.
func (w *lockWatch) viewLocked(withQueue bool) (v view) {
	classOf := map[int64]string{} // of a loan of each goroutine that has one
	for c := range w.pool.lentLocked() {
		id := callID{conn: c, moment: c.seen.moment}
		v.loans = append(v.loans, id)
		classOf[c.thread.goroutine] = c.Class().Name
		if c.isInStatement() {
			v.calls = append(v.calls, w.watchLocked(id, c.activity.worker.Load(), c.Class().Name, c.seen.since))
		}
	}
	if !withQueue {
		return v
	}
	for waiter := range w.pool.admission.waiters() {
		if class, holds := classOf[waiter.thread.goroutine]; holds {
			id := callID{waiter: waiter, number: waiter.number}
			v.calls = append(v.calls, w.watchLocked(id, waiter.thread.goroutine, class, waiter.since))
		}
	}
	return v
}

func (w *lockWatch) watchLocked(id callID, goroutine int64, class string, since time.Duration) *watchedCall {
	if w.calls == nil {
		w.calls = map[callID]*watchedCall{}
	}
	if w.calls[id] == nil {
		w.calls[id] = &watchedCall{callID: id, goroutine: goroutine, class: class, since: since, askAt: since + w.threshold}
	}
	return w.calls[id]
}

// dueCallLocked returns a call to ask the server about, or nil. It is a nested one, or one
// that has lasted for StallThreshold beside an idle transaction.
func (w *lockWatch) dueCallLocked(v view) *watchedCall {
	now := w.pool.clock.Now()
	held, hasIdleTransaction := map[int64]int{}, false
	for _, l := range v.loans {
		c := l.conn
		held[c.thread.goroutine]++
		isIdle := !c.isInStatement() && now-c.seen.since >= w.threshold
		hasIdleTransaction = hasIdleTransaction || isIdle && c.activity.inTransaction.Load()
	}
	for _, call := range v.calls {
		others := held[call.goroutine]
		if call.conn != nil && call.conn.thread.goroutine == call.goroutine {
			others--
		}
		isSuspect := hasIdleTransaction && call.report == nil && w.mayBeSuspectedLocked(call)
		if now >= call.askAt && (others > 0 || isSuspect) {
			return call
		}
	}
	return nil
}

func (w *lockWatch) mayBeSuspectedLocked(call *watchedCall) bool {
	return w.pool.clock.Now()-call.since >= w.pool.options.StallThreshold
}

// askedLocked sets when to ask about each call again: when its age has doubled, or passes a limit.
func (w *lockWatch) askedLocked(calls []*watchedCall, class string) {
	now, o := w.pool.clock.Now(), &w.pool.options
	for _, call := range calls {
		if call.class != class || now < call.askAt {
			continue
		}
		age := now - call.since
		call.askAt = now + min(age, maxAskGap)
		for _, limit := range []time.Duration{o.LockCycleTimeout, o.StallThreshold} {
			if age < limit {
				call.askAt = min(call.askAt, call.since+limit)
			}
		}
	}
}

// pictureLocked returns what has not changed since v, and that as internal/locks wants it.
// Connections of other classes may be another server's, so their ids are left out.
func (w *lockWatch) pictureLocked(v view, class string, sessions map[int64]locks.Session) (same view, p locks.Picture) {
	p.Sessions = sessions
	index := map[*conn]int{nil: locks.Queued}
	for _, id := range v.loans {
		if c := id.conn; id.isUnderWayLocked() {
			var session int64
			if c.Class().Name == class {
				session = w.sessionLocked(c)
			}
			index[c] = len(p.Loans)
			same.loans = append(same.loans, id)
			p.Loans = append(p.Loans, locks.Loan{
				Session: session, Holder: c.thread.goroutine, InTransaction: c.activity.inTransaction.Load(),
				IsShared: c.activity.isShared.Load() || c.activity.isExposed.Load(),
			})
		}
	}
	for _, call := range v.calls {
		if loan, ok := index[call.conn]; ok && call.class == class && call.isUnderWayLocked() {
			same.calls = append(same.calls, call)
			p.Calls = append(p.Calls, locks.Call{Goroutine: call.goroutine, Loan: loan, Age: w.pool.clock.Now() - call.since})
		}
	}
	p.IsWhole = w.pool.admitted.Len() == 0
	for c := range w.pool.lentLocked() {
		_, isShown := index[c]
		p.IsWhole = p.IsWhole && (isShown || c.grant.use == forProbe)
	}
	return same, p
}

// reportedLocked returns the calls that have been warned of and still last, the oldest first.
func (w *lockWatch) reportedLocked() (calls []*watchedCall) {
	for _, call := range w.calls {
		if call.report != nil && call.isUnderWayLocked() {
			calls = append(calls, call)
		}
	}
	slices.SortFunc(calls, func(a, b *watchedCall) int { return cmp.Compare(a.since, b.since) })
	return calls
}

// confirmedLocked describes a confirmed cycle that still lasts, or is "". If c is not nil, it
// must be one of the cycle's two connections.
func (w *lockWatch) confirmedLocked(c *conn) string {
	for _, call := range w.reportedLocked() {
		if call.report.IsConfirmed && (c == nil || c == call.conn || c == call.outer) {
			return call.report.String()
		}
	}
	return ""
}
