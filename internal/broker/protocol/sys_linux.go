package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// CheckPath says why there can be no broker at path, if that is so.
func CheckPath(path string) error {
	const limit = len(unix.RawSockaddrUnix{}.Path) - 1
	switch {
	case path == "" || path[0] == '@' || path[0] == 0:
		return errors.New("the socket must be a path in the file system")
	case len(path) > limit:
		return fmt.Errorf("the socket's path has %d bytes, but the limit is %d", len(path), limit)
	}
	return nil
}

// CloseFile does nothing with NoFile.
func CloseFile(fd int) {
	if fd != NoFile {
		_ = unix.Close(fd)
	}
}

// NewFile returns a file in memory that has contents, and whose size nobody can change.
func NewFile(contents []byte) (int, error) {
	fd, err := unix.MemfdCreate("nestbroker", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return NoFile, err
	}
	n, err := unix.Pwrite(fd, contents, 0)
	if err == nil && n < len(contents) {
		err = io.ErrShortWrite
	}
	if err == nil { // a page that one end cut off would crash the other
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err != nil {
		CloseFile(fd)
		return NoFile, err
	}
	return fd, nil
}

const pageSize = 64 // with room for later versions

// NewWord returns a Word, and a file for the other end to map, which the caller must close.
func NewWord() (*Word, int, error) {
	fd, err := NewFile(make([]byte, pageSize))
	if err != nil {
		return nil, NoFile, err
	}
	w, err := MapWord(fd)
	if err != nil {
		CloseFile(fd)
		return nil, NoFile, err
	}
	return w, fd, nil
}

// MapWord does not need fd afterwards.
func MapWord(fd int) (*Word, error) {
	var file unix.Stat_t
	if err := unix.Fstat(fd, &file); err != nil || file.Size < pageSize {
		return nil, cmp.Or(err, fmt.Errorf("%w: its page is too small", ErrMalformed))
	}
	memory, err := unix.Mmap(fd, 0, pageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	w := &Word{(*page)(unsafe.Pointer(&memory[0]))}
	runtime.AddCleanup(w, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	return w, nil
}

func control(socket syscall.Conn, f func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return cmp.Or(raw.Control(func(fd uintptr) { err = f(int(fd)) }), err)
}

func peerOf(socket *net.UnixConn) (peer Peer, err error) {
	err = control(socket, func(fd int) error {
		cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil {
			peer = Peer{int(cred.Pid), int(cred.Uid)}
		}
		return err
	})
	return peer, err
}

func send(socket *net.UnixConn, packet []byte, file int) error {
	var rights []byte
	if file != NoFile {
		rights = unix.UnixRights(file)
	}
	return control(socket, func(fd int) error {
		return unix.Sendmsg(fd, packet, rights, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	})
}

// receive may return a file with an error. The kernel drops those that find no room.
func receive(socket *net.UnixConn, packet []byte) (n, file int, err error) {
	rights := make([]byte, unix.CmsgLen(4))
	n, rightsSize, flags, _, err := socket.ReadMsgUnix(packet, rights)
	file = NoFile
	if err == nil || errors.Is(err, io.EOF) {
		if messages, _ := unix.ParseSocketControlMessage(rights[:rightsSize]); len(messages) > 0 {
			if files, _ := unix.ParseUnixRights(&messages[0]); len(files) > 0 {
				file = files[0]
			}
		}
	}
	switch {
	case err == nil && flags&unix.MSG_CTRUNC != 0:
		err = errors.New("a message has too many descriptors, or this process has too many open files")
	case errors.Is(err, io.EOF) && !isHungUp(socket):
		err = fmt.Errorf("%w: it is empty", ErrMalformed)
	}
	return n, file, err
}

func isHungUp(socket *net.UnixConn) (isHungUp bool) {
	return control(socket, func(fd int) error { isHungUp = Poll(fd).IsHungUp; return nil }) != nil || isHungUp
}

// A Readiness is what a socket would do now.
type Readiness struct{ IsReadable, IsWritable, IsHungUp bool }

// Poll looks at a socket without reading from it.
func Poll(fd int) Readiness {
	polled := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN | unix.POLLOUT | unix.POLLRDHUP}}
	for {
		if _, err := unix.Poll(polled, 0); err != unix.EINTR {
			events := polled[0].Revents
			return Readiness{events&unix.POLLIN != 0, events&unix.POLLOUT != 0, events&^(unix.POLLIN|unix.POLLOUT) != 0}
		}
	}
}
