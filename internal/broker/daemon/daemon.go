//go:build linux

// Package daemon is the broker: it lends the sessions of a pool for each level to clients
// on a Unix socket, and takes them back when others wait.
//
//	a client's messages  ->  a request  ->  a loan  ->  recalled or given back
//	client.go                loan.go                    recall.go
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/nestpool/nestpool/internal/broker/sessions"
	"github.com/nestpool/nestpool/internal/callback"
)

// A Config has the command's flags.
type Config struct {
	Socket   string
	Server   string
	Sessions []int // for each level
	Slice    time.Duration
	Grace    time.Duration
	Idle     time.Duration
	Think    time.Duration // 0 is off
	Log      *slog.Logger
}

// A Daemon has one mutex, which guards its clients, levels and loans. Nothing waits under it.
type Daemon struct {
	config   Config
	server   *sessions.Server
	listener *listener
	running  sync.WaitGroup
	warnings callback.Runner // for those who hold mu, since the log may be a full pipe

	mu         sync.Mutex
	levels     []*level
	clients    map[*client]struct{}
	byKey      map[sessions.Key]*loan
	isDraining bool
	drained    chan struct{} // closed, and set to nil, once no loan is left
}

// Start listens, and serves until Stop.
func Start(c Config) (*Daemon, error) {
	server, err := sessions.NewServer(c.Server, c.Log)
	if err != nil {
		return nil, fmt.Errorf("-server: %w", err)
	}
	d := &Daemon{config: c, server: server, clients: map[*client]struct{}{}, byKey: map[sessions.Key]*loan{}}
	d.warnings.Logger = c.Log
	for number, size := range c.Sessions {
		pool, err := server.NewPool(number, size, c.Idle)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("-sessions: %w", err), d.closePools())
		}
		d.levels = append(d.levels, &level{number: number, size: size, pool: pool})
	}
	if d.listener, err = listen(c.Socket); err != nil {
		return nil, errors.Join(fmt.Errorf("-socket: %w", err), d.closePools())
	}
	d.running.Go(d.accept)
	c.Log.Info("listening", "socket", c.Socket, "server", server.Address(), "sessions", c.Sessions)
	return d, nil
}

func (d *Daemon) accept() {
	for isFailing := false; ; {
		socket, err := d.listener.AcceptUnix()
		switch {
		case err == nil:
			isFailing = false
			d.running.Go(func() { d.serve(socket) })
		case errors.Is(err, net.ErrClosed):
			return
		default: // mostly for want of descriptors, which clients that leave will free
			if !isFailing {
				d.config.Log.Warn("cannot accept clients", "cause", err)
			}
			isFailing = true
			time.Sleep(50 * time.Millisecond)
		}
	}
}

// Stop drains: it refuses new work, lets loans finish with whatever they nest, and then
// closes every session. If ctx ends first, it destroys the loans that are left.
func (d *Daemon) Stop(ctx context.Context) error {
	drained := make(chan struct{})
	d.mu.Lock()
	d.isDraining, d.drained = true, drained
	loans := len(d.byKey)
	d.warnings.Run(false, func() { d.config.Log.Info("draining", "loans", loans) })
	d.drainLocked()
	for _, v := range d.levels {
		d.lookLocked(v)
	}
	d.mu.Unlock()
	select {
	case <-drained:
	case <-ctx.Done():
	}

	_ = d.listener.Close()
	d.mu.Lock()
	for c := range d.clients {
		d.dropLocked(c, false)
	}
	d.clients = nil
	d.mu.Unlock()
	d.running.Wait()
	err := d.closePools()
	d.listener.unlock() // last, so that the next broker's sessions do not come on top of these
	d.warnings.Wait(ctx.Done())
	d.config.Log.Info("stopped")
	return err
}

// drainLocked refuses the waiters that no holder can be waiting for, and notes the end.
func (d *Daemon) drainLocked() {
	for _, v := range d.levels {
		if d.admitsLocked(v) {
			break
		}
		for r := range v.requests.All() {
			r.withdraw()
		}
	}
	if len(d.byKey) == 0 && d.drained != nil {
		close(d.drained)
		d.drained = nil
	}
}

// admitsLocked is false during a drain, unless a holder at a lower level may be asking.
func (d *Daemon) admitsLocked(v *level) bool {
	for _, lower := range d.levels[:v.number] {
		if lower.loans.Len() > 0 {
			return true
		}
	}
	return !d.isDraining
}

func (d *Daemon) closePools() (err error) {
	var closing sync.WaitGroup
	errs := make([]error, len(d.levels))
	for i, v := range d.levels {
		closing.Go(func() { errs[i] = v.pool.Close(context.Background()) })
	}
	closing.Wait()
	return errors.Join(errs...)
}
