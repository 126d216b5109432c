package integration

import (
	"context"
	"errors"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestATagSetInARolledBackTransactIsNotTrusted(t *testing.T) {
	pool := openNestpgx(t, 3)
	tagged := nestpool.WithTag(t.Context(), "acme")
	require.Error(t, pool.Transact(tagged, func(ctx context.Context) error {
		c, err := pool.Acquire(ctx)
		require.NoError(t, err)
		defer c.Release()
		_, err = c.Exec(ctx, "set search_path = acme")
		require.NoError(t, err)
		c.SetTag("acme")
		return errors.New("out of stock")
	}))
	c, err := pool.Acquire(tagged)
	require.NoError(t, err)
	defer c.Release()
	var path string
	require.NoError(t, c.QueryRow(tagged, "show search_path").Scan(&path))
	assert.Equal(t, c.Tag() == "acme", path == "acme", "tag %q, search_path %s", c.Tag(), path)
}

func TestAFailedRollbackOfASecondLevelSavepointIsNotCommitted(t *testing.T) {
	pool := openNestpgx(t, 3)
	err := pool.Transact(t.Context(), func(ctx context.Context) error {
		first, err := pool.Begin(ctx)
		require.NoError(t, err)
		step, cancel := context.WithCancel(ctx)
		second, err := first.Begin(step)
		require.NoError(t, err)
		_, err = second.Exec(step, "insert into items values (1)")
		require.NoError(t, err)
		cancel()
		_ = second.Rollback(step) // as a deferred one would
		return first.Commit(ctx)
	})
	assert.Empty(t, storedItems(t, pool), "Transact returned %v", err)
}

func TestRowsHandedToAnotherGoroutineDoNotRaceWithTheEnd(t *testing.T) {
	pool := openNestpgx(t, 3)
	started, done := make(chan struct{}), make(chan struct{})
	_ = pool.Transact(t.Context(), func(ctx context.Context) error { // the race detector judges
		rows, err := pool.Query(ctx, "select generate_series(1, 100000)")
		require.NoError(t, err)
		go func() {
			defer close(done)
			defer func() { assert.Nil(t, recover()) }()
			defer rows.Close()
			for close(started); rows.Next(); {
				runtime.Gosched()
			}
		}()
		<-started
		return errors.New("gave up")
	})
	<-done
}

func TestNothingIsStoredAfterTheServerEndedTheTransaction(t *testing.T) {
	db := newTarget(t, "sqlite").ours(t, nestpool.Options{Primary: 1})
	_, err := db.ExecContext(t.Context(), "create table items (n int primary key on conflict rollback)")
	require.NoError(t, err)
	require.Error(t, db.Transact(t.Context(), func(ctx context.Context) error {
		tx, err := db.BeginTx(ctx, nil)
		require.NoError(t, err)
		_, err = tx.ExecContext(ctx, "insert into items values (1), (1)")
		require.Error(t, err)
		require.Error(t, tx.Rollback(), "the savepoint went with the transaction")
		_, err = db.ExecContext(ctx, "insert into items values (2)")
		return err
	}))
	var n int
	require.NoError(t, db.QueryRowContext(t.Context(), "select count(*) from items").Scan(&n))
	assert.Zero(t, n)
}
