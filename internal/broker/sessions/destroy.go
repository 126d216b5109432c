//go:build linux

package sessions

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/sys/unix"
)

const (
	// cancelPeriod is how soon a cancel is sent again, as one may come between two statements.
	cancelPeriod = 200 * time.Millisecond

	// terminateAfter is how long a query may ignore cancels.
	terminateAfter = time.Second

	cancelTimeout = 5 * time.Second
)

// Cancel interrupts the session's query. After an error, the cancel may yet arrive at any time.
func (s *Session) Cancel(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, cancelTimeout)
	defer cancel()
	conn, err := s.server.config.DialFunc(ctx, s.server.network, s.server.address)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	request, err := (&pgproto3.CancelRequest{ProcessID: s.pid, SecretKey: s.secret}).Encode(nil)
	if err == nil {
		_, err = conn.Write(request)
	}
	if err == nil {
		_, err = io.Copy(io.Discard, conn) // the server closes once it has signalled the session
	}
	return err
}

// destroy returns once the server has closed its end. A plain close would leave a query
// running above the cap, and would not touch a copy of the socket that a borrower still has.
func (s *Session) destroy(ctx context.Context) error {
	defer func() { _ = unix.Close(s.fd) }()
	if s.Poll().IsHungUp {
		return nil // and its last words stay for the borrower to read
	}
	defer func() { _ = unix.Shutdown(s.fd, unix.SHUT_RDWR) }()
	if s.isClean {
		goodbye, _ := (&pgproto3.Terminate{}).Encode(nil)
		_ = unix.Sendto(s.fd, goodbye, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, nil)
	}
	_ = unix.Shutdown(s.fd, unix.SHUT_WR)

	err := s.talk(ctx, func() error {
		// An idle session leaves by itself, and a cancel costs the server a process.
		began, wait := time.Now(), cancelPeriod/20
		for isTerminated := false; !s.drain(wait); wait = cancelPeriod {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if time.Since(began) < terminateAfter || isTerminated {
				_ = s.Cancel(ctx) // whether it worked shows in the next round
			} else {
				isTerminated = s.terminate(ctx) == nil
			}
		}
		return nil
	})
	if err != nil {
		s.server.log.Warn("a session did not end, and the server may still count it", "backend_pid", s.pid, "cause", err)
	}
	return err
}

// drain reports whether the server closed in time. One that waits to write heeds no cancel.
func (s *Session) drain(limit time.Duration) bool {
	_ = s.polled.SetReadDeadline(time.Now().Add(limit))
	_, err := io.Copy(io.Discard, struct{ io.Reader }{s.polled})
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

// terminate ends the session from one extra connection, as its own user.
func (s *Session) terminate(ctx context.Context) error {
	select {
	case s.server.extra <- struct{}{}:
		defer func() { <-s.server.extra }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if s.drain(time.Millisecond) {
		return nil
	}
	extra, err := s.server.login(ctx, s.class)
	if err != nil {
		return err
	}
	s.server.log.Warn("terminating a session that ignores cancels", "backend_pid", s.pid)
	return extra.runAndLeave(ctx, fmt.Sprintf("select pg_terminate_backend(%d)", s.pid))
}

// runAndLeave returns once the server has closed, so that there is never a second extra connection.
func (s *Session) runAndLeave(ctx context.Context, query string) error {
	defer func() { _ = unix.Close(s.fd) }()
	return s.talk(ctx, func() error {
		s.frontend.SendQuery(&pgproto3.Query{String: query})
		s.frontend.Send(&pgproto3.Terminate{})
		if err := s.frontend.Flush(); err != nil {
			return err
		}
		_, err := io.Copy(io.Discard, struct{ io.Reader }{s.polled})
		return err
	})
}
