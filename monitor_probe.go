package nestpool

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/conns"
	"github.com/nestpool/nestpool/internal/diagnose"
	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/locks"
)

// probeTimeout limits a whole probe, with its dial.
const probeTimeout = 10 * time.Second

// A probe asks the server who blocks whom, warns of cycles, and may break them. A pool has one at
// a time. It never uses a holder's connection, which would start that transaction's snapshot early
// and hide it from idle_in_transaction_session_timeout.
type probe struct {
	*lockWatch
	ctx      context.Context
	class    string
	view     view
	sessions map[int64]locks.Session // nil if the server could not be asked
	stacks   map[int64]goroutine.Entry
	hasFound bool
}

// A lockFinding is a call that is in a cycle with an outer loan, or may be.
type lockFinding struct {
	call        *watchedCall
	outer       callID
	isConfirmed bool
}

func (w *lockWatch) startProbeLocked(v view, call *watchedCall) {
	p := w.pool
	ctx, stop := context.WithTimeout(context.Background(), probeTimeout)
	w.stopProbe = stop
	w.askedLocked(v.calls, call.class)
	pr := &probe{lockWatch: w, ctx: ctx, class: call.class, view: v}
	canAsk := slices.ContainsFunc(v.loans, func(l callID) bool { return w.sessionLocked(l.conn) != 0 })
	p.tasks.spawnLocked("Connect", func() error {
		pr.run(canAsk)
		return nil
	}, func(error) {
		stop()
		w.stopProbe = nil
		w.probeGap = min(2*w.probeGap, maxProbeGap)
		if pr.hasFound || w.probeGap == 0 {
			w.probeGap = minProbeGap
		}
		w.nextProbe = p.clock.Now() + w.probeGap
	})
}

func (pr *probe) run(canAsk bool) {
	if canAsk {
		pr.withServer(pr.ask)
	}
	if pr.sessions == nil {
		pr.judge()
	}
}

// withServer calls use unless it can have no connection. Its own nests nothing and soon comes
// back, so it may have any permit.
func (pr *probe) withServer(use func(locks.Server)) {
	p := pr.pool
	l, err := p.borrowForProbe(pr.ctx, pr.class)
	if err == nil {
		why := conns.Discarded
		defer func() { l.end(why) }()
		if p.driver.probe(pr.ctx, l.conn.value, false, use) {
			why = conns.Released
		}
		return
	}
	if !errors.Is(err, ErrNoneFree) || !pr.mayBreak() {
		return
	}
	// This is the one connection beyond the cap.
	ctx := &scopedContext{pr.ctx, scope{ownerless: true, want: want{class: pr.class}, hookOf: []*core{p}}}
	value, err := p.driver.Connect(ctx)
	if err != nil {
		return
	}
	if p.driver.Close != nil {
		defer func() { _ = p.driver.Close(ctx, value) }() // nobody waits to hear of a failure
	}
	p.driver.probe(pr.ctx, value, true, use)
}

// borrowForProbe is counted nowhere. It returns ErrNoneFree rather than wait for a permit.
func (p *core) borrowForProbe(ctx context.Context, class string) (loan, error) {
	r := &request{ctx: ctx, scope: &scope{want: want{class: class}}, mode: adapter.Probe}
	p.lock()
	r.since = p.clock.Now()
	if p.isClosed {
		p.unlock()
		return loan{}, ErrClosed
	}
	g, ok := p.admission.tryForProbe()
	if !ok {
		p.unlock()
		return loan{}, ErrNoneFree
	}
	return p.waitForConnAndUnlock(r, g)
}

func (pr *probe) ask(server locks.Server) {
	sessions, err := server.Sessions(pr.ctx)
	if errors.Is(err, locks.ErrProxied) {
		pr.pool.change(func() { pr.isProxied = true })
	}
	if err != nil {
		return // the pool can then only suspect
	}
	delete(sessions, 0)
	pr.sessions = sessions
	for _, f := range pr.judge() {
		pr.breakCycle(server, f)
	}
}

// judge warns of what is new, and returns the cycles that are to be broken.
func (pr *probe) judge() (toBreak []lockFinding) {
	p := pr.pool
	var findings []lockFinding
	youngest := forever
	p.change(func() {
		findings = pr.findLocked()
		for _, f := range findings {
			youngest = min(youngest, p.clock.Now()-f.call.since)
		}
	})
	if len(findings) == 0 {
		return nil
	}
	if !p.options.SkipStackDumps {
		pr.stacks = goroutine.DumpForWarning(youngest)
	}
	p.change(func() {
		for _, f := range pr.findLocked() {
			pr.hasFound = true
			pr.warnLocked(f)
			if pr.mustBreakLocked(f) {
				toBreak = append(toBreak, f)
			}
		}
	})
	return toBreak
}

