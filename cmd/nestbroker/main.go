//go:build linux

package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/nestpool/nestpool/internal/broker/daemon"
	"github.com/nestpool/nestpool/internal/broker/protocol"
)

func main() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(1) // it only passes messages, and a second thread would spin after each
	}
	signal.Ignore(syscall.SIGPIPE) // the reader of its log may go
	os.Exit(run(os.Args[1:], os.Stdout, os.Stderr))
}

// run returns the exit status.
func run(args []string, stdout, stderr io.Writer) int {
	c, err := parse(args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		printUsage(stdout)
		return 0
	case err != nil:
		_, _ = fmt.Fprintf(stderr, "nestbroker: %v\nRun nestbroker -h for the flags.\n", err)
		return 2
	case c.version:
		_, err = fmt.Fprintf(stdout, "nestbroker %s, protocol %d\n", version(), protocol.Version)
	case c.status:
		err = printStatus(stdout, c.Socket, c.json)
	default:
		c.Log = slog.New(slog.NewTextHandler(stderr, nil))
		err = serve(c.Config)
	}
	if err != nil {
		_, _ = fmt.Fprintf(stderr, "nestbroker: %v\n", err)
		return 1
	}
	return 0
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// serve drains at the first signal, and stops waiting for holders at the second.
func serve(c daemon.Config) error {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT)
	d, err := daemon.Start(c)
	if err != nil {
		return err
	}
	<-signals
	ctx, hurry := context.WithCancel(context.Background())
	defer hurry()
	go func() {
		<-signals
		signal.Stop(signals)
		hurry()
	}()
	return d.Stop(ctx)
}
