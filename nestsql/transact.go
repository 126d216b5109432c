package nestsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"regexp"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/transact"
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
			tx, err := begin(ctx, loan.Value().conn, options)
			s.observe(ctx, loan, err)
			return tx, err
		},
		End: s.end,
	}
}

// end finishes Transact's transaction, and says whether the connection is still sound.
func (s *source) end(ctx context.Context, loan nestpool.Conn[*physical], tx driver.Tx, commit bool) (sound bool, err error) {
	c := loan.Value()
	closeAll := func() (failure error) {
		c.closeOpen()
		c.statements.closeUnitPlans(true)
		failure, c.statements.unitErr = c.statements.unitErr, nil
		return failure
	}
	var failure error // of a statement whose Close had data to send
	if commit && !c.isStuck() {
		failure = closeAll()
	}
	switch {
	case c.isStuck():
		err = errStuck
	case commit && failure == nil:
		err = tx.Commit()
		sound = !isBadConn(err)
	default:
		err = c.rollBack(func() error {
			_ = closeAll() // what they sent is undone next
			return tx.Rollback()
		})
		sound = err == nil || !isBadConn(err) && hasEnded.MatchString(err.Error())
	}
	s.observe(ctx, loan, err)
	if sound = sound && c.endLoan(); !sound {
		s.discard(loan, c)
	}
	return sound, cmp.Or(failure, err)
}

// hasEnded matches drivers' words for a rollback that found no transaction, as
// after SQLite has rolled back by itself. Any other failure may have left it open.
var hasEnded = regexp.MustCompile(`(?i)no (active |open )?transaction|not in (a )?transaction|no corresponding|not active|already|has ended|tx is closed`)
