package callsite

import (
	"fmt"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestFindLooksPastLibraries(t *testing.T) {
	_, file, line, _ := runtime.Caller(0)
	assert.Equal(t, fmt.Sprint(file, ":", line+1), sync.OnceValue(Find)())

	assert.True(t, IsLibrary("example.com/shop/db.(*Queries).GetOrder", "/shop/db/orders.sql.go"))
	assert.False(t, IsLibrary("example.com/shop.run", "/shop/main.go"))
	assert.False(t, IsLibrary(module+"/examples/x.run", "/x/main.go"))
}
