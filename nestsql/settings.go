package nestsql

import (
	"database/sql"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/sizing"
)

// unlimited is a primary partition that no server could fill.
const unlimited = 1 << 24

// SetMaxOpenConns makes n the hard total of the pool, or lifts the limit if n is
// zero or less. The reserve comes out of n. It is Options.Reserved if that was
// set and fits, and otherwise none for 1, {1} for 2 to 7 and {1, 1} from 8.
func (db *DB) SetMaxOpenConns(n int) {
	if n <= 0 || n > unlimited {
		n = unlimited
	}
	primary, reserved := sizing.Split(n)
	if chosen := db.source.options.Reserved; chosen != nil {
		if room := n - sizing.Sum(chosen); room > 0 {
			primary, reserved = room, chosen
		} else if db.source.options.RouteByLevel {
			db.source.warn("SetMaxOpenConns leaves no room for the routes, and was ignored", "limit", n, "reserved", chosen)
			return
		} else {
			db.source.warn("SetMaxOpenConns leaves no room for Options.Reserved, so less nesting is safe", "limit", n, "reserved", reserved)
		}
	}
	_ = db.source.pool.Resize(primary, reserved) // the sizes are valid, and a closed pool needs none
}

// SetMaxIdleConns has the pool keep at most n idle connections, or none if n is
// zero or less. Unlike database/sql, it keeps all by default.
func (db *DB) SetMaxIdleConns(n int) {
	if n <= 0 {
		n = -1
	}
	db.source.pool.SetMaxIdle(n)
}

// SetConnMaxLifetime sets the pool's AgeTimeout. Zero or less turns it off.
func (db *DB) SetConnMaxLifetime(d time.Duration) { db.source.pool.SetAgeTimeout(orNever(d)) }

// SetConnMaxIdleTime sets the pool's UnusedTimeout. Zero or less turns it off.
func (db *DB) SetConnMaxIdleTime(d time.Duration) { db.source.pool.SetUnusedTimeout(orNever(d)) }

func orNever(d time.Duration) time.Duration {
	if d <= 0 {
		return nestpool.Never
	}
	return d
}

// Stats returns the pool's figures. Those of the embedded DB describe no real
// connections. [DB.Snapshot] has more.
func (db *DB) Stats() sql.DBStats {
	s := db.source.pool.Stats()
	if s.Cap >= unlimited {
		s.Cap = 0
	}
	return sql.DBStats{
		MaxOpenConnections: s.Cap,
		OpenConnections:    s.Open,
		InUse:              s.InUse,
		Idle:               s.Idle,
		WaitCount:          s.Waits,
		WaitDuration:       s.WaitTime,
		MaxIdleClosed:      s.Closes[nestpool.ReasonSurplus],
		MaxIdleTimeClosed:  s.Closes[nestpool.ReasonUnused],
		MaxLifetimeClosed:  s.Closes[nestpool.ReasonAged],
	}
}
