package nestpgx

import (
	"reflect"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/stretchr/testify/assert"
)

// If this fails after an upgrade of pgx, a guard no longer sees a Hijack at once, or rows cannot be moved.
func TestThisReleaseOfPgxHasTheFieldsThatAreRead(t *testing.T) {
	assert.True(t, canListConnections)
	assert.NotNil(t, defaultTypesOf(pgtype.NewMap()))
	assert.NotNil(t, registeredTypesOf(pgtype.NewMap()))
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
		_, ok := layoutOf(reflect.TypeOf(pool))
		assert.False(t, ok, "%T", pool)
	}
}
