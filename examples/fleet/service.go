package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestpgx"
)

// serve is one service process. It prints each order's id once it is committed.
func serve(dsn, schema string, orders int) error {
	ctx := context.Background()
	pool, err := nestpgx.New(ctx, dsn)
	if err != nil {
		return err
	}
	defer pool.Close()

	errs := make([]error, workers)
	var running sync.WaitGroup
	for w := range workers {
		running.Go(func() {
			for i := 0; i < orders && errs[w] == nil; i++ {
				id := rand.Text()
				if errs[w] = retry(func() error { return placeOrder(ctx, pool, schema, id) }); errs[w] == nil {
					fmt.Println(id)
				}
			}
		})
	}
	running.Wait()
	return errors.Join(errs...)
}

// placeOrder may be repeated, as a lost connection can hide a commit.
func placeOrder(ctx context.Context, pool *nestpgx.Pool, schema, id string) error {
	orders, audit := pgx.Identifier{schema, "orders"}.Sanitize(), pgx.Identifier{schema, "audit"}.Sanitize()
	return pool.Transact(ctx, func(ctx context.Context) error {
		if _, err := pool.Exec(ctx, "insert into "+orders+" values ($1) on conflict do nothing", id); err != nil {
			return err
		}
		_, err := pool.Exec(nestpool.Suspend(ctx), "insert into "+audit+" values ($1)", id)
		return err
	})
}

// retry rides out a restart of PgBouncer.
func retry(f func() error) (err error) {
	for range 50 {
		if err = f(); err == nil {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return err
}
