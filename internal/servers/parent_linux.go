package servers

import "syscall"

// dieWithParent covers a test binary that is killed or panics.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGKILL }
