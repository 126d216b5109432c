// Package integration tests nestpool against real servers, drivers and ORMs.
package integration

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/nestpool/nestpool/internal/servers"
)

type withServers struct{ *testing.M }

func (m withServers) Run() int {
	defer servers.StopShared()
	return m.M.Run()
}

func TestMain(m *testing.M) { goleak.VerifyTestMain(withServers{m}) }
