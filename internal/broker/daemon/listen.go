//go:build linux

package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nestpool/nestpool/internal/broker/protocol"
)

// A listener has the socket, and a lock on the file beside it that keeps a second broker out.
type listener struct {
	*net.UnixListener
	lock *os.File
}

func listen(path string) (_ *listener, err error) {
	if err := protocol.CheckPath(path); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(path+".lock", os.O_CREATE|os.O_RDWR|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	l := &listener{lock: lock}
	defer func() {
		if err != nil {
			l.unlock()
		}
	}()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("another broker is already running at %s", path)
	} else if err != nil {
		return nil, err
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// The file takes the socket's mode, and so is private from its first moment.
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return cmp.Or(raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) }), err)
	}}
	socket, err := private.Listen(context.Background(), "unixpacket", path)
	if err != nil {
		return nil, err
	}
	l.UnixListener = socket.(*net.UnixListener)
	return l, nil
}

// removeStale removes the socket of a broker that was killed, and nothing else.
func removeStale(path string) error {
	switch file, err := os.Lstat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case file.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists, and is not a socket", path)
	}
	conn, err := net.Dial("unixpacket", path)
	if errors.Is(err, unix.ECONNREFUSED) {
		return os.Remove(path)
	} else if err == nil {
		_ = conn.Close()
	}
	return fmt.Errorf("another program is listening at %s", path)
}

// unlock leaves the file, since two brokers could lock different ones if it were removed.
func (l *listener) unlock() { _ = l.lock.Close() }
