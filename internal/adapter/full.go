package adapter

import (
	"errors"
	"io"
	"net"
	"regexp"
	"strings"
)

// The MySQL driver's error has no method that gives its number, and PgBouncer
// has one code for all its errors.
var fullText = regexp.MustCompile(`\bError (1040|1203|1226)\b|no more connections allowed`)

// ServerIsFull reports whether a dial's error says that PostgreSQL, PgBouncer or
// MySQL has reached a limit on connections.
func ServerIsFull(err error) bool {
	const tooManyConnections = "53300"
	var coded interface{ SQLState() string }
	return errors.As(err, &coded) && coded.SQLState() == tooManyConnections || fullText.MatchString(err.Error())
}

// IsOutage reports whether a dial failed in a way that anybody's would have.
func IsOutage(err error) bool {
	var network net.Error
	var coded interface{ SQLState() string }
	return errors.As(err, &network) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.As(err, &coded) && strings.HasPrefix(coded.SQLState(), "57P") // starting up or shutting down
}
