package nestsql

import (
	"runtime"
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
	handleClosed         // a statement is closed only because its handle is
)

var purposes = map[string]purpose{
	"database/sql.(*DB).conn":                  forCaller,
	"database/sql.(*DB).prepare":               newStatement,
	"database/sql.(*Stmt).prepareOnConnLocked": oldStatement,
	"database/sql.(*driverConn).finalClose":    handleClosed,
}

var purposeByPC sync.Map

// purposeOfCall looks at the given number of frames above the driver method that calls it.
func purposeOfCall(depth int) purpose {
	var stack [8]uintptr
	for _, pc := range stack[:runtime.Callers(3, stack[:depth])] {
		found, known := purposeByPC.Load(pc)
		if !known {
			frame, _ := runtime.CallersFrames([]uintptr{pc}).Next()
			found = purposes[frame.Function]
			purposeByPC.Store(pc, found)
		}
		if found != unknown {
			return found.(purpose)
		}
	}
	return unknown
}
