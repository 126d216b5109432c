package census

import (
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
)

// If this fails after an upgrade of pgx, a guard no longer sees a Hijack at once.
func TestThisReleaseOfPgxHasTheFieldsThatAreRead(t *testing.T) {
	assert.True(t, IsPossible())
}

func TestAnotherShapeIsNoticed(t *testing.T) {
	for _, pool := range []any{
		0,
		struct{ q *int }{},
		struct{ p *int }{},
		struct {
			p *struct {
				mux          struct{}
				allResources []*struct{ value *struct{ conn *int } }
			}
		}{},
	} {
		_, ok := find(reflect.TypeOf(pool))
		assert.False(t, ok, "%T", pool)
	}
}
