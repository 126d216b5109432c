//go:build !linux

package main

import (
	"fmt"
	"os"
	"runtime"
)

func main() {
	fmt.Fprintf(os.Stderr, "nestbroker works only on Linux, not on %s\n", runtime.GOOS)
	os.Exit(1)
}
