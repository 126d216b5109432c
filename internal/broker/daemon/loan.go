//go:build linux

package daemon

import (
	"context"
	"fmt"
	"time"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/broker/protocol"
	"github.com/nestpool/nestpool/internal/broker/sessions"
	"github.com/nestpool/nestpool/internal/container/list"
)

// A level's sessions serve no other, so whoever holds one at the highest level can always finish.
type level struct {
	number, size int
	pool         sessions.Pool
	requests     list.List[*request] // the oldest first
	loans        list.List[*loan]

	timer    *time.Timer // for the next look
	warnedAt time.Time
	lent     int64
	recalled int64
}

type request struct {
	client   *client
	level    *level
	class    *sessions.Class
	since    time.Time
	withdraw context.CancelFunc
	inLevel  list.Link[*request]
}

type loan struct {
	client  *client
	level   *level
	class   *sessions.Class
	since   time.Time
	conn    nestpool.Conn[*sessions.Session]
	session *sessions.Session
	key     sessions.Key
	inLevel list.Link[*loan]

	cancels  int  // in flight
	isSpoilt bool // it must not be used again
	watch
}

func (l *loan) isOpen() bool { return l.inLevel.IsListed() }

func (d *Daemon) ask(c *client, number uint64, class *sessions.Class) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case c.request != nil || c.loan != nil:
		return fmt.Errorf("%w: a second request", protocol.ErrMalformed)
	case number >= uint64(len(d.levels)):
		c.refuse(protocol.TooDeep, "the request is at level %d, but the broker's last is %d; add levels to its -sessions", number, len(d.levels)-1)
	case !d.admitsLocked(d.levels[number]):
		c.refuse(protocol.Other, stopping)
	default:
		ctx, withdraw := context.WithCancel(context.Background())
		r := &request{client: c, level: d.levels[number], class: class, since: time.Now(), withdraw: withdraw}
		c.request = r
		r.level.requests.PushBack(&r.inLevel, r)
		d.lookLocked(r.level)
		d.running.Go(func() { d.fill(ctx, r) })
	}
	return nil
}

// fill waits for a session, and answers the request.
func (d *Daemon) fill(ctx context.Context, r *request) {
	defer r.withdraw()
	conn, err := r.level.pool.Get(ctx, r.class)
	d.mu.Lock()
	defer d.mu.Unlock()
	r.inLevel.Remove()
	r.client.request = nil
	switch {
	case ctx.Err() != nil:
		conn.Release()
		r.client.refuse(protocol.Other, stopping) // or it has left
	case err != nil:
		r.client.tell(protocol.Message{Kind: protocol.Failure, Data: sessions.ErrorResponse(err)}, protocol.NoFile)
	default:
		d.lendLocked(r, conn)
		return
	}
	d.lookLocked(r.level)
}

func (d *Daemon) lendLocked(r *request, conn nestpool.Conn[*sessions.Session]) {
	l := &loan{client: r.client, level: r.level, class: r.class, since: time.Now(), conn: conn, session: conn.Value()}
	fd, greeting, key := l.session.Lend()
	l.key, l.client.loan, d.byKey[key] = key, l, l
	l.level.loans.PushBack(&l.inLevel, l)
	l.level.lent++
	l.client.word.Grant(l.since)
	d.lookLocked(l.level) // first, so that the client knows from the start if others wait
	l.client.tell(protocol.Message{Kind: protocol.Loan, Data: greeting}, fd)
}

func (d *Daemon) takeBack(c *client, isAtRest bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	l := c.loan
	if l == nil {
		return fmt.Errorf("%w: there is no loan to give back", protocol.ErrMalformed)
	}
	c.loan = nil
	if l.isOpen() {
		d.endLocked(l, isAtRest)
		d.lookLocked(l.level)
	}
	return nil
}

// endLocked has the session reset if it may be used again, and else destroyed.
func (d *Daemon) endLocked(l *loan, isReusable bool) {
	l.inLevel.Remove()
	delete(d.byKey, l.key)
	l.isSpoilt = l.isSpoilt || !isReusable
	l.releaseLocked()
	if d.isDraining {
		d.drainLocked()
	}
}

// releaseLocked waits for the last cancel, which would otherwise hit the next borrower.
func (l *loan) releaseLocked() {
	switch {
	case l.isOpen() || l.cancels > 0:
	case l.isSpoilt:
		l.conn.Discard()
	default:
		l.conn.Release()
	}
}

func (d *Daemon) logLoan(message string, l *loan) {
	label := l.class.Label()
	d.warnings.Warn(false, message, "pid", l.client.conn.Peer.PID, "level", l.level.number,
		"user", label.User, "database", label.Database, "backend_pid", l.session.PID())
}
