//go:build linux

package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/nestpool/nestpool/internal/broker/protocol"
	"github.com/nestpool/nestpool/internal/broker/sessions"
)

// A Status is a broker at one moment. Its JSON is kept, as the status command prints it.
type Status struct {
	Server   string        `json:"server"`
	Draining bool          `json:"draining"`
	Levels   []LevelStatus `json:"levels"`
}

// A LevelStatus counts since the broker's start.
type LevelStatus struct {
	Level   int       `json:"level"`
	Size    int       `json:"size"`
	Open    int       `json:"open"`
	Logins  int64     `json:"logins"`
	Loans   int64     `json:"loans"`
	Recalls int64     `json:"recalls"`
	Holders []Process `json:"holders"`
	Waiters []Process `json:"waiters"`
}

// A Process holds a session or waits for one.
type Process struct {
	PID     int    `json:"pid"`
	Process string `json:"process"`
	sessions.Label
	State      string  `json:"state"`
	Seconds    float64 `json:"seconds"` // since its loan or its wait began
	BackendPID uint32  `json:"backend_pid,omitempty"`
}

var phaseNames = [...]string{protocol.Fresh: "granted", protocol.Busy: "busy", protocol.Idle: "idle", protocol.Taken: "recalled"}

func (d *Daemon) status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := Status{Server: d.server.Address(), Draining: d.isDraining}
	process := func(c *client, class *sessions.Class, since time.Time, state string) Process {
		return Process{PID: c.conn.Peer.PID, Label: class.Label(), State: state, Seconds: float64(time.Since(since).Milliseconds()) / 1000}
	}
	for _, v := range d.levels {
		stats := v.pool.Stats()
		level := LevelStatus{
			Level: v.number, Size: v.size, Open: stats.Open, Logins: stats.Dials, Loans: v.lent, Recalls: v.recalled,
			Holders: []Process{}, Waiters: []Process{},
		}
		for l := range v.loans.All() {
			holder := process(l.client, l.class, l.since, phaseNames[l.client.word.Load().Phase()])
			holder.BackendPID = l.session.PID()
			level.Holders = append(level.Holders, holder)
		}
		for r := range v.requests.All() {
			level.Waiters = append(level.Waiters, process(r.client, r.class, r.since, "waiting"))
		}
		s.Levels = append(s.Levels, level)
	}
	return s
}

// report answers in a file, which unlike a packet has room for any number of clients.
func (d *Daemon) report(c *client) error {
	s := d.status()
	for _, level := range s.Levels {
		for _, processes := range [][]Process{level.Holders, level.Waiters} {
			for i := range processes {
				name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", processes[i].PID)) // its arguments may have a password
				processes[i].Process = strings.TrimSpace(string(name))
			}
		}
	}
	text, err := json.Marshal(s)
	if err != nil {
		return err
	}
	fd, err := protocol.NewFile(text)
	if err != nil {
		return err
	}
	defer protocol.CloseFile(fd)
	c.tell(protocol.Message{Kind: protocol.Status}, fd)
	return nil
}

// Inquire asks the broker at a socket for its Status.
func Inquire(ctx context.Context, socket string) (s Status, err error) {
	conn, _, err := protocol.Dial(ctx, socket)
	if err != nil {
		return s, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, conn.Close)()
	if err := conn.Send(protocol.Message{Kind: protocol.Inquire}, protocol.NoFile); err != nil {
		return s, err
	}
	m, fd, err := conn.Receive()
	if err != nil {
		return s, err
	} else if fd == protocol.NoFile {
		return s, fmt.Errorf("it refuses: %s", m.Text)
	}
	file := os.NewFile(uintptr(fd), "status")
	defer func() { _ = file.Close() }()
	return s, json.NewDecoder(file).Decode(&s)
}
