package nestsql_test

import (
	"log"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

func ExampleOpen() {
	db, err := nestsql.Open("pgx", "postgres://127.0.0.1/shop", nestpool.Options{Primary: 8, Spare: 2})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = db.Close() }()

	tx, err := db.Begin()
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = tx.Rollback() }()

	// A second connection, which is there however many transactions are open.
	if _, err := db.Exec("insert into audit values ('order tried')"); err != nil {
		log.Print(err)
	}
}
