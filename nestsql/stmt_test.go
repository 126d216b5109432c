package nestsql_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestAStatementIsPreparedOnceForEachConnection(t *testing.T) {
	f := new(fake)
	db := open(t, f, nestpool.Options{Primary: 3})
	require.NoError(t, db.Warm(t.Context(), 3))
	stmt, err := db.Prepare("q")
	require.NoError(t, err)
	var callers sync.WaitGroup
	for range 20 {
		callers.Go(func() {
			for range 50 {
				assert.NoError(t, stmt.QueryRow().Scan(new(int)))
				tx, err := db.Begin()
				require.NoError(t, err)
				_, err = tx.Stmt(stmt).Exec()
				assert.NoError(t, err)
				assert.NoError(t, tx.Commit())
			}
		})
	}
	callers.Wait()
	assert.Len(t, f.seen("run"), 2000)
	assert.LessOrEqual(t, len(f.seen("prepare")), 3)
	require.NoError(t, db.Close())
	assert.Len(t, f.seen("unprepare"), len(f.seen("prepare")))
}

func TestAClosedStatementIsPreparedAfresh(t *testing.T) {
	f := new(fake)
	db := open(t, f, single())
	for range 2 {
		stmt, err := db.Prepare("q")
		require.NoError(t, err)
		require.NoError(t, stmt.Close())
	}
	assert.Len(t, f.seen("prepare"), 2)
	mustExec(t, db, "other")
	assert.Len(t, f.seen("unprepare"), 2)
}

func TestTheStatementCacheIsBounded(t *testing.T) {
	f := new(fake)
	db := open(t, f, single())
	for i := range 1000 {
		_, err := db.Prepare(fmt.Sprint("q", i))
		require.NoError(t, err)
	}
	assert.Len(t, f.seen("unprepare"), 1000-256)
}

func TestALateCloseDoesNotTouchTheNextHoldersConnection(t *testing.T) {
	f := new(fake)
	db := open(t, f, single())
	conn, err := db.Conn(t.Context())
	require.NoError(t, err)
	stmt, err := conn.PrepareContext(t.Context(), "q")
	require.NoError(t, err)
	require.NoError(t, conn.Close())

	rows, err := db.Query("other")
	require.NoError(t, err)
	require.NoError(t, stmt.Close())
	assert.Empty(t, f.seen("unprepare"))
	require.NoError(t, rows.Close())
	assert.Len(t, f.seen("unprepare"), 1)
}
