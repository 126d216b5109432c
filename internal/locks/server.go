package locks

import (
	"context"
	"errors"
	"strconv"
	"strings"
)

// A Query runs a statement that has no arguments. It returns the rows as text, with "" for NULL.
type Query func(ctx context.Context, text string) ([][]string, error)

// A Server is asked on one connection, which is in no transaction.
type Server interface {
	// Sessions returns what the server knows of its sessions, by their ids.
	Sessions(context.Context) (map[int64]Session, error)

	// Cancel returns once the server has told a session to fail its statement.
	Cancel(ctx context.Context, session int64) error
}

// ErrProxied says that the id which a connection was given at its login is not its session's.
var ErrProxied = errors.New("a proxy hides the sessions' ids")

// IsCancellation reports whether err is how a statement fails after Server.Cancel.
func IsCancellation(err error) bool {
	var postgres interface{ SQLState() string }
	if errors.As(err, &postgres) {
		return postgres.SQLState() == "57014"
	}
	return strings.Contains(err.Error(), "Error 1317") // the MySQL driver's error has no method for its number
}

// number returns 0, which is no session's id, for anything but a number.
func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

func block(sessions map[int64]Session, waiter, blocker int64) {
	s := sessions[waiter]
	s.IsBlocked = true
	if blocker != 0 {
		s.Blockers = append(s.Blockers, blocker)
	}
	sessions[waiter] = s
}
