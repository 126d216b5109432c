package nestsql

import (
	"context"
	"database/sql"
	"sync/atomic"
	"time"
)

// A front is the sql.DB that callers use. Settings made on it are meant for real
// connections, so they are moved to the pool.
type front struct {
	db          *sql.DB
	lostAHandle atomic.Bool // perhaps to a new setting

	private

	adopting    chan struct{} // not a mutex, as waiting for that would stop a synctest bubble's clock
	queuedSeen  int64
	mayBeQueued lately      // one of those may still arrive
	sentRound   lately      // one has lost a try that retries does not know of
	queuesAgain atomic.Bool // a second limit followed, so one may have queued twice

	hasLifetime, hasIdleTime atomic.Bool
}

// Values that the front DB has while it has no news. No user would choose them.
const (
	spareHandles = 257
	unsetTime    = 200*365*24*time.Hour + 1
)

type frontSettings struct {
	maxOpen, maxIdle   int
	lifetime, idleTime time.Duration
	queued             int64 // callers ever, under a limit of its own
}

func (s *source) openFront() {
	db := sql.OpenDB(s)
	s.db, s.adopting = db, make(chan struct{}, 1)
	db.SetMaxIdleConns(spareHandles)
	s.private = privateOf(db)
	if s.lock == nil {
		s.warn("with this release of Go, only SetMaxOpenConns has an effect on the inner *sql.DB")
	}
}

// A wakeUp is the context of a call that must fail. Lifting the front DB's limit
// wakes nobody who is queued there, but a failure to connect wakes all.
type wakeUp struct{ context.Context }

// adoptSettings takes the DB's lock, so a handle that is not in use must not call it.
func (s *source) adoptSettings() frontSettings {
	if s.lostAHandle.Load() {
		s.lostAHandle.Store(false)
	}
	seen := s.read()
	if s.hasNews(seen) {
		s.configure(func() {})
	}
	return seen
}

func (f *front) hasNews(seen frontSettings) bool {
	return seen.maxOpen > 0 || seen.maxIdle != spareHandles || isNews(seen.lifetime, &f.hasLifetime) || isNews(seen.idleTime, &f.hasIdleTime)
}

// isNews tells a duration that the user has set. Zero is one only after another.
func isNews(d time.Duration, wasSet *atomic.Bool) bool {
	return d != unsetTime && (d != 0 || wasSet.Load())
}

// configure runs change after the front DB's settings, which were made earlier.
func (s *source) configure(change func()) {
	s.adopting <- struct{}{}
	defer func() { <-s.adopting }()

	if s.lock == nil {
		defer s.db.SetMaxIdleConns(spareHandles)
	}
	// Each round takes time, so a value is cleared only if it is still the same.
	for seen := s.read(); s.hasNews(seen); seen = s.read() {
		if seen.maxOpen > 0 {
			s.adoptLimit(seen.maxOpen)
		}
		// A limit lowers the idle count to itself, which matters only if that was lower.
		if seen.maxIdle != spareHandles && (seen.maxIdle != seen.maxOpen || s.keepsFew) {
			s.setMaxIdle(seen.maxIdle)
		}
		hasLifetime, hasIdleTime := isNews(seen.lifetime, &s.hasLifetime), isNews(seen.idleTime, &s.hasIdleTime)
		if hasLifetime {
			s.pool.SetAgeTimeout(orNever(seen.lifetime))
		}
		if hasIdleTime {
			s.pool.SetUnusedTimeout(orNever(seen.idleTime))
		}
		now := s.read()
		if now.maxOpen == seen.maxOpen && now.maxIdle == seen.maxIdle {
			s.clearLimits(seen)
		}
		if hasLifetime && now.lifetime == seen.lifetime {
			s.clearLifetime()
		}
		if hasIdleTime && now.idleTime == seen.idleTime {
			s.clearIdleTime()
		}
	}
	change()
}

func (s *source) clearLimits(seen frontSettings) {
	if seen.maxOpen > 0 {
		s.db.SetMaxOpenConns(0)
		if queued := s.read().queued; queued > s.queuedSeen {
			s.queuedSeen = queued
			s.queuesAgain.Store(s.mayBeQueued.holds())
			s.mayBeQueued.set()
			s.watch()
			go func() { _ = s.db.PingContext(wakeUp{context.Background()}) }()
		}
	}
	if seen.maxIdle != spareHandles {
		s.db.SetMaxIdleConns(spareHandles)
	}
}

// Handles must not expire, since each that did would use up one of a call's tries.
func (f *front) clearLifetime() {
	f.db.SetConnMaxLifetime(unsetTime)
	f.hasLifetime.Store(true)
}

func (f *front) clearIdleTime() {
	f.db.SetConnMaxIdleTime(unsetTime)
	f.hasIdleTime.Store(true)
}
