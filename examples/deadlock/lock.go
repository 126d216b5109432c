package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

// blockItself updates a row in a transaction, and then again through the pool. It gives up after patience.
func blockItself(db *sql.DB, table string) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it fails if the deadline has rolled back already
	if _, err := tx.ExecContext(ctx, "update "+table+" set n = n + 1"); err != nil {
		return err
	}
	_, err = db.ExecContext(ctx, "update "+table+" set n = n + 1")
	if err == nil || ctx.Err() != nil {
		return errors.New("hung until it was cut off")
	}
	return err
}

// playLockCycle shows a hang that no size of pool prevents. Only PostgreSQL can confirm the cycle and break it.
func playLockCycle(out io.Writer, dsn string) (err error) {
	driver := "pgx"
	if dsn == "" {
		dir, err := os.MkdirTemp("", "nestpool")
		if err != nil {
			return err
		}
		defer func() { _ = os.RemoveAll(dir) }() // it is only a temporary directory
		driver, dsn = "sqlite", "file:"+filepath.Join(dir, "shop.db")+"?_pragma=busy_timeout(2500)"
	} else {
		config, err := nestpgx.ParseConfig(dsn) // takes out any pool_* parameters
		if err != nil {
			return err
		}
		dsn = stdlib.RegisterConnConfig(config.ConnConfig)
	}
	stock, err := sql.Open(driver, dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stock.Close()) }()
	table := "nestpool_" + strings.ToLower(rand.Text())
	if _, err := stock.Exec("create table " + table + " as select 0 as n"); err != nil {
		return err
	}
	defer func() {
		_, dropErr := stock.Exec("drop table " + table)
		err = errors.Join(err, dropErr)
	}()

	var log strings.Builder
	ours, err := nestsql.Open(driver, dsn, nestpool.Options{
		LockCycleTimeout: time.Second, StallThreshold: time.Second, Logger: slog.New(slog.NewTextHandler(&log, nil)),
	})
	if err != nil {
		return err
	}
	stockErr, ourErr := blockItself(stock, table), blockItself(ours.DB, table)
	if err := ours.Shutdown(context.Background()); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "One request that locks a row in a transaction, and then updates it through the pool\n\n"+
		"database/sql: %v, and logged nothing\nnestsql: %v\nIt logged: %s", stockErr, ourErr, log.String())
	return err
}
