package nesthttp_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nesthttp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newPool(t *testing.T, o nestpool.Options) *nestpool.Pool[int] {
	t.Helper()
	pool, err := nestpool.New(nestpool.Driver[int]{Connect: func(context.Context) (int, error) { return 1, nil }}, o)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, pool.Close(context.Background())) })
	return pool
}

func TestEachRequestIsAnOwnerOfItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := newPool(t, nestpool.Options{Primary: 2, Reserved: []int{1}, Strict: true})
		handler := nesthttp.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			for range 2 {
				conn, err := pool.Acquire(r.Context())
				assert.NoError(t, err)
				defer conn.Release()
				time.Sleep(time.Millisecond)
			}
		}))
		var requests sync.WaitGroup
		for range 20 {
			requests.Go(func() { handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)) })
		}
		requests.Wait()
		assert.EqualValues(t, 40, pool.Stats().Acquires)
	})
}

func ExampleMiddleware() {
	mux := http.NewServeMux()
	// Handlers pass r.Context() to the pool.
	server := &http.Server{Addr: "127.0.0.1:8080", Handler: nesthttp.Middleware(mux)}
	_ = server.ListenAndServe()
}
