package nestsql_test

import (
	"database/sql/driver"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

func assertSize(t *testing.T, db *nestsql.DB, partitions []int, total int) {
	t.Helper()
	stats := db.Snapshot().Stats
	var sizes []int
	for _, p := range stats.Partitions {
		sizes = append(sizes, p.Size)
	}
	assert.Equal(t, partitions, sizes)
	assert.Equal(t, total, stats.Cap)
	assert.Equal(t, total, db.Stats().MaxOpenConnections)
}

func TestSparesComeOutOfSetMaxOpenConnsOrAreDroppedWithAWarning(t *testing.T) {
	for name, tc := range map[string]struct {
		limit int
		want  []int
		warns bool
	}{
		"two levels":    {10, []int{6, 1, 1}, false},
		"one level":     {6, []int{3, 1}, false},
		"just room":     {4, []int{1, 1}, false},
		"room for one":  {3, []int{1, 1}, true},
		"room for none": {2, []int{1, 1}, true},
		"no reserve":    {1, []int{1}, true},
	} {
		for side, set := range map[string]func(*nestsql.DB, int){
			"outer": (*nestsql.DB).SetMaxOpenConns,
			"inner": func(db *nestsql.DB, n int) { db.DB.SetMaxOpenConns(n) },
		} {
			t.Run(name+"/"+side, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					var log strings.Builder
					db := open(t, new(fake), nestpool.Options{Spare: 2, Logger: slog.New(slog.NewTextHandler(&log, nil))})
					set(db, tc.limit)
					assertSize(t, db, tc.want, tc.limit)
					synctest.Wait()
					assert.Equal(t, tc.warns, strings.Contains(log.String(), "no room for all of the spares"), log.String())

					set(db, 12)
					assertSize(t, db, []int{8, 1, 1}, 12)
				})
			})
		}
	}
}

func TestSparesComeOnTopOfPrimaryAndTheInnerDBCannotRaiseThatTotal(t *testing.T) {
	db := open(t, new(fake), nestpool.Options{Primary: 4, Reserved: []int{1}, Spare: 2})
	assertSize(t, db, []int{4, 1}, 7)
	db.DB.SetMaxOpenConns(6)
	assertSize(t, db, []int{3, 1}, 6)
	db.DB.SetMaxOpenConns(2)
	assertSize(t, db, []int{1, 1}, 2)
	db.DB.SetMaxOpenConns(100)
	assertSize(t, db, []int{4, 1}, 7)
}

func TestAnUnlimitedDBWithSparesReportsNoLimit(t *testing.T) {
	db := open(t, new(fake), nestpool.Options{Spare: 2})
	db.SetMaxOpenConns(0)
	assert.Zero(t, db.Stats().MaxOpenConnections)
}

func TestARoutedDBHasNoSpares(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		db, err := nestsql.OpenRouted([]driver.Connector{new(fake), new(fake)},
			nestpool.Options{Primary: 3, Spare: 2, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		require.NoError(t, err)
		defer func() { assert.NoError(t, db.Close()) }()
		assertSize(t, db, []int{3, 1}, 4)
		db.SetMaxOpenConns(6)
		assertSize(t, db, []int{5, 1}, 6)
		synctest.Wait()
		assert.Contains(t, log.String(), "Spare is ignored")
	})
}

func TestABadNumberOfSparesIsRefusedByName(t *testing.T) {
	for _, spares := range []int{-1, 3} {
		_, err := nestsql.OpenDB(new(fake), nestpool.Options{Spare: spares})
		assert.ErrorContains(t, err, "Spare")
	}
}

func TestALimitThatLeavesASurprisingPrimaryIsWarnedOfOnceWithTheLineToWrite(t *testing.T) {
	for want, tc := range map[string]struct {
		nestpool.Options
		limit int
	}{
		"spares and the reserve come out.*get 4 of its 8.*Primary: 8, Spare: 2": {nestpool.Options{Spare: 2}, 8},
		"lowered Options.Primary.*get 6 of its 8.*Primary: 8, Spare: 0":         {nestpool.Options{Primary: 8}, 8},
		"get 1 of its 2.*Primary: 2":                                            {nestpool.Options{}, 2},
		"^$":                                                                    {nestpool.Options{Primary: 8, Spare: 2}, 12},
		"^()$":                                                                  {nestpool.Options{}, 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			var log strings.Builder
			tc.Logger = slog.New(slog.NewTextHandler(&log, nil))
			db := open(t, new(fake), tc.Options)
			db.SetMaxOpenConns(tc.limit)
			db.SetMaxOpenConns(tc.limit)
			synctest.Wait()
			assert.Regexp(t, want, log.String())
			assert.LessOrEqual(t, strings.Count(log.String(), "\n"), 1)
		})
	}
}
