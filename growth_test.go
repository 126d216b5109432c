package nestpool_test

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// The cost of a timeout should not grow with the pool.
func BenchmarkAThousandTimeoutsAtOnce(b *testing.B) {
	for _, size := range []int{10, 1000} {
		b.Run(fmt.Sprint("holders=", size), func(b *testing.B) {
			p, err := nestpool.New(new(fakeServer).driver(), nestpool.Options{Primary: size, TrackCallers: true, Logger: slog.New(slog.DiscardHandler)})
			require.NoError(b, err)
			for range size {
				c, _ := p.Acquire(context.Background())
				defer c.Release()
			}
			const wait = 20 * time.Millisecond
			var late time.Duration
			for b.Loop() {
				start := time.Now()
				ctx, cancel := context.WithTimeout(context.Background(), wait)
				require.Error(b, together(1000, func() error { return nest(ctx, p, 1) }))
				late += time.Since(start) - wait
				cancel()
			}
			b.ReportMetric(float64(late)/float64(b.N)/1000, "ns/timeout")
		})
	}
}

// Ten classes are in use, whether the pool has connections of 10 or of 10,000.
func BenchmarkClasses(b *testing.B) {
	for _, classes := range []int{10, 10_000} {
		b.Run(fmt.Sprint(classes), func(b *testing.B) {
			p, err := nestpool.New(new(fakeServer).driver(), nestpool.Options{Primary: classes, StaleTimeout: nestpool.Never})
			require.NoError(b, err)
			defer func() { require.NoError(b, p.Close(context.Background())) }()
			contexts := make([]context.Context, classes)
			for i := range contexts {
				contexts[i] = nestpool.WithClass(context.Background(), fmt.Sprint("tenant", i))
				require.NoError(b, p.Warm(contexts[i], 1))
			}
			for i := 0; b.Loop(); i++ {
				c, _ := p.Acquire(contexts[i%10])
				c.Release()
			}
		})
	}
}
