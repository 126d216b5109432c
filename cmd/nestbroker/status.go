//go:build linux

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/nestpool/nestpool/internal/broker/daemon"
)

func printStatus(w io.Writer, socket string, asJSON bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	s, err := daemon.Inquire(ctx, socket)
	if err != nil {
		return fmt.Errorf("no status from the broker at %s: %w", socket, err)
	}
	if asJSON {
		encoder := json.NewEncoder(w)
		encoder.SetIndent("", "  ")
		return encoder.Encode(s)
	}

	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(cells ...any) {
		var texts []string
		for _, cell := range cells { // a client chooses its names, and they must not steer the terminal
			quoted := strconv.QuoteToGraphic(fmt.Sprint(cell))
			texts = append(texts, quoted[1:len(quoted)-1])
		}
		_, _ = fmt.Fprintln(table, strings.Join(texts, "\t"))
	}
	if row("server " + s.Server); s.Draining {
		row("draining")
	}
	row()
	row("LEVEL", "SIZE", "OPEN", "LENT", "WAITING", "LOGINS", "LOANS", "RECALLS")
	for _, v := range s.Levels {
		row(v.Level, v.Size, v.Open, len(v.Holders), len(v.Waiters), v.Logins, v.Loans, v.Recalls)
	}
	row()
	row("LEVEL", "STATE", "FOR", "PID", "PROCESS", "USER", "DATABASE", "APPLICATION", "BACKEND")
	for _, v := range s.Levels {
		for _, p := range slices.Concat(v.Holders, v.Waiters) {
			var backend any = ""
			if p.BackendPID != 0 {
				backend = p.BackendPID
			}
			row(v.Level, p.State, fmt.Sprintf("%.1fs", p.Seconds), p.PID, p.Process, p.User, p.Database, p.Application, backend)
		}
	}
	return table.Flush()
}
