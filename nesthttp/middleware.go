// Package nesthttp connects nestpool to net/http.
package nesthttp

import (
	"net/http"

	"github.com/nestpool/nestpool"
)

// Middleware gives each request an owner token of its own, so that pools know
// which acquires belong together, also in goroutines that the handler starts.
// If the request's context has a token already, the new one is its child.
func Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(nestpool.WithOwner(r.Context())))
	})
}
