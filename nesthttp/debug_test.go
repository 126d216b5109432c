package nesthttp_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nesthttp"
)

func fetch(h http.Handler, method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

type pools struct {
	Pools []struct {
		nestpool.Snapshot
		Advice []string
	}
}

func fetchJSON(t *testing.T, h http.Handler) (got pools) {
	t.Helper()
	require.NoError(t, json.Unmarshal(fetch(h, http.MethodGet, "/?format=json").Body.Bytes(), &got))
	return got
}

func TestThePageShowsAStalledPoolAndEscapesNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := newPool(t, nestpool.Options{Name: "<b>pool", Primary: 1, TrackCallers: true})
		conn, err := pool.Acquire(nestpool.WithClass(t.Context(), "<b>class"))
		require.NoError(t, err)
		conn.SetTag("<b>tag")
		go func() { c, _ := pool.Acquire(t.Context()); c.Release() }()
		time.Sleep(2 * time.Second)

		h := nesthttp.DebugHandler(pool, newPool(t, nestpool.Options{}))
		html := fetch(h, http.MethodGet, "/").Body.String()
		for _, want := range []string{
			"&lt;b&gt;pool", "&lt;b&gt;class", "&lt;b&gt;tag", "(unnamed)", "width: 100%", "nesthttp/debug_test.go:", "(1 of 1)", "a leak fills any pool",
		} {
			assert.Contains(t, html, want)
		}
		assert.NotRegexp(t, `<b>|<script|src=|https?:`, html)
		assert.Equal(t, pool.Snapshot(), fetchJSON(t, h).Pools[0].Snapshot)
		assert.Equal(t, http.StatusMethodNotAllowed, fetch(h, http.MethodPost, "/").Code)
		assert.Equal(t, http.StatusBadRequest, fetch(h, http.MethodGet, "/?format=xml").Code)
		conn.Release()
		synctest.Wait()
	})
}

type fixed nestpool.Snapshot

func (f fixed) Snapshot() nestpool.Snapshot { return nestpool.Snapshot(f) }

func TestAdviceFollowsWhatWasSeen(t *testing.T) {
	for want, change := range map[string]func(*nestpool.Snapshot){
		"":                       func(*nestpool.Snapshot) {},
		"Use 3 or more reserved": func(s *nestpool.Snapshot) { s.Stats.TooDeep, s.Stats.DeepestLevel = 1, 3 },
		"50% of requests waited": func(s *nestpool.Snapshot) { s.Stats.Waits = 1000 },
		"could be lower":         func(s *nestpool.Snapshot) { s.Stats.Partitions[0].Peak = 2 },
		"have no owner":          func(s *nestpool.Snapshot) { s.Stats.Ownerless = 2000 },
		"is overloaded":          func(s *nestpool.Snapshot) { s.Stats.Overloaded, s.Stats.Waits = true, 1000 },
		"mend: refused":          func(s *nestpool.Snapshot) { s.LastDialError = "refused" },
	} {
		s := nestpool.Snapshot{Stats: nestpool.Stats{Acquires: 2000, Partitions: []nestpool.PartitionStats{{Size: 8, Peak: 8}, {Size: 1}}}}
		change(&s)
		advice := fetchJSON(t, nesthttp.DebugHandler(fixed(s))).Pools[0].Advice
		if want == "" {
			assert.Empty(t, advice)
		} else if assert.Len(t, advice, 1) {
			assert.Contains(t, advice[0], want)
		}
	}
}

func TestThePageShowsFindingsAndWhereToFindAHolder(t *testing.T) {
	page := fetch(nesthttp.DebugHandler(fixed{
		Stats:    nestpool.Stats{TooDeep: 3, Saturation: 0.5, Partitions: []nestpool.PartitionStats{{Size: 2}}},
		Holders:  []nestpool.Holder{{Owner: "goroutine 7", Session: 4127}},
		Findings: []nestpool.Finding{{Kind: "leak", Advice: "taken at /src/shop/cart.go:88"}},
	}), http.MethodGet, "/").Body.String()
	for _, want := range []string{"Saturation 50%", "goroutine 7", "4127", "Diagnosis (leak): taken at shop/cart.go:88."} {
		assert.Contains(t, page, want)
	}
	assert.NotContains(t, page, "reserved partitions", "the leak explains the depth")
}
