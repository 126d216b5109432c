package nesthttp

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"fmt"
	"html/template"
	"math"
	"net/http"
	"path"
	"regexp"
	"time"

	"github.com/nestpool/nestpool"
)

// A Source is a pool: a nestpool.Pool, a nestsql.DB or a nestpgx.Pool.
type Source interface {
	Snapshot() nestpool.Snapshot
}

// DebugHandler serves a read-only page on the pools: their partitions, holders
// and waiters, with advice on sizing. With the query format=json it serves
// {"Pools": [...]}, each a [nestpool.Snapshot] with the Advice added.
//
// The page shows class names and source paths. Like pprof, mount it where only
// operators can reach it.
func DebugHandler(pools ...Source) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "this page is read-only", http.StatusMethodNotAllowed)
			return
		}
		view := struct{ Pools []report }{make([]report, len(pools))}
		for i, pool := range pools {
			s := pool.Snapshot()
			view.Pools[i] = report{s, advise(s)}
		}
		var body bytes.Buffer
		var err error
		switch r.URL.Query().Get("format") {
		case "json":
			w.Header().Set("Content-Type", "application/json")
			err = json.NewEncoder(&body).Encode(view)
		case "", "html":
			w.Header().Set("Content-Type", "text/html; charset=utf-8")
			err = page.Execute(&body, view)
		default:
			http.Error(w, "format must be html or json", http.StatusBadRequest)
			return
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
		_, _ = body.WriteTo(w) // only the client can make this fail
	})
}

type report struct {
	nestpool.Snapshot
	Advice []string
}

//go:embed debug.html
var pageText string

var page = template.Must(template.New("debug").Funcs(template.FuncMap{
	"duration": func(d time.Duration) time.Duration {
		if d >= time.Second {
			return d.Round(100 * time.Millisecond)
		}
		return d.Round(10 * time.Microsecond)
	},
	"percent": func(n, of int) int { return min(100, 100*n/max(of, 1)) },
	"share":   func(ratio float64) int { return int(math.Round(100 * ratio)) },
	"partition": func(k int) string {
		if k == 0 {
			return "primary"
		}
		return fmt.Sprintf("reserved[%d]", k-1)
	},
	"short":      shorten,
	"shortSites": func(text string) string { return sites.ReplaceAllStringFunc(text, shorten) },
}).Parse(pageText))

var sites = regexp.MustCompile(`\S+/\S+\.go:\d+`)

func shorten(site string) string { return path.Join(path.Base(path.Dir(site)), path.Base(site)) }
