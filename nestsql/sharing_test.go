package nestsql_test

import (
	"database/sql"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func prepareInTx(t *testing.T, db *sql.DB, text string) (*sql.Tx, *sql.Stmt) {
	t.Helper()
	tx, err := db.Begin()
	require.NoError(t, err)
	stmt, err := tx.Prepare(text)
	require.NoError(t, err)
	return tx, stmt
}

// lib/pq starts a COPY in Prepare and finishes it in Close, so neither may be skipped.
func TestStatementOfATransactionIsNotShared(t *testing.T) {
	errFlush := errors.New("flush failed")
	f := &fake{fail: func(conn int, call string) error {
		if conn == 2 && call == "unprepare copy" {
			return errFlush
		}
		return nil
	}}
	db := open(t, f, nestpool.Options{Primary: 2})
	other, _ := prepareInTx(t, db.DB, "copy")
	for range 2 {
		tx, stmt := prepareInTx(t, db.DB, "copy")
		assert.ErrorIs(t, stmt.Close(), errFlush)
		require.NoError(t, tx.Commit())
	}
	assert.Len(t, f.seen("prepare"), 3)
	require.NoError(t, other.Commit())
}

// An embedded database keeps its locks until rows and statements are closed.
func TestReclaimClosesTheDriversRowsAndStatements(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, o := &fake{}, single()
		o.ThinkTimeout = time.Second
		tx, stmt := prepareInTx(t, open(t, f, o).DB, "q")
		rows, err := stmt.Query()
		require.NoError(t, err)
		time.Sleep(time.Minute)
		_ = rows.Close()
		require.ErrorIs(t, tx.Rollback(), nestpool.ErrReclaimed)
		synctest.Wait()
		assert.Equal(t, []string{"rows close", "unprepare q", "close"}, f.seen("rows close", "unprepare", "close"))
	})
}
