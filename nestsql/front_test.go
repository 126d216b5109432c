package nestsql_test

import (
	"bytes"
	"context"
	"database/sql"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestSettersOnTheInnerDBActOnRealConnections(t *testing.T) {
	for name, tc := range map[string]struct {
		set      func(*sql.DB)
		cap, end int // connections that stay
	}{
		"limit":     {func(db *sql.DB) { db.SetMaxOpenConns(2) }, 2, 1},
		"no idle":   {func(db *sql.DB) { db.SetMaxIdleConns(0) }, 5, 0},
		"all idle":  {func(db *sql.DB) { db.SetMaxIdleConns(100) }, 5, 3},
		"lifetime":  {func(db *sql.DB) { db.SetConnMaxLifetime(time.Second) }, 5, 0},
		"idle time": {func(db *sql.DB) { db.SetConnMaxIdleTime(time.Second) }, 5, 0},
		"undone": {func(db *sql.DB) {
			db.SetConnMaxLifetime(10 * time.Second)
			time.Sleep(time.Second)
			db.SetConnMaxLifetime(0)
		}, 5, 3},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log bytes.Buffer
				f := new(fake)
				db := open(t, f, nestpool.Options{Primary: 3, Logger: slog.New(slog.NewTextHandler(&log, nil))})
				connID(t, db)
				tc.set(db.DB)
				var callers sync.WaitGroup
				for i := range 40 {
					callers.Go(func() {
						ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*time.Millisecond+time.Microsecond)
						defer cancel()
						if rows, err := db.QueryContext(ctx, "q"); err == nil {
							time.Sleep(3 * time.Millisecond)
							_ = rows.Close()
						}
					})
				}
				callers.Wait()
				time.Sleep(time.Minute)
				assert.Equal(t, tc.end, len(f.seen("dial"))-len(f.seen("close")))
				assert.Equal(t, tc.end, db.Stats().Idle)
				assert.Equal(t, tc.cap, db.Stats().MaxOpenConnections)
				assert.Equal(t, name == "limit", log.Len() > 0, "only a lower limit is worth a warning: %s", log.String())
			})
		})
	}
}

func TestAnIdleTimeSetOnAQuietInnerDBIsNoticed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := new(fake)
		db := open(t, f, nestpool.Options{})
		connID(t, db)
		time.Sleep(time.Hour)
		db.DB.SetConnMaxIdleTime(time.Minute)
		time.Sleep(2 * time.Minute)
		assert.Len(t, f.seen("close"), 1)
	})
}

func TestCallersQueuedBehindAnInnerLimitAreLetThrough(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := open(t, new(fake), nestpool.Options{})
		var callers sync.WaitGroup
		for range 3 {
			callers.Go(func() {
				tx, err := db.Begin()
				require.NoError(t, err)
				time.Sleep(time.Second)
				db.DB.SetMaxOpenConns(3)
				assert.NoError(t, db.Ping())
				assert.NoError(t, tx.Commit())
			})
		}
		callers.Wait()
		assert.Equal(t, 3, db.Stats().MaxOpenConnections)
	})
}

func TestAnInnerLimitMayLowerAChosenSizeButNotRaiseIt(t *testing.T) {
	var log bytes.Buffer
	db := open(t, new(fake), nestpool.Options{Primary: 4, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	for _, step := range [][2]int{{100, 6}, {3, 3}, {50, 6}} {
		db.DB.SetMaxOpenConns(step[0])
		assert.Equal(t, step[1], db.Stats().MaxOpenConnections)
	}
	assert.Equal(t, 4, db.Snapshot().Stats.Partitions[0].Size)
	assert.Equal(t, 1, strings.Count(log.String(), "cannot raise"))

	db.DB.SetMaxOpenConns(2)
	db.SetMaxOpenConns(20)
	assert.Equal(t, 20, db.Stats().MaxOpenConnections, "the later call wins")
}

func TestADBMayBeSharedByTestsInsideAndOutsideBubbles(t *testing.T) {
	db := open(t, new(fake), single())
	contend := func(t *testing.T) {
		var callers sync.WaitGroup
		for range 4 {
			callers.Go(func() {
				tx, err := db.BeginTx(t.Context(), nil)
				require.NoError(t, err)
				time.Sleep(time.Millisecond)
				assert.NoError(t, tx.Rollback())
			})
		}
		callers.Wait()
	}
	for range 2 {
		synctest.Test(t, contend)
		contend(t)
	}
	assert.Equal(t, 1, connID(t, db))
}
