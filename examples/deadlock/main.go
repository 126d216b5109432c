// Command deadlock runs a shop's workloads on a stock pool, where they hang, and
// then on nestpool with the same cap. Each request holds a connection and needs
// a second: first on its own goroutine, and then in an errgroup. Last, one request
// waits for a row that its own transaction has locked, and nestpool names both lines.
//
//	go run ./examples/deadlock                 # embedded SQLite
//	go run ./examples/deadlock -postgres DSN   # pgxpool, in a schema that it then drops
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nestpool/nestpool"
)

const (
	requests = 1000
	poolCap  = 10
)

// ourOptions add up to poolCap, with the default reserve of two.
var ourOptions = nestpool.Options{Primary: poolCap - 4, Spare: 2}

func main() {
	dsn := flag.String("postgres", "", "run on this PostgreSQL `DSN` instead of SQLite")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(os.Stdout, *dsn); err != nil {
		fmt.Fprintln(os.Stderr, "deadlock:", err)
		os.Exit(1)
	}
}

// A scene is a way to make the call that needs the second connection.
type scene struct {
	title string
	inner func(call func() error) error
}

var scenes = []scene{
	{"each needing 2 connections", func(call func() error) error { return call() }},
	{"each holding one while an errgroup needs another", func(call func() error) error {
		var group errgroup.Group
		group.Go(call)
		return group.Wait()
	}},
}

func run(out io.Writer, dsn string) error {
	for _, s := range scenes {
		if err := s.play(out, dsn); err != nil {
			return err
		}
	}
	return playLockCycle(out, dsn)
}

func (s scene) play(out io.Writer, dsn string) error {
	stockName, ourName, try := "database/sql", "nestsql", s.trySQLite
	if dsn != "" {
		stockName, ourName = "pgxpool", "nestpgx"
		try = func(nested bool) (outcome, error) { return s.tryPostgres(dsn, nested) }
	}
	stock, err := try(false)
	if err != nil {
		return fmt.Errorf("%s: %w", stockName, err)
	}
	ours, err := try(true)
	if err != nil {
		return fmt.Errorf("%s: %w", ourName, err)
	}

	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	row := func(name string, a, b any) { _, _ = fmt.Fprintf(table, "%s\t%v\t%v\n", name, a, b) }
	_, _ = fmt.Fprintf(table, "%d requests at once, %s, with a cap of %d\n\n", requests, s.title, poolCap)
	row("", stockName, ourName)
	row("finished", stock.finished, ours.finished)
	row("stuck", stock.stuck, ours.stuck)
	row("peak connections", stock.peak, ours.peak)
	if dsn != "" {
		row("orders stored", stock.orders, ours.orders)
		row("audit rows", stock.audits, ours.audits)
	}
	row("time", stock.time(), ours.time())
	_, _ = fmt.Fprintln(table)
	if err := table.Flush(); err != nil {
		return err
	}
	if ours.finished != requests {
		return errors.New(ourName + " did not finish")
	}
	return nil
}

func (o outcome) time() string {
	text := o.elapsed.Round(time.Millisecond).String()
	if o.stuck > 0 {
		text += ", cut off"
	}
	return text
}
