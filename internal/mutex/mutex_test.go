package mutex

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestItExcludesWhetherItSpinsOrNot(t *testing.T) {
	var m Mutex
	var all sync.WaitGroup
	count := 0
	for range 4 {
		all.Go(func() {
			for i := range 1000 {
				m.Lock()
				m.SetCrowded(i%100 < 50)
				count++
				m.Unlock()
			}
		})
	}
	all.Wait()
	assert.Equal(t, 4000, count)
	assert.False(t, m.IsCrowded())
}
