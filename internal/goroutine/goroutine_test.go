package goroutine

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestIDsAreStableAndDistinct(t *testing.T) {
	other := make(chan int64)
	go func() { other <- ID() }()
	assert.Positive(t, ID())
	assert.Equal(t, fromStack(), ID())
	assert.NotEqual(t, ID(), <-other)
}

func TestAWrongFastPathIsNoticed(t *testing.T) {
	mine := fromStack()
	assert.True(t, agrees(fromStack))
	assert.False(t, agrees(func() int64 { return 0 }))
	assert.False(t, agrees(func() int64 { return mine }), "right on one goroutine only")
}

func TestEachFailedCheckOfTheRuntimeHasItsWords(t *testing.T) {
	assert.Empty(t, Faults(), "on this release of Go")
	assert.Contains(t, faultsOf(false, true)[0], "goid")
	assert.Contains(t, faultsOf(true, false)[0], "stack traces")
}
