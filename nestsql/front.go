package nestsql

import (
	"context"
	"database/sql"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool/internal/goroutine"
	"github.com/nestpool/nestpool/internal/peek"
)

// A front is the sql.DB that callers use. Settings made on it are meant for real
// connections, so they are moved to the pool.
type front struct {
	db          *sql.DB
	lostAHandle atomic.Bool // perhaps to a new setting

	// The DB's own fields, since it has no getters. All are nil if one is not found.
	lock               *sync.Mutex
	maxOpen, maxIdle   *int
	lifetime, idleTime *time.Duration
	waits              *int64

	adopting sync.Mutex
	adopter  atomic.Int64 // the goroutine that has adopting
	idleSeen atomic.Int64 // maxIdle when it was last adopted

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
	s.db = db
	s.keepSpareHandles()
	s.maxOpen, s.maxIdle = peek.Field[int](db, "maxOpen"), peek.Field[int](db, "maxIdleCount")
	s.lifetime, s.idleTime = peek.Field[time.Duration](db, "maxLifetime"), peek.Field[time.Duration](db, "maxIdleTime")
	s.waits = peek.Field[int64](db, "waitCount")
	if s.maxOpen != nil && s.maxIdle != nil && s.lifetime != nil && s.idleTime != nil && s.waits != nil {
		s.lock = peek.Field[sync.Mutex](db, "mu")
	}
	if s.lock == nil {
		s.warn("with this release of Go, only SetMaxOpenConns has an effect on the inner *sql.DB")
	}
}

func (f *front) keepSpareHandles() {
	f.db.SetMaxIdleConns(spareHandles)
	f.idleSeen.Store(spareHandles)
}

func (f *front) read() frontSettings {
	if f.lock == nil {
		stats := f.db.Stats()
		return frontSettings{maxOpen: stats.MaxOpenConnections, maxIdle: spareHandles, queued: stats.WaitCount}
	}
	f.lock.Lock()
	defer f.lock.Unlock()
	return frontSettings{*f.maxOpen, *f.maxIdle, *f.lifetime, *f.idleTime, *f.waits}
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
	if seen.maxOpen > 0 || int64(seen.maxIdle) != s.idleSeen.Load() || isNews(seen.lifetime, &s.hasLifetime) || isNews(seen.idleTime, &s.hasIdleTime) {
		s.configure(func() {})
	}
	return seen
}

// isNews tells a duration that the user has set. Zero is one only after another.
func isNews(d time.Duration, wasSet *atomic.Bool) bool {
	return d != unsetTime && (d != 0 || wasSet.Load())
}

// configure runs change after the front DB's settings, which were made earlier.
func (s *source) configure(change func()) {
	me := goroutine.ID()
	if s.adopter.Load() == me { // a callback of the pool's
		change()
		return
	}
	s.adopting.Lock()
	defer s.adopting.Unlock()
	s.adopter.Store(me)
	defer s.adopter.Store(0)

	seen := s.read()
	if seen.maxOpen > 0 {
		s.adoptLimit(seen.maxOpen)
		s.db.SetMaxOpenConns(0)
		if s.read().queued > 0 {
			go func() { _ = s.db.PingContext(wakeUp{context.Background()}) }()
		}
	}
	switch was := s.idleSeen.Swap(int64(seen.maxIdle)); {
	case int64(seen.maxIdle) == was:
	case was == spareHandles && seen.maxIdle == seen.maxOpen: // lowered along with the limit
		s.keepSpareHandles()
	default:
		s.setMaxIdle(seen.maxIdle)
	}
	// Handles do not expire, since each that did would use up one of a call's tries.
	if isNews(seen.lifetime, &s.hasLifetime) {
		s.pool.SetAgeTimeout(orNever(seen.lifetime))
		s.db.SetConnMaxLifetime(unsetTime)
		s.hasLifetime.Store(true)
	}
	if isNews(seen.idleTime, &s.hasIdleTime) {
		s.pool.SetUnusedTimeout(orNever(seen.idleTime))
		s.db.SetConnMaxIdleTime(unsetTime)
		s.hasIdleTime.Store(true)
	}
	change()
}
