package nestpool

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestATimeoutNamesTheGuiltyLineInAFewLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Name: "shop", Primary: 500, TrackCallers: true})
		for range 499 {
			defer mustAcquire(t.Context(), t, p).Release()
		}
		pass(time.Second)
		guilty := nextLine()
		c, _ := p.Acquire(t.Context())
		defer c.Release()
		asked := nextLine()
		_, err := p.Acquire(t.Context())

		var e *Error
		require.ErrorAs(t, err, &e)
		assert.Equal(t, []any{"shop", 0, 30 * time.Second, asked, 1}, []any{e.Pool, e.Level, e.Waited, e.Site, e.Waiting})
		require.Len(t, e.Holders, 2)
		assert.Equal(t, Holder{Conn: 500, Held: 30 * time.Second, Site: guilty}, e.Holders[1])
		assert.ErrorContains(t, err, "primary 500/500, reserved[0] 0/1, reserved[1] 0/1; 1 waiting")
		assert.ErrorContains(t, err, guilty)
		assert.Equal(t, 4, strings.Count(err.Error(), "\n"))

		ended, cancel := context.WithCancel(t.Context())
		cancel()
		assert.ErrorContains(t, p.Close(ended), guilty)
	})
}

func TestTooDeepNamesEachConnectionAndTheSettingThatCoversIt(t *testing.T) {
	for _, o := range []Options{{Strict: true}, {TrackCallers: true}} {
		synctest.Test(t, func(t *testing.T) {
			o.Primary, o.Reserved = 1, []int{1}
			p, ctx := plainPool(t, o), WithOwner(t.Context())
			first := nextLine()
			a, _ := p.Acquire(ctx)
			defer a.Release()
			second := nextLine()
			b, _ := p.Acquire(ctx)
			defer b.Release()
			short, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()

			var e *Error
			require.ErrorAs(t, nest(short, p, 1), &e)
			require.Len(t, e.Nested, 2)
			assert.Equal(t, []string{first, second}, []string{e.Nested[0].Site, e.Nested[1].Site})
			assert.ErrorIs(t, e, ErrTooDeep)
			assert.ErrorContains(t, e, "len(Options.Reserved) >= 2")
		})
	}
}

// The cost of a timeout should not grow with the pool.
func BenchmarkAThousandTimeoutsAtOnce(b *testing.B) {
	for _, size := range []int{10, 1000} {
		b.Run(fmt.Sprint("holders=", size), func(b *testing.B) {
			p, err := New(new(fakeServer).driver(), Options{Primary: size, TrackCallers: true, Logger: slog.New(slog.DiscardHandler)})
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
