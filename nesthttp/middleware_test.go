package nesthttp_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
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

func TestAConnectionThatOutlivesItsRequestCountsOnlyTowardThatRequest(t *testing.T) {
	pool, err := nestpool.New(nestpool.Driver[int]{Connect: func(context.Context) (int, error) { return 0, nil }},
		nestpool.Options{Primary: 8, Tracking: nestpool.ByGoroutine})
	require.NoError(t, err)
	type job struct {
		ctx  context.Context
		conn nestpool.Conn[int]
	}
	jobs := make(chan job, 3)
	server := httptest.NewServer(nesthttp.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		conn, err := pool.Acquire(context.Background())
		assert.NoError(t, err)
		jobs <- job{context.WithoutCancel(r.Context()), conn}
	})))
	defer server.Close()
	for range cap(jobs) {
		response, err := server.Client().Get(server.URL)
		require.NoError(t, err)
		require.NoError(t, response.Body.Close())
	}
	assert.Zero(t, pool.Stats().DeepestLevel)
	for range cap(jobs) {
		j := <-jobs
		nested, err := pool.Acquire(j.ctx)
		require.NoError(t, err)
		assert.Equal(t, 1, pool.Stats().DeepestLevel)
		nested.Release()
		j.conn.Release()
	}
	require.NoError(t, pool.Close(t.Context()))
}

func TestOuterMiddlewareSeesWhatTheHandlerFilledIn(t *testing.T) {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /carts/{id}/{rest...}", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, r.ParseMultipartForm(1))
	})
	body := "--b\r\nContent-Disposition: form-data; name=\"note\"\r\n\r\nhello\r\n--b--\r\n"
	r := httptest.NewRequest(http.MethodPost, "/carts/7/a/b", strings.NewReader(body))
	r.Header.Set("Content-Type", "multipart/form-data; boundary=b")
	nesthttp.Middleware(mux).ServeHTTP(httptest.NewRecorder(), r)
	assert.Equal(t, []string{"POST /carts/{id}/{rest...}", "7", "a/b", "hello"},
		[]string{r.Pattern, r.PathValue("id"), r.PathValue("rest"), r.Form.Get("note")})
	assert.NotNil(t, r.MultipartForm)
}
