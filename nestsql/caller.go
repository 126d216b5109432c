package nestsql

import (
	"slices"
	"strings"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// database/sql does not tell a driver why it calls, so the stack has to. A call
// that is not recognised is served in the way that is right for every purpose.
type purpose uint8

const (
	unknown      purpose = iota
	forCaller            // Connect, on the goroutine that will use the handle
	newStatement         // DB.Prepare
	oldStatement         // a DB's statement meets a handle for the first time
	retried              // a call that database/sql repeats after driver.ErrBadConn
	onConn               // a call on a sql.Conn
	cancelledTx          // the rollback that follows a cancellation
	handleClosed         // a statement is closed only because its handle is
)

var purposes = map[string]purpose{
	"database/sql.(*DB).conn":                  forCaller,
	"database/sql.(*DB).prepare":               newStatement,
	"database/sql.(*Stmt).prepareOnConnLocked": oldStatement,
	"database/sql.(*driverConn).finalClose":    handleClosed,
	"database/sql.(*DB).retry":                 retried,
	"database/sql.(*Conn).ExecContext":         onConn,
	"database/sql.(*Conn).QueryContext":        onConn,
	"database/sql.(*Conn).PrepareContext":      onConn,
	"database/sql.(*Conn).BeginTx":             onConn,
	"database/sql.(*Tx).awaitDone":             cancelledTx,
}

// purposeOfCall returns the first of the candidates that it finds among the given
// number of frames above its caller.
func purposeOfCall(depth int, candidates ...purpose) purpose {
	isCandidate := func(f *goroutine.Frame) bool { return slices.Contains(candidates, purposes[f.Function]) }
	if f := goroutine.CalledFrom(depth+1, isCandidate); f != nil {
		return purposes[f.Function]
	}
	return unknown
}

// statements are the calls that give their connection back by themselves, once their rows are read.
var statements = []string{"(*DB).exec", "(*DB).query", "(*DB).prepare", "(*DB).PingContext", "(*Stmt).connStmt"}

// isStatement reports whether the innermost call of database/sql's on this goroutine is one.
func isStatement() (found bool) {
	wasInside := false
	goroutine.CalledFrom(goroutine.MaxDepth, func(f *goroutine.Frame) bool {
		name, isInside := strings.CutPrefix(f.Function, "database/sql.")
		found = isInside && slices.Contains(statements, name)
		hasLeft := wasInside && !isInside
		wasInside = isInside
		return found || hasLeft
	})
	return found
}
