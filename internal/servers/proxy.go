//go:build unix

package servers

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy forwards TCP on loopback, and can lose packets as a failed network does.
type Proxy struct {
	listener net.Listener
	epoch    atomic.Int64 // odd while silent
}

// NewProxy forwards to addr until the test ends.
func NewProxy(t testing.TB, addr string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	p := &Proxy{listener: listener}
	var running sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { p.serve(client, addr) })
		}
	})
	return p
}

// Addr returns where the proxy listens.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Silence makes every connection that is open now, or opens before Heal, drop
// all that is sent over it from then on.
func (p *Proxy) Silence() { p.epoch.Add(1) }

// Heal lets new connections work again.
func (p *Proxy) Heal() { p.epoch.Add(1) }

func (p *Proxy) serve(client net.Conn, addr string) {
	defer func() { _ = client.Close() }()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	born := p.epoch.Load()
	pump := func(to, from net.Conn) {
		defer func() { _ = to.Close() }()
		buf := make([]byte, 16<<10)
		for {
			n, err := from.Read(buf)
			if err == nil && born%2 == 0 && p.epoch.Load() == born {
				_, err = to.Write(buf[:n])
			}
			if err != nil {
				return
			}
		}
	}
	var back sync.WaitGroup
	back.Go(func() { pump(client, server) })
	pump(server, client)
	back.Wait()
}
