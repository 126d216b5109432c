// Package integration tests nestpool against real servers, drivers and ORMs.
package integration

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/nestpool/nestpool/internal/servers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(servers.Main{M: m}) }
