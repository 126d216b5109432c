package census

import (
	"reflect"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// If this fails after an upgrade of pgx, a guard no longer sees a Hijack at once.
func TestThisReleaseOfPgxHasTheFieldsThatAreRead(t *testing.T) {
	assert.True(t, IsPossible())
}

// If this fails after an upgrade of pgx, a guard allocates for each acquire.
func TestAPoolsOwnTracerIsToldFromOthers(t *testing.T) {
	config, err := pgxpool.ParseConfig("")
	require.NoError(t, err)
	own, other := multitracer.New(), multitracer.New()
	for _, tracer := range []pgx.QueryTracer{nil, other, struct{ *multitracer.Tracer }{own}, own} {
		config.ConnConfig.Tracer = tracer
		pool, err := pgxpool.NewWithConfig(t.Context(), config.Copy())
		require.NoError(t, err)
		assert.Equal(t, tracer == own, IsTracedBy(pool, own))
		pool.Close()
	}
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
