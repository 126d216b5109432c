package nestpgx

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"

	"github.com/nestpool/nestpool"
)

func TestOnlyOutagesAreFatal(t *testing.T) {
	server := func(severity, code string) error { return &pgconn.PgError{SeverityUnlocalized: severity, Code: code} }
	for _, err := range []error{
		server("FATAL", "57P01"), server("FATAL", "57P02"), server("FATAL", "08006"), server("PANIC", "XX000"),
		fmt.Errorf("read: %w", io.ErrUnexpectedEOF), pgconn.ErrConnClosed, &net.OpError{Op: "read", Err: syscall.ECONNRESET},
		&net.OpError{Op: "read", Err: os.NewSyscallError("read", syscall.ETIMEDOUT)},
	} {
		assert.True(t, isFatal(err), "%v", err)
	}
	for _, err := range []error{
		server("ERROR", "23505"), server("ERROR", "57014"), server("ERROR", "40001"), server("ERROR", "08001"),
		server("FATAL", "08P01"), &net.OpError{Op: "write", Err: syscall.EPIPE},
		server("FATAL", "25P03"), server("FATAL", "57P05"), pgx.ErrNoRows, context.Canceled, context.DeadlineExceeded,
		&net.OpError{Op: "read", Err: nestpool.ErrReclaimed},
		&net.OpError{Op: "read", Err: os.ErrDeadlineExceeded},
	} {
		assert.False(t, isFatal(err), "%v", err)
	}
}
