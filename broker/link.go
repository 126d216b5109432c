package broker

import (
	"context"
	"sync/atomic"

	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// A link is a connection to the broker. It carries one Wire's request and loan at a time.
type link struct {
	conn *protocol.Conn
	protocol.Greeting
	wire atomic.Pointer[Wire]
}

func (c *Client) openLink(ctx context.Context) (*link, error) {
	conn, greeting, err := protocol.Dial(ctx, c.socket)
	if err != nil {
		return nil, err
	}
	l := &link{conn: conn, Greeting: greeting}
	go l.listen()
	return l, nil
}

// listen answers the broker even while nobody uses the Wire.
func (l *link) listen() {
	defer l.conn.Close()
	for {
		m, fd, err := l.conn.Receive()
		w := l.wire.Load()
		if w == nil || !w.hear(l, m, fd, err) {
			protocol.CloseFile(fd)
		}
		if err != nil {
			return
		}
	}
}

// tell closes the link if it fails, which says the same to the broker.
func (l *link) tell(kind protocol.Kind) {
	if l.conn.Send(protocol.Message{Kind: kind}, protocol.NoFile) != nil {
		l.conn.Close()
	}
}
