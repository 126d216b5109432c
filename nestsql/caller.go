package nestsql

import (
	"runtime"
	"slices"
	"strings"
	"sync"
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

var purposeByPC sync.Map

// purposeOfCall returns the first of the candidates that it finds among the given
// number of frames above its caller.
func purposeOfCall(depth int, candidates ...purpose) purpose {
	var stack [24]uintptr
	for _, pc := range stack[:runtime.Callers(3, stack[:depth])] {
		found, known := purposeByPC.Load(pc)
		if !known {
			frame, _ := runtime.CallersFrames([]uintptr{pc}).Next()
			found = purposes[frame.Function]
			purposeByPC.Store(pc, found)
		}
		if slices.Contains(candidates, found.(purpose)) {
			return found.(purpose)
		}
	}
	return unknown
}

// statements are the calls that give their connection back by themselves, if their rows
// are read ahead.
var statements = []string{"(*DB).exec", "(*DB).query", "(*DB).prepare", "(*DB).PingContext", "(*Stmt).connStmt"}

// isStatement reports whether the innermost call of database/sql's on this goroutine is one.
func isStatement() bool {
	var stack [48]uintptr
	frames, isInside := runtime.CallersFrames(stack[:runtime.Callers(2, stack[:])]), false
	for {
		frame, more := frames.Next()
		name, inside := strings.CutPrefix(frame.Function, "database/sql.")
		if inside && slices.Contains(statements, name) {
			return true
		}
		if !more || isInside && !inside {
			return false
		}
		isInside = inside
	}
}
