package nestsql

import (
	"context"
	"database/sql/driver"
)

func (h *handle) Begin() (driver.Tx, error) {
	return h.BeginTx(context.Background(), driver.TxOptions{})
}

func (h *handle) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	h.rolledBack = false
	return attempt(ctx, h, nil, func([]driver.NamedValue) (driver.Tx, error) {
		if h.unit != nil {
			return h.beginSavepoint(ctx, options)
		}
		return work(ctx, h, func(c *physical) (driver.Tx, error) {
			inner, err := begin(ctx, c.conn, options)
			if err != nil {
				return nil, err
			}
			h.endsWith(ctx)
			h.source.core.SetInTransaction(h.loan, true)
			return &tx{ctx, h, inner}, nil
		})
	})
}

type tx struct {
	ctx    context.Context
	handle *handle
	inner  driver.Tx
}

func (t *tx) Commit() error {
	h := t.handle
	defer h.source.core.SetInTransaction(h.loan, false)
	return h.do(t.ctx, func(*physical) error { return t.inner.Commit() })
}

func (t *tx) Rollback() error {
	h := t.handle
	if t.ctx.Err() != nil {
		h.source.core.CutShort(h.loan, t.ctx.Err())
	}
	err := h.do(t.ctx, func(c *physical) error { return c.rollBack(t.inner.Rollback) })
	h.source.core.SetInTransaction(h.loan, false)
	h.rolledBack = true
	if h.conn != nil && !h.conn.survivesCancel() && purposeOfCall(6, cancelledTx) == cancelledTx {
		h.broken = true
		return driver.ErrBadConn // nobody sees it, and it closes a sql.Conn too
	}
	return err
}
