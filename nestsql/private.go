package nestsql

import (
	"database/sql"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/adapter/peek"
)

// This file has every read of database/sql's private fields. A test fails if an upgrade moves them.

// private points to a sql.DB's settings, since it has no getters. It is zero if one is not found.
type private struct {
	lock               *sync.Mutex
	maxOpen, maxIdle   *int
	lifetime, idleTime *time.Duration
	waits              *int64
}

func privateOf(db *sql.DB) private {
	p := private{
		lock:     peek.Field[sync.Mutex](db, "mu"),
		maxOpen:  peek.Field[int](db, "maxOpen"),
		maxIdle:  peek.Field[int](db, "maxIdleCount"),
		lifetime: peek.Field[time.Duration](db, "maxLifetime"),
		idleTime: peek.Field[time.Duration](db, "maxIdleTime"),
		waits:    peek.Field[int64](db, "waitCount"),
	}
	if p.lock == nil || p.maxOpen == nil || p.maxIdle == nil || p.lifetime == nil || p.idleTime == nil || p.waits == nil {
		return private{}
	}
	return p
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

// isLocked reports whether somebody holds the DB's lock at this moment.
func (p *private) isLocked() bool {
	if p.lock == nil {
		return false
	}
	if !p.lock.TryLock() {
		return true
	}
	p.lock.Unlock()
	return false
}
