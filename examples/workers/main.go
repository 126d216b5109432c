// Command workers starts 24 worker processes, each with a pool of its own: first straight on
// PostgreSQL, whose max_connections they overrun, and then through nestbroker. It needs Linux,
// and a throwaway server with max_connections=10:
//
//	go run ./cmd/nestbroker -socket /tmp/workers.sock -server "host=127.0.0.1 port=5432" -sessions 4,1 &
//	go run ./examples/workers -broker /tmp/workers.sock -postgres postgres://user:password@127.0.0.1:5432/postgres
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/url"
	"os"
	"os/exec"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool/nestpgx"
)

const (
	processes, jobs = 24, 5
	dsnVariable     = "WORKERS_DSN"
	finished        = "finished"
)

func main() {
	if dsn := os.Getenv(dsnVariable); dsn != "" {
		work(context.Background(), dsn)
		return
	}
	postgres := flag.String("postgres", "", "the server's `URL`")
	socket := flag.String("broker", "", "the `path` of nestbroker's socket")
	flag.Parse()
	if *postgres == "" || *socket == "" {
		flag.Usage()
		os.Exit(2)
	}
	if err := compare(*postgres, *socket); err != nil {
		log.Fatal(err)
	}
}

// work is one worker. Only its connection string differs between the runs.
func work(ctx context.Context, dsn string) {
	pool, err := nestpgx.New(ctx, dsn)
	if err != nil {
		fmt.Printf("%q\n", err)
		return
	}
	defer pool.Close()
	for i := 0; i < jobs && err == nil; i++ {
		err = pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, "select pg_sleep(0.01)"); err != nil {
				return err
			}
			_, err := pool.Exec(ctx, "select 1") // on a second session
			return err
		})
	}
	if err != nil {
		fmt.Printf("%q\n", err)
	} else {
		fmt.Println(finished)
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // it stays up with its pool, as a worker does
}

func compare(postgres, socket string) error {
	u, err := url.Parse(postgres)
	if err != nil || u.Host == "" {
		return errors.New("-postgres must be a URL such as postgres://user:password@127.0.0.1:5432/postgres")
	}
	if _, err := run("direct", postgres); err != nil {
		return err
	}
	parameters := u.Query()
	parameters.Set("pool_broker", socket)
	u.RawQuery = parameters.Encode()
	failures, err := run("nestbroker", u.String())
	if err == nil && failures > 0 {
		err = errors.New("not all workers finished with the broker")
	}
	return err
}

// run prints how the workers fared, and returns once they have exited.
func run(name, dsn string) (failures int, err error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	var outcomes []*bufio.Scanner
	for range processes {
		cmd := exec.Command(self)
		cmd.Env, cmd.Stderr = append(os.Environ(), dsnVariable+"="+dsn), os.Stderr
		stdin, inErr := cmd.StdinPipe()
		stdout, outErr := cmd.StdoutPipe()
		if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
			return 0, err
		}
		defer func() { err = errors.Join(err, stdin.Close(), cmd.Wait()) }()
		outcomes = append(outcomes, bufio.NewScanner(stdout))
	}
	var sample string
	for _, outcome := range outcomes {
		outcome.Scan()
		if outcome.Text() != finished {
			failures, sample = failures+1, "  such as "+outcome.Text()
		}
	}
	fmt.Printf("%-10s  finished %2d  failed %2d%s\n", name, processes-failures, failures, sample)
	return failures, nil
}
