package goroutine

import (
	"fmt"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestCallSiteLooksPastLibraries(t *testing.T) {
	_, file, line, _ := runtime.Caller(0)
	assert.Equal(t, fmt.Sprint(file, ":", line+1), sync.OnceValue(CallSite)())

	assert.True(t, isLibrary("example.com/shop/db.(*Queries).GetOrder", "/shop/db/orders.sql.go"))
	assert.False(t, isLibrary("example.com/shop.run", "/shop/main.go"))
	assert.False(t, isLibrary(module+"/examples/x.run", "/x/main.go"))
}
