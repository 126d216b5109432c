// Command tenants serves 100 tenants, each with a SQLite file of its own, from
// one pool with a cap of 6.
package main

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"sync"

	"modernc.org/sqlite"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

// byTenant opens the file of the class that the pool needs a connection for.
type byTenant struct{ dir string }

func (byTenant) Driver() driver.Driver { return &sqlite.Driver{} }

func (c byTenant) Connect(ctx context.Context) (driver.Conn, error) {
	return c.Driver().Open(filepath.Join(c.dir, nestpool.ClassOf(ctx)+".db"))
}

func visit(db *nestsql.DB, tenant string) error {
	ctx := nestpool.WithClass(context.Background(), tenant)
	var file string
	if err := db.QueryRowContext(ctx, "select file from pragma_database_list").Scan(&file); err != nil {
		return err
	}
	if filepath.Base(file) != tenant+".db" {
		return fmt.Errorf("%s was given %s", tenant, file)
	}
	return nil
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() (err error) {
	dir, err := os.MkdirTemp("", "nestpool-tenants-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	db, err := nestsql.OpenDB(byTenant{dir}, nestpool.Options{
		Primary:       4,
		ClassDefaults: nestpool.ClassOptions{Max: 2}, // no tenant takes the whole pool
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	errs := make([]error, 500)
	var requests sync.WaitGroup
	for i := range errs {
		requests.Go(func() { errs[i] = visit(db, fmt.Sprint("tenant", i%100)) })
	}
	requests.Wait()
	if err := errors.Join(errs...); err != nil {
		return err
	}
	stats := db.Snapshot().Stats
	fmt.Printf("%d requests reached their own tenant's file, on at most %d connections\n", stats.Acquires, stats.PeakOpen)
	return nil
}
