package nestsql

import (
	"database/sql"
	"database/sql/driver"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/adapter/peek"
)

// This file has every read of the private fields of database/sql, drivers and their wrappers.
// A test fails if an upgrade moves them.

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

// pqSessionID returns the process id that lib/pq keeps from the login, or 0.
func pqSessionID(conn driver.Conn) int64 {
	for _, name := range []string{"pid", "processID"} {
		if id := peek.Field[int](conn, name); id != nil {
			return int64(*id)
		}
	}
	return 0
}

// knownConnIn returns the connection of a known driver that conn is or wraps. It returns nil if
// there is none, or more than one.
func knownConnIn(conn driver.Conn) driver.Conn {
	const maxWrappers = 8
	found := slices.Compact(knownConnsIn(reflect.ValueOf(conn), 3*maxWrappers))
	if len(found) != 1 {
		return nil
	}
	return found[0]
}

// knownConnsIn follows only fields that are connections, which a wrapper sets when it is made.
func knownConnsIn(v reflect.Value, steps int) (found []driver.Conn) {
	if !v.IsValid() || steps == 0 {
		return nil
	}
	switch v.Kind() {
	case reflect.Interface:
		return knownConnsIn(v.Elem(), steps-1)
	case reflect.Pointer:
		if v.IsNil() {
			return nil
		}
		if _, isKnown := knownTraits[v.Type().Elem().PkgPath()]; isKnown {
			conn, _ := reflect.NewAt(v.Type().Elem(), v.UnsafePointer()).Interface().(driver.Conn)
			return []driver.Conn{conn}
		}
		return knownConnsIn(v.Elem(), steps-1)
	case reflect.Struct:
		connType := reflect.TypeFor[driver.Conn]()
		for i := range v.NumField() {
			if t := v.Field(i).Type(); t.Implements(connType) || reflect.PointerTo(t).Implements(connType) {
				found = append(found, knownConnsIn(v.Field(i), steps-1)...)
			}
		}
	}
	return found
}
