package nestpgx

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter/transact"
)

// ErrRollbackOnly means that Transact's function returned nil although an inner
// transaction had failed or was left open. The error also wraps that failure.
var ErrRollbackOnly = transact.ErrRollbackOnly

// Transact runs fn in a transaction, which every call on the pool with fn's
// context joins. It commits if fn returns nil, and rolls back on an error, a
// panic or the end of ctx. It takes no connection until the first statement.
//
// An inner Transact joins, and its failure keeps the outer one from committing.
// An inner Begin is a savepoint. [nestpool.Suspend] steps outside. A statement
// that meets the connection while another has it gets [nestpool.ErrBusy].
func (p *Pool) Transact(ctx context.Context, fn func(context.Context) error) error {
	return p.TransactTx(ctx, pgx.TxOptions{}, fn)
}

// TransactTx is [Pool.Transact] with options. Inside another transaction they
// must be zero or the same, or it fails with [nestpool.ErrCannotShare].
func (p *Pool) TransactTx(ctx context.Context, options pgx.TxOptions, fn func(context.Context) error) error {
	return p.transactions.Run(ctx, options, fn)
}

type (
	manager     = transact.Manager[*session, pgx.Tx, pgx.TxOptions]
	transaction = transact.Transaction[*session, pgx.Tx, pgx.TxOptions]
)

func (p *Pool) newManager() *manager {
	return &manager{
		Pool:  p.core,
		Abort: (*session).abort,
		Begin: func(ctx context.Context, handle nestpool.Conn[*session], options pgx.TxOptions) (pgx.Tx, error) {
			tx, err := handle.Value().conn.BeginTx(ctx, options)
			return tx, loan{pool: p, handle: handle}.afterStatement(ctx, err)
		},
		IsSound: func(handle nestpool.Conn[*session], _ error) bool { return handle.Value().endLoan(p.config, false) },
		End: func(ctx context.Context, handle nestpool.Conn[*session], tx pgx.Tx, commit bool) (sound bool, err error) {
			s := handle.Value()
			if commit {
				err = tx.Commit(ctx)
			} else {
				err = s.cutOffAfter(ctx, tx.Rollback)
			}
			err = loan{pool: p, handle: handle}.afterStatement(ctx, err)
			// A rollback, also to a savepoint, may have undone what the tag stands for.
			tagHolds := !s.taggedInTx || commit && err == nil && !s.hadSavepoint
			s.taggedInTx, s.hadSavepoint = false, false
			return tagHolds && s.endLoan(p.config, true), err
		},
	}
}
