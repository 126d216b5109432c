package nestsql

import (
	"context"
	"database/sql"
	"database/sql/driver"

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
		End: func(ctx context.Context, loan nestpool.Conn[*physical], tx driver.Tx, commit bool) (sound bool, err error) {
			c := loan.Value()
			c.closeOpen()
			if commit {
				err = tx.Commit()
			} else {
				err = tx.Rollback()
			}
			s.observe(ctx, loan, err)
			return (err == nil || commit && !isBadConn(err)) && c.endLoan(&s.queries), err
		},
	}
}
