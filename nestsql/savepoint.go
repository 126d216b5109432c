package nestsql

import (
	"context"
	"database/sql/driver"
	"strconv"
	"strings"
	"sync"
)

// A savepoint is a transaction begun inside Transact.
type savepoint struct {
	ctx    context.Context
	handle *handle
	unit   *transaction

	mu     sync.Mutex // the next statement may roll it back beside database/sql
	number int
	open   bool
	err    error
}

func (h *handle) beginSavepoint(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	if err := h.unit.Admits(options); err != nil {
		return nil, err
	}
	sp := &savepoint{ctx: ctx, handle: h, unit: h.unit}
	sp.mu.Lock()
	defer sp.mu.Unlock()
	sp.number = sp.unit.OpenSavepoint(func() {
		if ctx.Err() != nil {
			_ = sp.Rollback() // database/sql would, but in its own time
		}
	})
	if err := sp.exec(ctx, "SAVEPOINT"); err != nil {
		sp.unit.CloseSavepoint(sp.number, false, nil)
		return nil, err
	}
	sp.open = true
	return sp, nil
}

func (sp *savepoint) Commit() error   { return sp.end("RELEASE SAVEPOINT", true) }
func (sp *savepoint) Rollback() error { return sp.end("ROLLBACK TO SAVEPOINT", false) }

func (sp *savepoint) end(command string, commit bool) error {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	if sp.open {
		sp.open = false
		sp.err = sp.exec(context.WithoutCancel(sp.ctx), command)
		sp.unit.CloseSavepoint(sp.number, commit, sp.err)
	} else if commit {
		return sp.ctx.Err() // that is why it has been rolled back
	}
	return sp.err
}

func (sp *savepoint) exec(ctx context.Context, command string) error {
	command += " nestpool_" + strconv.Itoa(sp.number)
	return sp.handle.do(ctx, func(c *physical) error {
		if strings.HasPrefix(command, "ROLLBACK") {
			return c.rollBack(func() error { return execText(ctx, c.conn, command) })
		}
		return execText(ctx, c.conn, command)
	})
}

func execText(ctx context.Context, conn driver.Conn, command string) error {
	if _, err := execDirect(ctx, conn, command, nil); !isSkip(err) {
		return err
	}
	stmt, err := prepare(ctx, conn, command)
	if err != nil {
		return err
	}
	defer func() { _ = stmt.Close() }() // the command's outcome is what counts
	_, err = execPrepared(ctx, conn, stmt, nil)
	return err
}
