package nestpgx

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nestpool/nestpool"
)

// isFatal tells an outage from the failure of one query or one session.
func isFatal(err error) bool {
	var serverErr *pgconn.PgError
	if errors.As(err, &serverErr) {
		severity := severityOf(serverErr)
		if severity == "ERROR" {
			return false // the session lives, so whatever failed is another server, or was only raised
		}
		switch serverErr.Code {
		case "57P01", "57P02", "57P03", "57P04": // shutdown, crash, starting up, database dropped
			return true
		case "08P01": // one client broke the protocol, or met one of PgBouncer's limits
			return false
		}
		return severity == "PANIC" || strings.HasPrefix(serverErr.Code, "08")
	}
	if pgconn.Timeout(err) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return false
	}
	if errors.Is(err, nestpool.ErrReclaimed) { // a broker has taken this one session back
		return false
	}
	// pgx drops the cause of some failed reads. A connection that was closed before
	// the call gives the same error, but one that is safe to retry.
	if errors.Is(err, pgconn.ErrConnClosed) {
		return !pgconn.SafeToRetry(err)
	}
	var netErr *net.OpError
	if errors.As(err, &netErr) {
		// A write fails before the server's reason for closing is read, and that may be an idle timeout.
		wasClosed := netErr.Op == "write" && (errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET))
		return !wasClosed && !errors.Is(err, os.ErrDeadlineExceeded)
	}
	return errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF)
}

func severityOf(err *pgconn.PgError) string { return cmp.Or(err.SeverityUnlocalized, err.Severity) }

// mayBeOneSession is false for a fatal error that surely concerns the whole server, and for one
// that the user has named. pg_terminate_backend gives the same error as a shutdown does.
func (c *Config) mayBeOneSession(err error) bool {
	if c.IsFatal != nil && c.IsFatal(err) {
		return false
	}
	var serverErr *pgconn.PgError
	if !errors.As(err, &serverErr) {
		return true
	}
	return severityOf(serverErr) != "PANIC" && !slices.Contains([]string{"57P02", "57P03", "57P04"}, serverErr.Code)
}
