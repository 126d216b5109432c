// Command fleet starts 8 service processes, each with 100 nesting workers,
// against one PgBouncer: first on a plain pool of 10, where they deadlock, and
// then on the same 10 split 8 + 2. It works in a schema that it then drops.
//
// Put your server's address in pgbouncer.ini and your account in userlist.txt, then:
//
//	pgbouncer pgbouncer.ini &
//	go run ./examples/fleet -pgbouncer postgres://user:password@127.0.0.1:6432
package main

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	processes = 8
	workers   = 100

	patience = 3 * time.Second // with no order placed, before the fleet is cut off
)

func main() {
	address := flag.String("pgbouncer", "", "the `URL` of PgBouncer, without a database")
	orders := flag.Int("orders", 5, "orders for each worker")
	schema := flag.String("serve", "", "be one service process, on this `schema` of the database in $FLEET_DSN")
	flag.Parse()
	var err error
	switch {
	case *schema != "":
		err = serve(os.Getenv("FLEET_DSN"), *schema, *orders)
	case *address != "" && *orders > 0:
		err = compare(context.Background(), *address, *orders)
	default:
		flag.Usage()
		os.Exit(2)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func compare(ctx context.Context, address string, orders int) (err error) {
	base, err := url.Parse(address)
	if err != nil || base.Host == "" {
		return errors.New("-pgbouncer must be a URL such as postgres://user:password@127.0.0.1:6432")
	}
	dsn := func(alias, parameters string) string {
		u := *base
		u.Path, u.RawQuery = alias, strings.TrimPrefix(base.RawQuery+"&"+parameters, "&")
		return u.String()
	}
	admin, err := pgx.Connect(ctx, dsn("admin", "default_query_exec_mode=exec"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, admin.Close(ctx)) }()
	schema := "fleet_" + strings.ToLower(rand.Text())
	if _, err := admin.Exec(ctx, "create schema "+schema+" create table orders (id text primary key) create table audit (id text)"); err != nil {
		return err
	}
	defer func() {
		_, dropErr := admin.Exec(ctx, "drop schema "+schema+" cascade")
		err = errors.Join(err, dropErr)
	}()

	total, placed := int64(processes*workers*orders), int64(0)
	fmt.Printf("%d processes with %d workers each, every order needing 2 connections\n", processes, workers)
	for _, run := range []struct{ name, alias, parameters string }{
		{"one pool of 10", "plain", "default_query_exec_mode=cache_describe"},
		{"8 + 2", "app", "pool_reserved_dbnames=app_r1"},
	} {
		name, start := schema+run.alias, time.Now()
		var peak int
		placed, peak, err = runFleet(ctx, dsn(run.alias, run.parameters+"&pool_max_conns=10&pool_reserved=2&application_name="+name),
			schema, orders, func() (n int, err error) {
				err = admin.QueryRow(ctx, "select count(*) from pg_stat_activity where application_name = $1", name).Scan(&n)
				return n, err
			})
		if err != nil {
			return err
		}
		fmt.Printf("%-14s  placed %5d  stuck %5d  peak server connections %2d  time %v\n",
			run.name, placed, total-placed, peak, time.Since(start).Round(time.Millisecond))
	}
	if placed != total {
		return errors.New("the fleet did not finish on 8 + 2")
	}
	return nil
}

// runFleet counts the orders that its processes print, until they finish or stop printing.
func runFleet(ctx context.Context, dsn, schema string, orders int, count func() (int, error)) (placed int64, peak int, err error) {
	self, err := os.Executable()
	if err != nil {
		return 0, 0, err
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cutOff := context.WithCancel(ctx)
	defer cutOff()
	watchdog := time.AfterFunc(patience, cutOff)
	defer watchdog.Stop()

	var lines, exited atomic.Int64
	for range processes {
		cmd := exec.CommandContext(ctx, self, "-serve", schema, "-orders", fmt.Sprint(orders))
		cmd.Env, cmd.Stderr = append(os.Environ(), "FLEET_DSN="+dsn), os.Stderr
		stdout, err := cmd.StdoutPipe()
		if err == nil {
			err = cmd.Start()
		}
		if err != nil {
			return 0, 0, err
		}
		running.Go(func() {
			for output := bufio.NewScanner(stdout); output.Scan(); watchdog.Reset(patience) {
				lines.Add(1)
			}
			_ = cmd.Wait() // what it did not print counts as stuck
			exited.Add(1)
		})
	}
	for exited.Load() < processes && ctx.Err() == nil {
		n, err := count()
		if err != nil {
			return 0, 0, err
		}
		peak = max(peak, n)
		time.Sleep(10 * time.Millisecond)
	}
	return lines.Load(), peak, nil
}
