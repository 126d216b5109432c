// Command transact shows a unit of work on embedded SQLite. Helpers that use the
// DB join the caller's transaction, and a suspended call stands outside it.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	_ "modernc.org/sqlite"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

var errSoldOut = errors.New("sold out")

func placeOrder(ctx context.Context, db *nestsql.DB, item string) error {
	return db.Transact(ctx, func(ctx context.Context) error {
		// This commits on its own. It comes first, since SQLite has one writer at a time.
		if _, err := db.ExecContext(nestpool.Suspend(ctx), "insert into audit values (?)", item); err != nil {
			return err
		}
		if _, err := db.ExecContext(ctx, "insert into orders values (?)", item); err != nil {
			return err
		}
		if item == "cup" {
			return errSoldOut
		}
		return nil
	})
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	dir, err := os.MkdirTemp("", "nestpool-transact-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	db, err := nestsql.Open("sqlite", filepath.Join(dir, "shop.db"), nestpool.Options{Spare: 2})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	if _, err := db.Exec("create table orders (item); create table audit (item)"); err != nil {
		return err
	}

	for _, item := range []string{"tea", "cup"} {
		fmt.Printf("%s: %v\n", item, placeOrder(ctx, db, item))
	}
	var orders, audit string
	err = db.QueryRow("select (select group_concat(item) from orders), (select group_concat(item) from audit)").Scan(&orders, &audit)
	fmt.Printf("orders: %s\naudit: %s\n", orders, audit)
	return err
}
