//go:build linux

package sessions

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/sys/unix"

	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// A Session is a connection that has logged in. Only its holder may use it.
type Session struct {
	server *Server
	class  *Class

	// fd stays out of Go's poller, or every reply to a borrower would wake the broker.
	fd       int
	polled   polled
	frontend *pgproto3.Frontend

	pid      uint32
	secret   []byte
	statuses map[string]string
	isClean  bool // nobody has had it since its login or reset
}

// polled is a copy of the socket, for as long as the broker itself talks to the server.
type polled struct{ *os.File }

func (s *Server) login(ctx context.Context, c *Class) (*Session, error) {
	conn, err := s.connect(ctx, c)
	if err != nil {
		if ctx.Err() == nil {
			s.logFailure("a login failed", c, err)
		}
		return nil, err
	}
	defer func() { _ = conn.Conn().Close() }()
	taken, err := conn.Hijack()
	if err != nil {
		return nil, err
	}
	raw, err := taken.Conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil, err
	}
	session := &Session{server: s, class: c, pid: taken.PID, secret: taken.SecretKey, statuses: taken.ParameterStatuses, isClean: true}
	session.frontend = pgproto3.NewFrontend(&session.polled, &session.polled)
	session.frontend.SetMaxBodyLen(protocol.MaxSize)
	return session, cmp.Or(raw.Control(func(fd uintptr) { session.fd, err = duplicate(int(fd)) }), err)
}

// logFailure leaves out the server's and pgx's text, which quote the client's parameters.
func (s *Server) logFailure(what string, c *Class, err error) {
	label := c.Label()
	s.log.Warn(what, "user", label.User, "database", label.Database, "cause", causeOf(err))
}

func causeOf(err error) string {
	var refusal *pgconn.PgError
	var failure *pgconn.ConnectError
	switch {
	case errors.As(err, &refusal):
		return "SQLSTATE " + refusal.Code
	case errors.As(err, &failure):
		return failure.Unwrap().Error()
	}
	return err.Error()
}

// ErrorResponse returns what the server said to a login that failed, or else what it might have.
func ErrorResponse(err error) []byte {
	e := &pgconn.PgError{
		Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: "08001", Message: "nestbroker cannot get a session: " + causeOf(err),
	}
	errors.As(err, &e)
	response, _ := (&pgproto3.ErrorResponse{ // it fails only above a gigabyte
		Severity: e.Severity, SeverityUnlocalized: e.SeverityUnlocalized, Code: e.Code, Message: e.Message, Detail: e.Detail, Hint: e.Hint,
	}).Encode(nil)
	return response
}

func duplicate(fd int) (int, error) { return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0) }

// A Key is a process id and a secret, as a cancel request has them.
type Key [8]byte

// Lend returns the socket and the end of a login for a borrower to read. The key in it is
// made up, so that the borrower can cancel only through the broker, and only during its loan.
func (s *Session) Lend() (fd int, greeting []byte, key Key) {
	s.isClean = false
	binary.BigEndian.PutUint32(key[:], s.pid)
	_, _ = rand.Read(key[4:]) // it never fails
	add := func(m pgproto3.BackendMessage) { greeting, _ = m.Encode(greeting) }
	add(&pgproto3.AuthenticationOk{})
	for name, value := range s.statuses {
		add(&pgproto3.ParameterStatus{Name: name, Value: value})
	}
	add(&pgproto3.BackendKeyData{ProcessID: s.pid, SecretKey: key[4:]})
	add(&pgproto3.ReadyForQuery{TxStatus: 'I'})
	return s.fd, greeting, key
}

// PID is that of the server's process.
func (s *Session) PID() uint32 { return s.pid }

// Poll is safe beside a borrower.
func (s *Session) Poll() protocol.Readiness { return protocol.Poll(s.fd) }

// checkQuiet finds a session that the server has ended, as a clean one has nothing else to say.
func (s *Session) checkQuiet() error {
	if socket := s.Poll(); socket.IsReadable || socket.IsHungUp {
		return errors.New("the server has ended the session")
	}
	return nil
}

func (s *Session) reset(ctx context.Context) error {
	if s.isClean {
		return nil
	}
	return s.run(ctx, "DISCARD ALL")
}

// run sends a command whose tag is its own text, and fails at any answer but that.
func (s *Session) run(ctx context.Context, command string) error {
	s.isClean = false
	return s.talk(ctx, func() error {
		s.frontend.SendQuery(&pgproto3.Query{String: command})
		if err := s.frontend.Flush(); err != nil {
			return err
		}
		for isDone := false; ; {
			reply, err := s.frontend.Receive()
			switch reply := reply.(type) {
			case *pgproto3.NoticeResponse, *pgproto3.NotificationResponse: // for the last borrower
				continue
			case *pgproto3.ParameterStatus:
				s.statuses[reply.Name] = reply.Value
				continue
			case *pgproto3.EmptyQueryResponse:
				if isDone = !isDone && command == ""; isDone {
					continue
				}
			case *pgproto3.CommandComplete:
				isDone = !isDone && string(reply.CommandTag) == command
				if isDone {
					continue
				}
			case *pgproto3.ReadyForQuery:
				s.isClean = isDone && reply.TxStatus == 'I' && s.frontend.ReadBufferLen() == 0
				if s.isClean {
					return nil
				}
			}
			return cmp.Or(err, fmt.Errorf("unexpected %T", reply))
		}
	})
}

// talk lets f use s.polled until ctx ends.
func (s *Session) talk(ctx context.Context, f func() error) error {
	fd, err := duplicate(s.fd)
	if err != nil {
		return err
	}
	_ = unix.SetNonblock(fd, true) // a borrower may have changed it for every copy
	file := os.NewFile(uintptr(fd), "session")
	defer func() { _ = file.Close() }()
	defer context.AfterFunc(ctx, func() { _ = file.SetDeadline(time.Now()) })()
	s.polled.File = file
	return f()
}
