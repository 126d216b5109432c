package nestsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"regexp"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter/transact"
)

// ErrRollbackOnly means that Transact's function returned nil although an inner
// transaction had failed or was left open. The error also wraps that failure.
var ErrRollbackOnly = transact.ErrRollbackOnly

// Transact runs fn in a transaction, which every call on the DB with fn's context
// joins, also through an ORM. It commits if fn returns nil, and rolls back on an
// error, a panic or the end of ctx. It takes no connection until the first statement.
//
// An inner Transact joins, and its failure keeps the outer one from committing.
// An inner BeginTx is a savepoint. [nestpool.Suspend] steps outside. A statement
// that meets the connection while another has it gets [nestpool.ErrBusy].
func (db *DB) Transact(ctx context.Context, fn func(context.Context) error) error {
	return db.TransactTx(ctx, nil, fn)
}

// TransactTx is [DB.Transact] with options, which may be nil. Inside another
// transaction they must be zero or the same, or it fails with [nestpool.ErrCannotShare].
func (db *DB) TransactTx(ctx context.Context, options *sql.TxOptions, fn func(context.Context) error) error {
	var o driver.TxOptions
	if options != nil {
		o = driver.TxOptions{Isolation: driver.IsolationLevel(options.Isolation), ReadOnly: options.ReadOnly}
	}
	return db.source.transactions.Run(ctx, o, fn)
}

type (
	manager     = transact.Manager[*physical, driver.Tx, driver.TxOptions]
	transaction = transact.Transaction[*physical, driver.Tx, driver.TxOptions]
)

func (s *source) newManager() *manager {
	return &manager{
		Pool: s.pool,
		Begin: func(ctx context.Context, loan nestpool.Conn[*physical], options driver.TxOptions) (driver.Tx, error) {
			c := loan.Value()
			defer c.excludeResults()()
			tx, err := begin(ctx, c.conn, options)
			s.observe(ctx, loan, err)
			s.core.SetInTransaction(loan, err == nil)
			return tx, err
		},
		IsSound: func(loan nestpool.Conn[*physical], beginErr error) bool {
			return !isBadConn(beginErr) && loan.Value().endLoan()
		},
		End:        s.end,
		AwaitClose: s.awaitClose,
	}
}

// end finishes Transact's transaction, and says whether the connection is still sound.
func (s *source) end(ctx context.Context, loan nestpool.Conn[*physical], tx driver.Tx, commit bool) (sound bool, err error) {
	c := loan.Value()
	sound, failure, err := c.endTx(tx, commit)
	if commit { // a rollback often follows a cancellation that no call has seen
		s.observe(ctx, loan, err)
		err = s.core.Explain(loan, err)
	}
	sound = sound && c.endLoan()
	if !sound {
		s.discard(loan, c)
	}
	return sound, cmp.Or(failure, err)
}

// endTx rolls back in place of a commit if the Close of a statement had data to send, and failed.
func (c *physical) endTx(tx driver.Tx, commit bool) (sound bool, closeErr, err error) {
	defer c.excludeResults()()
	closeAll := func() (failure error) {
		c.closeOpen()
		c.statements.closeUnitPlans(true)
		failure, c.statements.unitErr = c.statements.unitErr, nil
		return failure
	}
	if commit && !c.isStuck() {
		closeErr = closeAll()
	}
	switch {
	case c.isStuck():
		return false, closeErr, errStuck
	case commit && closeErr == nil:
		err = tx.Commit()
		return !isBadConn(err), nil, err
	}
	err = c.rollBack(func() error {
		_ = closeAll() // what they sent is undone next
		return tx.Rollback()
	})
	return err == nil || !isBadConn(err) && hasEnded.MatchString(err.Error()), closeErr, err
}

// hasEnded matches drivers' words for a rollback that found no transaction, as
// after SQLite has rolled back by itself. Any other failure may have left it open.
var hasEnded = regexp.MustCompile(`(?i)no (active |open )?transaction|not in (a )?transaction|no corresponding|not active|already|has ended|tx is closed`)
