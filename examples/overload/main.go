// Command overload offers three pools twice the work that they can do, from callers with a
// deadline, and shows how much useful work each gets done. The server is simulated. Like pgx,
// it loses the connection of a statement that is cancelled.
//
//	go run ./examples/overload
package main

import (
	"database/sql"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/traffic"
	"github.com/nestpool/nestpool/nestsql"
)

const (
	connections = 8
	load        = 2
	deadline    = 200 * time.Millisecond
)

var (
	server   = traffic.Server{Dial: 40 * time.Millisecond}
	busyHour = traffic.Run{Connections: connections, Statement: 20 * time.Millisecond, Settle: time.Second, Measure: 3 * time.Second}
)

func main() {
	if err := run(os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "overload:", err)
		os.Exit(1)
	}
}

func run(out io.Writer) error {
	stock := sql.OpenDB(server)
	defer func() { _ = stock.Close() }()
	stock.SetMaxOpenConns(connections)
	stock.SetMaxIdleConns(connections)

	options := nestpool.Options{Primary: connections, Logger: slog.New(slog.DiscardHandler)}
	ours, err := nestsql.OpenDB(server, options)
	if err != nil {
		return err
	}
	defer func() { _ = ours.Close() }()

	options.FirstComeFirstServed = true
	inOrder, err := nestsql.OpenDB(server, options)
	if err != nil {
		return err
	}
	defer func() { _ = inOrder.Close() }()

	_, _ = fmt.Fprintf(out, "%d connections, statements of %v on average, a deadline of %v, and %d times the load that fits\n\n",
		connections, busyHour.Statement, deadline, load)
	names := []string{"first come, first served (as pgxpool)", "database/sql, which picks at random", "nestpool"}
	for i, result := range offer(inOrder.DB, stock, ours.DB) {
		bar := strings.Repeat("#", int(25*result.Goodput))
		_, _ = fmt.Fprintf(out, "%-38s %3.0f%% useful work, %4d served  %s\n", names[i], 100*result.Goodput, result.Succeeded, bar)
	}
	return nil
}

// offer sends the same requests to each pool, side by side.
func offer(pools ...*sql.DB) []traffic.Result {
	results := make([]traffic.Result, len(pools))
	var running sync.WaitGroup
	for i, db := range pools {
		flow := traffic.Flow{Load: load, Context: traffic.Deadline(deadline), Do: traffic.Each(traffic.Exec(db))}
		running.Go(func() { results[i] = busyHour.Offer(flow)[0] })
	}
	running.Wait()
	return results
}
