// Package nesthttp connects nestpool to net/http.
package nesthttp

import (
	"net/http"
	"strings"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/goroutine"
)

// Middleware gives each request an owner token of its own, so that pools know
// which acquires belong together, also in goroutines that the handler starts.
// If the request's context has a token already, the new one is its child.
//
// A connection that outlives its request does not count toward the next request
// that the same goroutine serves.
func Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		if r.ProtoMajor == 1 && ctx.Value(http.ServerContextKey) != nil {
			defer goroutine.BeginJob(ctx).End()
		}
		inner := r.WithContext(nestpool.WithOwner(ctx))
		defer copyBack(r, inner)
		next.ServeHTTP(w, inner)
	})
}

// copyBack shows outer middleware what handlers have filled in, and net/http
// the temporary files that it must remove. It writes only what has changed,
// since others may be reading the request.
func copyBack(outer, inner *http.Request) {
	if outer.Form == nil && inner.Form != nil {
		outer.Form = inner.Form
	}
	if outer.PostForm == nil && inner.PostForm != nil {
		outer.PostForm = inner.PostForm
	}
	if outer.MultipartForm != inner.MultipartForm {
		outer.MultipartForm = inner.MultipartForm
	}
	if outer.Pattern == inner.Pattern {
		return
	}
	outer.Pattern = inner.Pattern
	for segment := range strings.SplitSeq(inner.Pattern, "/") {
		if name, ok := strings.CutPrefix(segment, "{"); ok && name != "$}" {
			name = strings.TrimRight(name, ".}")
			outer.SetPathValue(name, inner.PathValue(name))
		}
	}
}