// findLocked returns the findings that call for a warning, or are to be broken.
func (pr *probe) findLocked() (findings []lockFinding) {
	pr.forgetUnawaitedLocked()
	same, picture := pr.pictureLocked(pr.view, pr.class, pr.sessions)
	for _, cycle := range locks.Find(picture) {
		findings = append(findings, lockFinding{same.calls[cycle.Call], same.loans[cycle.Outer], true})
	}
	hasCycle := len(findings) > 0 // then other calls that wait are probably its bystanders
	for i, call := range same.calls {
		if hasCycle || !pr.mayBeSuspectedLocked(call) {
			continue
		}
		if outer, ok := locks.Suspect(picture, i); ok {
			findings = append(findings, lockFinding{call, same.loans[outer], false})
		}
	}
	return slices.DeleteFunc(findings, func(f lockFinding) bool { return f.call.report != nil && !pr.mustBreakLocked(f) })
}

// forgetUnawaitedLocked drops the calls of goroutines that have left a batch or rows open, and gone on.
func (pr *probe) forgetUnawaitedLocked() {
	was := map[*conn]moment{}
	for _, l := range pr.view.loans {
		was[l.conn] = l.moment
	}
	movesOn := map[int64]*conn{} // a connection on which a goroutine is getting somewhere
	for c := range pr.pool.lentLocked() {
		s, isKnown := pr.sessions[pr.sessionLocked(c)]
		isRunning := isKnown && !s.IsIdle && !s.IsBlocked
		if isRunning || c.moment() != was[c] {
			movesOn[c.activity.worker.Load()] = c
		}
	}
	pr.view.calls = slices.DeleteFunc(pr.view.calls, func(call *watchedCall) bool {
		other := movesOn[call.goroutine]
		return other != nil && other != call.conn || pr.stacks != nil && !pr.stacks[call.goroutine].IsInCall
	})
}

func (pr *probe) mustBreakLocked(f lockFinding) bool {
	return f.isConfirmed && pr.mayBreak() && pr.pool.clock.Now()-f.call.since >= pr.pool.options.LockCycleTimeout
}

func (pr *probe) warnLocked(f lockFinding) {
	p, call, outer := pr.pool, f.call, f.outer.conn
	isNew := call.report == nil
	call.outer = outer
	call.report = &diagnose.LockCycle{
		IsConfirmed: f.isConfirmed, IsQueued: call.conn == nil, MayBreak: pr.mayBreak(), Waited: p.clock.Now() - call.since,
		InnerSite: pr.stacks[call.goroutine].CallSite, OuterSite: cmp.Or(outer.begin.Site(), outer.origin.Site()),
		OuterSession: pr.sessionLocked(outer),
	}
	if call.conn != nil {
		call.report.InnerSite = cmp.Or(call.report.InnerSite, call.conn.origin.Site())
		call.report.InnerSession = pr.sessionLocked(call.conn)
	} else {
		call.report.InnerSite = cmp.Or(call.report.InnerSite, call.waiter.origin.Site())
	}
	pr.beginSites.takeAll()
	if isNew {
		p.afterUnlock.warn(p.monitor.warnings.LockCycle(p.clock.Now(), call.report))
	}
}

// breakCycle has the server cancel a statement. Cancelling its context would not do: the driver
// then stops waiting, but the statement may still get its lock and commit.
func (pr *probe) breakCycle(server locks.Server, f lockFinding) {
	p, c := pr.pool, f.call.conn
	cancel := &cancellation{sent: make(chan struct{})}
	defer close(cancel.sent)
	var session int64
	p.change(func() {
		if !f.call.isUnderWayLocked() || !f.outer.isUnderWayLocked() {
			return
		}
		cancel.err = p.reports.lockCycleErrorLocked(f.call)
		if c == nil {
			p.counters.LockCycles++
			f.call.waiter.failLocked(cancel.err)
			return
		}
		// Either the holder sees this when its statement ends, and waits, or the check sees that end.
		c.activity.cancellation.Store(cancel)
		if f.call.isUnderWayLocked() {
			session = pr.sessionLocked(c)
		} else {
			c.activity.cancellation.Store(nil)
		}
	})
	if session != 0 && server.Cancel(pr.ctx, session) != nil && pr.ctx.Err() != nil {
		// It may yet arrive, and must not hit another holder's statement.
		loan{conn: c, number: f.call.moment.state &^ workMask}.locked(func() { c.Doom(conns.Discarded) })
	}
}
