//go:build !linux

package protocol

import (
	"errors"
	"fmt"
	"net"
	"runtime"
)

var errPlatform = fmt.Errorf("nestbroker works only on Linux, not on %s: %w", runtime.GOOS, errors.ErrUnsupported)

// CheckPath always fails here, so nothing else in this file is reached.
func CheckPath(string) error { return errPlatform }

// CloseFile has no file to close.
func CloseFile(int) {}

// MapWord fails.
func MapWord(int) (*Word, error) { return nil, errPlatform }

func peerOf(*net.UnixConn) (Peer, error)              { return Peer{}, errPlatform }
func send(*net.UnixConn, []byte, int) error           { return errPlatform }
func receive(*net.UnixConn, []byte) (int, int, error) { return 0, NoFile, errPlatform }
func isHungUp(*net.UnixConn) bool                     { return true }
