//go:build linux

package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter/secret"
	"github.com/nestpool/nestpool/internal/broker/daemon"
	"github.com/nestpool/nestpool/internal/broker/protocol"
)

type command struct {
	daemon.Config
	sessions              string
	status, json, version bool
}

func (c *command) flags() *flag.FlagSet {
	f := flag.NewFlagSet("nestbroker", flag.ContinueOnError)
	f.SetOutput(io.Discard)
	f.StringVar(&c.Socket, "socket", "", "the `path` at which clients reach the broker")
	f.StringVar(&c.Server, "server", "", "PostgreSQL's host and port, as a connection `string`")
	f.StringVar(&c.sessions, "sessions", "8,1,1", "the `sizes` of the levels, from first requests to the most deeply nested; their sum is the cap")
	f.DurationVar(&c.Slice, "slice", 10*time.Millisecond, "how long a client that is never idle keeps a session while others wait")
	f.DurationVar(&c.Grace, "grace", 500*time.Millisecond, "how long a client has to answer a recall, before the session is destroyed")
	f.DurationVar(&c.Idle, "idle", time.Minute, "how long a session that no client has is kept open; 0 is for ever")
	f.DurationVar(&c.Think, "think", 0, "how long a client may sit on a session it has acquired while others wait (default no limit)")
	f.BoolVar(&c.json, "json", false, "print the status as JSON")
	f.BoolVar(&c.version, "version", false, "print the version")
	return f
}

func printUsage(w io.Writer) {
	_, _ = fmt.Fprint(w, `nestbroker shares a few PostgreSQL sessions among the processes of one host.

Usage:
  nestbroker -socket PATH -server "host=127.0.0.1 port=5432" [-sessions 8,1,1]
  nestbroker status -socket PATH [-json]

Clients add pool_broker=PATH to their connection string. SIGTERM drains, and a
second one ends the loans that are left.

Flags:
`)
	f := new(command).flags()
	f.SetOutput(w)
	f.PrintDefaults()
}

// parse quotes no stray argument, as that is mostly a piece of an unquoted connection string.
func parse(args []string) (*command, error) {
	c := new(command)
	f := c.flags()
	err := f.Parse(args)
	if c.status = f.Arg(0) == "status"; c.status && err == nil {
		err = f.Parse(f.Args()[1:])
	}
	for _, arg := range args {
		err = secret.In(arg).Hide(err)
	}
	switch {
	case err != nil || c.version:
		return c, err
	case f.NArg() > 0:
		return nil, errors.New(`the only command is "status"; a connection string needs quotes`)
	case c.Socket == "":
		return nil, errors.New("-socket is required")
	case strings.Contains(c.Socket, "://") || strings.Contains(c.Socket, "password="):
		return nil, errors.New("-socket must be a path, not a connection string")
	case c.status:
		return c, nil
	case c.json:
		return nil, errors.New("-json is for the status command")
	case c.Server == "":
		return nil, errors.New("-server is required")
	case min(c.Slice, c.Idle, c.Think) < 0 || c.Grace <= 0:
		return nil, errors.New("-slice, -idle and -think must not be negative, and -grace must be positive")
	case c.Idle == 0:
		c.Idle = nestpool.Never
	}
	c.Sessions, err = parseSizes(c.sessions)
	return c, err
}

func parseSizes(list string) (sizes []int, err error) {
	const most = 1 << 18 // PostgreSQL's own limit
	for item := range strings.SplitSeq(list, ",") {
		size, err := strconv.Atoi(strings.TrimSpace(item))
		sizes = append(sizes, size)
		if err != nil || size < 1 || size > most || len(sizes) > protocol.MaxLevels {
			return nil, fmt.Errorf("-sessions must be a list of up to %d sizes from 1 to %d, such as 8,1,1", protocol.MaxLevels, most)
		}
	}
	return sizes, nil
}
