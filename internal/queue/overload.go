package queue

import (
	"time"

	"github.com/nestpool/nestpool/internal/clock"
)

// A first-come queue collapses when callers have deadlines. Once the wait nears their
// patience, every permit goes to a caller with no time left, whose work is then wasted.
// So when callers give up, the queue passes over those who have waited long, and serves
// those who can still finish. It refuses nobody, and orders only first requests.

const (
	// Overload begins when minGiveUps callers have given up, beyond the one in
	// toleratedOneIn that may leave any queue.
	minGiveUps     = 8
	toleratedOneIn = 8

	// A caller who gives up after getting a permit has wasted it, and counts for this many.
	wastedWeight = 4

	// Overload ends when nobody has given up for quietPatiences times the usual patience.
	quietPatiences = 20
	minQuiet       = time.Second

	// A context that has had more permits than this is taken for a worker's, whose age says
	// nothing of anybody's patience.
	maxStatements = 16

	// A trial serves newcomers in order of arrival, to see whether that works again. Without
	// trials, a fixed crowd of clients would never recover from one slow moment: those who
	// were passed over would give up, and so keep the rule on. The gaps are in patiences.
	firstTrialGap, maxTrialGap = 4, 64
	giveUpsToFailTrial         = 2
)

// A Wait is a first request's time in the queue, as the overload rule sees it.
type Wait struct {
	// Context is the Done channel of the request's context, or nil. It tells the statements
	// of one request from those of another.
	Context <-chan struct{}
	Since   time.Duration

	history   // of its context
	wasServed bool
}

// A rank is how a waiter stands while the oldest is passed over. The lowest goes first.
type rank uint8

const (
	underWay rank = iota // failing it would waste its earlier statements; the oldest goes first
	onTrial              // the oldest goes first
	ordinary             // the newest goes first
)

// An Overload learns from the callers who give up. It is calm when it is zero.
type Overload struct {
	patience patience
	contexts contexts

	isLearning  bool // somebody has given up lately
	isOn        bool
	lastGiveUp  time.Duration
	lastContext <-chan struct{}

	// excess is toleratedOneIn for each caller who gave up, less one for each that was served.
	excess int

	isOnTrial bool
	trialAt   time.Duration // when the present or the next trial begins
	trialGap  time.Duration // in patiences

	waits, giveUps int64 // since callers began to give up
}

// IsOn reports whether there is an overload.
func (o *Overload) IsOn() bool { return o.isOn }

// Patience returns the longest that a recent caller had waited when it gave up.
func (o *Overload) Patience() time.Duration { return o.patience.longest }

// Counts returns how many callers have waited in the present or the last overload, and how
// many of those gave up.
func (o *Overload) Counts() (waits, giveUps int64) { return o.waits, o.giveUps }

// Advance ends an overload that is over, or begins a trial that is due. It returns when
// to call it again.
func (o *Overload) Advance(now time.Duration) time.Duration {
	if !o.isLearning {
		return clock.Forever
	}
	end := o.lastGiveUp + max(quietPatiences*o.patience.usual, minQuiet)
	if now >= end {
		*o = Overload{waits: o.waits, giveUps: o.giveUps}
		return clock.Forever
	}
	if !o.isOn || o.isOnTrial {
		return end
	}
	if now < o.trialAt {
		return min(end, o.trialAt)
	}
	o.isOnTrial = true
	o.trialAt = now
	o.excess = 0
	return end
}

// GaveUp notes a caller whose context ended in the queue, or before its work was done.
// waiting is the number of first requests that are still in the queue.
func (o *Overload) GaveUp(w Wait, now time.Duration, waiting int) {
	age := now - w.Since
	if !o.isOn && o.excess == 0 { // the earlier ones had nothing to do with this
		*o = Overload{isLearning: true, contexts: o.contexts}
	}
	o.giveUps++
	if !w.wasServed && w.permits == 0 {
		o.waits++
	}
	if w.Context != nil && w.Context == o.lastContext {
		return // a fan-out is one caller
	}
	o.lastContext = w.Context

	if w.permits <= maxStatements {
		// The limit is for a context that lives for hours, but is seldom used.
		age = max(age, min(now-w.began, 2*o.patience.longest))
	}
	o.patience.add(age)
	switch {
	case o.isOnTrial:
		o.judgeTrial(w, now)
	case o.isOn:
		o.lastGiveUp = now
	default:
		o.lastGiveUp = now
		o.excess += toleratedOneIn
		if w.wasServed {
			o.excess += (wastedWeight - 1) * toleratedOneIn
		}
		if o.patience.count >= minGiveUps && o.excess >= minGiveUps*toleratedOneIn+waiting {
			o.isOn = true
			o.putOffTrial(now, firstTrialGap)
		}
	}
}

// judgeTrial ignores the callers who were passed over before the trial began.
func (o *Overload) judgeTrial(w Wait, now time.Duration) {
	if w.began < o.trialAt {
		return
	}
	o.excess += toleratedOneIn
	if w.wasServed {
		o.excess += toleratedOneIn
	}
	if o.excess > giveUpsToFailTrial*toleratedOneIn {
		o.failTrial(now)
	}
}

func (o *Overload) failTrial(now time.Duration) {
	o.lastGiveUp = now
	o.putOffTrial(now, min(4*o.trialGap, maxTrialGap))
}

func (o *Overload) putOffTrial(now, gap time.Duration) {
	o.isOnTrial = false
	o.trialGap = gap
	o.trialAt = now + gap*o.patience.usual
}

// arrived fills in what is known of w's context.
func (o *Overload) arrived(w *Wait) {
	w.wasServed = false
	w.history = o.contexts.find(w.Context)
	if w.permits == 0 {
		w.began = w.Since
	}
}

// served notes that w has got its permit.
func (o *Overload) served(w *Wait, now time.Duration) {
	if o.isOnTrial && w.began >= o.trialAt && w.permits == 0 && o.isNearlyOut(w, now) {
		o.failTrial(now) // before any work is wasted
	}
	w.wasServed = true
	// The later statements of a request are the same caller. A worker's are not.
	if w.permits == 0 || w.permits > maxStatements || now-w.began > 2*o.patience.longest {
		o.waits++
		o.excess = max(0, o.excess-1)
	}
	if o.isLearning && w.Context != nil {
		o.contexts.remember(w.Context, history{began: w.began, permits: w.permits + 1})
	}
}

// mayPassOver is false for a waiter that has outlasted everybody's patience. It is not one
// who gives up, and it must not starve.
func (o *Overload) mayPassOver(w *Wait, now time.Duration) bool {
	return o.isOn && now-w.Since < o.patience.longest+o.patience.longest/4
}

// isYoung reports whether a waiter still has ample time to finish.
func (o *Overload) isYoung(w *Wait, now time.Duration) bool {
	return now-w.Since < o.patience.shortest/4
}

// isNearlyOut reports whether a waiter has used three quarters of the usual patience.
func (o *Overload) isNearlyOut(w *Wait, now time.Duration) bool {
	return now-w.Since >= o.patience.usual*3/4
}

func (o *Overload) rankOf(w *Wait, now time.Duration) rank {
	switch {
	case o.isOn && w.permits > 0 && now-w.began < o.patience.longest:
		return underWay
	case o.isOnTrial && w.Since >= o.trialAt:
		return onTrial
	}
	return ordinary
}
