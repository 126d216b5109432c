// Package broker is the client of nestbroker, a daemon that owns a few PostgreSQL sessions
// and lends their sockets to the processes of one Linux host.
//
// nestpgx uses it when the connection string has pool_broker, and so does nestsql with a
// blank import of broker/pgxsql. Use it directly only for another driver: make
// [Client.Dial] its dialer, in a pool with Options.RouteByLevel.
package broker

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// A Client gets sessions from one broker. It is safe for concurrent use.
type Client struct {
	socket string
	level  int
	paces  [protocol.MaxLevels]pace

	mu       sync.Mutex
	spare    []*link
	isClosed bool
}

// NewClient returns a client of the broker at a socket's path, and does not contact it.
// level is the broker's level for first requests: 0, unless callers already hold
// sessions of the same broker through another pool or a parent process.
func NewClient(socket string, level int) (*Client, error) {
	if err := protocol.CheckPath(socket); err != nil {
		return nil, fmt.Errorf("broker: %w", err)
	}
	if level < 0 || level >= protocol.MaxLevels {
		return nil, fmt.Errorf("broker: the level is %d, but must be between 0 and %d", level, protocol.MaxLevels-1)
	}
	return &Client{socket: socket, level: level}, nil
}

// Dial returns a [*Wire] for the level that [nestpool.RouteOf] finds in ctx. It fails if addr
// is not the broker's server. The wait for a session comes later, as the driver logs in.
func (c *Client) Dial(ctx context.Context, network, addr string) (net.Conn, error) {
	l, err := c.takeLink(ctx)
	if err != nil {
		return nil, fmt.Errorf("cannot use the broker at %s: %w", c.socket, err)
	}
	if !isSameServer(addr, l.Server) {
		c.putLink(l)
		return nil, fmt.Errorf("the broker at %s serves %s, but the connection string names %s", c.socket, l.Server, addr)
	}
	route := nestpool.RouteOf(ctx)
	w := &Wire{
		client: c, pace: &c.paces[route], server: address{network, addr}, link: l,
		login: &login{level: c.level + route, session: adapter.BrokerSessionIn(ctx), changed: make(chan struct{}, 1)},
	}
	l.wire.Store(w)
	return w, nil
}

// Close drops the connections to the broker that no Wire uses, and the others as their Wires
// are closed. Dial still works, as those Wires need it to cancel a query.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.spare {
		l.conn.Close()
	}
	c.spare, c.isClosed = nil, true
	return nil
}

func (c *Client) takeLink(ctx context.Context) (*link, error) {
	for {
		c.mu.Lock()
		if len(c.spare) == 0 {
			c.mu.Unlock()
			return c.openLink(ctx)
		}
		l := c.spare[len(c.spare)-1]
		c.spare = slices.Delete(c.spare, len(c.spare)-1, len(c.spare))
		c.mu.Unlock()
		if !l.conn.IsHungUp() { // another broker may have taken its place
			return l, nil
		}
		l.conn.Close()
	}
}

func (c *Client) putLink(l *link) {
	l.wire.Store(nil)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isClosed {
		l.conn.Close()
	} else {
		c.spare = append(c.spare, l)
	}
}

// isSameServer looks up no name, but knows localhost.
func isSameServer(a, b string) bool {
	hostA, portA, errA := net.SplitHostPort(a)
	hostB, portB, errB := net.SplitHostPort(b)
	if errA != nil || errB != nil {
		return a == b
	}
	isAlias := func(name, ip string) bool { return name == "localhost" && (ip == "127.0.0.1" || ip == "::1") }
	return portA == portB && (strings.EqualFold(hostA, hostB) || isAlias(hostA, hostB) || isAlias(hostB, hostA))
}

type address struct{ network, addr string }

func (a address) Network() string { return a.network }
func (a address) String() string  { return a.addr }
