package nestpgx_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool/nestpgx"
)

// The audit row is written on a second connection while the transaction holds
// the first, so it stays even if the order is rolled back.
func Example() {
	ctx := context.Background()
	pool, err := nestpgx.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()

	err = pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		if _, err := pool.Exec(ctx, "insert into audit (event) values ('order attempted')"); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, "insert into orders (item) values ($1)", "teapot")
		return err
	})
	if err != nil {
		log.Print(err)
	}
}

func ExampleNewWithConfig() {
	config, err := nestpgx.ParseConfig("postgres://shop@localhost/shop?pool_max_conns=10")
	if err != nil {
		log.Fatal(err)
	}
	config.Options.Reserved = []int{2, 1}
	config.Options.Spare = 2

	pool, err := nestpgx.NewWithConfig(context.Background(), config)
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()

	for level, partition := range pool.Snapshot().Stats.Partitions {
		fmt.Printf("partition %d: %d\n", level, partition.Size)
	}
	// Output:
	// partition 0: 5
	// partition 1: 2
	// partition 2: 1
}
