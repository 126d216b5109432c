package servers

import (
	"sync"
	"testing"
	"time"
)

// WatchPeak samples a server's count of connections until the result is asked for.
func WatchPeak(t testing.TB, count func() (int, error)) (peak func() int) {
	stop, result := make(chan struct{}), make(chan int)
	go func() {
		for most := 0; ; {
			if n, err := count(); err == nil { // the server may be down
				most = max(most, n)
			}
			select {
			case <-stop:
				result <- most
				return
			case <-time.After(3 * time.Millisecond):
			}
		}
	}()
	peak = sync.OnceValue(func() int {
		close(stop)
		return <-result
	})
	t.Cleanup(func() { peak() })
	return peak
}
