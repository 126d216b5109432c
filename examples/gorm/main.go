// Command gorm runs GORM on nestsql. Each caller looks up a
// product outside its transaction, with no context, which is the usual way for
// ORM code to deadlock a pool.
//
//	go run ./examples/gorm -postgres DSN
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"sync"

	_ "github.com/jackc/pgx/v5/stdlib"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

type shopProduct struct {
	ID    int
	Cents int
}

func main() {
	dsn := flag.String("postgres", "", "the `DSN` of a database in which to create the table shop_products")
	flag.Parse()
	if *dsn == "" {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(*dsn); err != nil {
		log.Fatal(err)
	}
}

func run(dsn string) (err error) {
	db, err := nestsql.Open("pgx", dsn, nestpool.Options{Primary: 4, Spare: 2})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db.DB}))
	if err != nil {
		return err
	}
	if err := errors.Join(orm.AutoMigrate(&shopProduct{}), orm.Save(&shopProduct{ID: 1, Cents: 450}).Error); err != nil {
		return err
	}

	errs := make([]error, 200)
	var callers sync.WaitGroup
	for i := range errs {
		callers.Go(func() {
			errs[i] = orm.Transaction(func(*gorm.DB) error { return orm.First(&shopProduct{}, 1).Error })
		})
	}
	callers.Wait()
	if err := errors.Join(errs...); err != nil {
		return err
	}
	fmt.Printf("%d nested transactions finished with a cap of %d\n", len(errs), db.Stats().MaxOpenConnections)
	return nil
}
