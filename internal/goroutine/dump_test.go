package goroutine

import (
	"fmt"
	"math"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/clock"
)

func deep(frames int, f func()) {
	if frames == 0 {
		f()
		return
	}
	deep(frames-1, f)
}

func TestAGoroutineKnowsItsParentAtAnyDepth(t *testing.T) {
	parent := make(chan int64)
	go deep(500, func() { parent <- Parent() })
	assert.Equal(t, ID(), <-parent)
}

func TestADumpSaysWhatAGoroutineWaitsOnAndWhere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ids, stop := make(chan int64, 1), make(chan struct{})
		defer close(stop)
		_, file, line, _ := runtime.Caller(0)
		go func() { ids <- ID(); <-stop }()
		synctest.Wait()
		all := dump(math.MaxInt)
		child := all[<-ids]
		assert.Equal(t, Entry{Parent: ID(), State: "chan receive", Site: fmt.Sprintf("%s:%d", file, line+1)}, child)
		assert.True(t, child.WaitsInGo())
		assert.False(t, all[ID()].WaitsInGo())
	})
}

func TestThereIsNoDumpOfTooManyGoroutines(t *testing.T) {
	var crowd sync.WaitGroup
	defer crowd.Wait() // or the next test would get no dump either
	stop := make(chan struct{})
	defer close(stop)
	for range maxGoroutines {
		crowd.Go(func() { <-stop })
	}
	assert.Nil(t, dump(math.MaxInt))
}

func TestPoolsThatAskTogetherShareOneDump(t *testing.T) {
	asked := clock.Read()
	first, wait := Dump(asked)
	for ; wait > 0; first, wait = Dump(asked) { // after an earlier run of this test
		runtime.Gosched()
	}
	require.NotEmpty(t, first)
	began := latest.began
	again, wait := Dump(asked)
	assert.Equal(t, first, again)
	assert.Zero(t, wait)
	assert.Equal(t, began, latest.began)
}
