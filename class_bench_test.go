package nestpool

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

// Ten classes are in use, whether the pool has connections of 10 or of 10,000.
func BenchmarkClasses(b *testing.B) {
	for _, classes := range []int{10, 10_000} {
		b.Run(fmt.Sprint(classes), func(b *testing.B) {
			p, err := New(new(fakeServer).driver(), Options{Primary: classes, StaleTimeout: Never})
			require.NoError(b, err)
			defer func() { require.NoError(b, p.Close(context.Background())) }()
			contexts := make([]context.Context, classes)
			for i := range contexts {
				contexts[i] = WithClass(context.Background(), fmt.Sprint("tenant", i))
				require.NoError(b, p.Warm(contexts[i], 1))
			}
			for i := 0; b.Loop(); i++ {
				c, _ := p.Acquire(contexts[i%10])
				c.Release()
			}
		})
	}
}
