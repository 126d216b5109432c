package nestsql

import (
	"database/sql"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
)

// unlimited is a primary partition that no server could fill.
const unlimited = 1 << 24

// limits are the user's choices of size. front.adopting guards them.
type limits struct {
	primary  int // with reserved and spare, the size chosen on the DB itself; 0 if there is none
	reserved []int
	spare    int
	spares   atomic.Int64 // that the pool has now

	warned, warnedOfSize bool

	isCapped, keepsNone, keepsFew bool
	// dialsForEach has every request get a connection that was opened for it, as
	// on a stock pool that has no limit and keeps none idle.
	dialsForEach atomic.Bool
	closesEach   atomic.Bool // keepsNone, for those who release
}

// SetMaxOpenConns makes n the hard total of the pool, or lifts the limit if n is
// zero or less. The reserve comes out of n. It is Options.Reserved if that was
// set and fits, and otherwise none for 1, {1} for 2 to 7 and {1, 1} from 8. So
// do the spares, as far as that leaves a primary connection.
func (db *DB) SetMaxOpenConns(n int) {
	s := db.source
	s.configure(func() {
		if s.setTotal(n) {
			s.keepSize()
		}
	})
}

func (s *source) noteChosenSize() {
	if s.options.Primary != 0 {
		s.isCapped = true
		s.keepSize()
	}
}

// keepSize makes the present size the ceiling for limits set on the inner DB.
func (s *source) keepSize() {
	s.primary, s.reserved, s.spare = 0, []int{}, int(s.spares.Load())
	for _, part := range s.pool.Stats().Partitions {
		if s.primary == 0 {
			s.primary = part.Size
		} else if part.Size > 0 {
			s.reserved = append(s.reserved, part.Size)
		}
	}
}

// adoptLimit may lower a chosen size, but not raise it: set-up code that was
// pasted from an ORM's manual would turn a pool of 10 into one of 100.
func (s *source) adoptLimit(n int) {
	ceiling := s.primary + adapter.Sum(s.reserved) + s.spare
	if s.primary == 0 || n < ceiling {
		s.setTotal(n)
		return
	}
	s.resize(s.primary, s.reserved, s.spare)
	if n > ceiling && !s.warned {
		s.warned = true
		s.warn("SetMaxOpenConns on the inner *sql.DB cannot raise the size that was chosen for the pool", "limit", n, "cap", ceiling)
	}
}

func (s *source) setTotal(n int) (ok bool) {
	if n <= 0 || n > unlimited {
		n = unlimited
	}
	primary, reserved := adapter.Split(n)
	if chosen := s.options.Reserved; chosen != nil {
		if room := n - adapter.Sum(chosen); room > 0 {
			primary, reserved = room, chosen
		} else if s.options.RouteByLevel {
			s.warn("SetMaxOpenConns leaves no room for the routes, and was ignored", "limit", n, "reserved", chosen)
			return false
		} else {
			s.warn("SetMaxOpenConns leaves no room for Options.Reserved, so less nesting is safe", "limit", n, "reserved", reserved)
		}
	}
	s.isCapped = n < unlimited
	s.dialsForEach.Store(s.keepsNone && !s.isCapped)
	primary, spares := adapter.TakeSpares(primary, s.options.Spare)
	if s.isCapped {
		s.warnOfSize(adapter.Cut{Total: n, Primary: primary, Spares: spares, ChosenPrimary: s.options.Primary, WantedSpares: s.options.Spare})
	}
	return s.resize(primary, reserved, spares)
}

func (s *source) warnOfSize(cut adapter.Cut) {
	why, size := cut.Surprise()
	if why == "" || s.warnedOfSize {
		return
	}
	s.warnedOfSize = true
	s.warn("after SetMaxOpenConns, "+why,
		"fix", fmt.Sprintf("remove SetMaxOpenConns, and open the DB with nestpool.Options{Primary: %d, Spare: %d}", size, cut.WantedSpares))
}

func (s *source) resize(primary int, reserved []int, spares int) (ok bool) {
	s.spares.Store(int64(spares))
	return s.core.Resize(primary, reserved, spares) == nil // the sizes are valid, and a closed pool needs none
}

// SetMaxIdleConns has the pool keep at most n idle connections, or none if n is
// zero or less. Unlike database/sql, it keeps all by default.
func (db *DB) SetMaxIdleConns(n int) {
	db.source.configure(func() { db.source.setMaxIdle(n) })
}

func (s *source) setMaxIdle(n int) {
	s.keepsFew = n > 0
	s.keepsNone = n <= 0
	s.closesEach.Store(s.keepsNone)
	if s.keepsNone {
		n = -1
	}
	s.dialsForEach.Store(s.keepsNone && !s.isCapped)
	s.pool.SetMaxIdle(n)
}

// SetConnMaxLifetime sets the pool's AgeTimeout. Zero or less turns it off.
func (db *DB) SetConnMaxLifetime(d time.Duration) {
	db.source.configure(func() { db.source.pool.SetAgeTimeout(orNever(d)) })
}

// SetConnMaxIdleTime sets the pool's UnusedTimeout. Zero or less turns it off.
func (db *DB) SetConnMaxIdleTime(d time.Duration) {
	db.source.configure(func() { db.source.pool.SetUnusedTimeout(orNever(d)) })
}

func orNever(d time.Duration) time.Duration {
	if d <= 0 {
		return nestpool.Never
	}
	return d
}

// Stats returns the pool's figures. Those of the embedded DB describe no real
// connections. [DB.Snapshot] has more.
func (db *DB) Stats() sql.DBStats {
	db.source.adoptSettings()
	s := db.source.pool.Stats()
	waits, waited := db.source.core.Queued()
	limit := int(db.source.spares.Load()) // not Cap, which is higher while a lowered limit drains
	for _, part := range s.Partitions {
		limit += part.Size
	}
	if limit >= unlimited {
		limit = 0
	}
	return sql.DBStats{
		MaxOpenConnections: limit,
		OpenConnections:    s.Open,
		InUse:              s.InUse,
		Idle:               s.Idle,
		WaitCount:          waits,
		WaitDuration:       waited,
		MaxIdleClosed:      s.Closes[nestpool.ReasonSurplus],
		MaxIdleTimeClosed:  s.Closes[nestpool.ReasonUnused],
		MaxLifetimeClosed:  s.Closes[nestpool.ReasonAged],
	}
}
