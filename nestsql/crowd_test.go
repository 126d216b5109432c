package nestsql_test

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAStatementStaysPreparedWhileACrowdClosesItsHandles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := &fake{fail: func(_ int, call string) error {
			if call == "run shared" {
				time.Sleep(10 * time.Millisecond)
			}
			return nil
		}}
		shared, err := open(t, f, single()).Prepare("shared")
		require.NoError(t, err)
		var callers sync.WaitGroup
		for range 8 {
			callers.Go(func() {
				for range 20 {
					_, err := shared.Exec()
					assert.NoError(t, err)
				}
			})
		}
		callers.Wait()
		require.NoError(t, shared.Close())
		assert.Equal(t, []string{"dial", "prepare shared", "unprepare shared"}, f.seen("dial", "prepare", "unprepare"))
	})
}
