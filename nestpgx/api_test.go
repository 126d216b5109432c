package nestpgx

import (
	"go/ast"
	"go/build"
	"go/parser"
	"go/token"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func pair[Theirs, Ours any]() [2]reflect.Type {
	return [2]reflect.Type{reflect.TypeFor[Theirs](), reflect.TypeFor[Ours]()}
}

var counterparts = map[string][2]reflect.Type{
	"Pool":                  pair[*pgxpool.Pool, *Pool](),
	"Conn":                  pair[*pgxpool.Conn, *Conn](),
	"Tx":                    pair[*pgxpool.Tx, *Tx](),
	"Stat":                  pair[*pgxpool.Stat, *Stat](),
	"Config":                pair[*pgxpool.Config, *Config](),
	"AcquireTracer":         pair[pgxpool.AcquireTracer, AcquireTracer](),
	"ReleaseTracer":         pair[pgxpool.ReleaseTracer, ReleaseTracer](),
	"ShouldPingParams":      pair[pgxpool.ShouldPingParams, ShouldPingParams](),
	"TraceAcquireStartData": pair[pgxpool.TraceAcquireStartData, TraceAcquireStartData](),
	"TraceAcquireEndData":   pair[pgxpool.TraceAcquireEndData, TraceAcquireEndData](),
	"TraceReleaseData":      pair[pgxpool.TraceReleaseData, TraceReleaseData](),
	"New":                   {reflect.TypeOf(pgxpool.New), reflect.TypeOf(New)},
	"NewWithConfig":         {reflect.TypeOf(pgxpool.NewWithConfig), reflect.TypeOf(NewWithConfig)},
	"ParseConfig":           {reflect.TypeOf(pgxpool.ParseConfig), reflect.TypeOf(ParseConfig)},
}

// surface lists a type's exported members, as if this package were pgxpool.
func surface(t reflect.Type) []string {
	members := []string{t.String()}
	for i := range t.NumMethod() {
		members = append(members, t.Method(i).Name+" "+t.Method(i).Type.String())
	}
	if t.Kind() == reflect.Pointer {
		for _, f := range reflect.VisibleFields(t.Elem()) {
			if f.IsExported() {
				members = append(members, f.Name+" "+f.Type.String())
			}
		}
	}
	for i := range members {
		members[i] = strings.ReplaceAll(members[i], "nestpgx.", "pgxpool.")
	}
	return members
}

func TestAPIIncludesAllOfPgxpools(t *testing.T) {
	for name, types := range counterparts {
		assert.Subset(t, surface(types[1]), surface(types[0]), name)
	}

	// Reflection cannot list a package, so its source shows that none is missing.
	pkg, err := build.Import("github.com/jackc/pgx/v5/pgxpool", ".", 0)
	require.NoError(t, err)
	exported := 0
	for _, name := range pkg.GoFiles {
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(pkg.Dir, name), nil, 0)
		require.NoError(t, err)
		for declared := range file.Scope.Objects {
			if ast.IsExported(declared) {
				assert.Contains(t, counterparts, declared)
				exported++
			}
		}
	}
	assert.Len(t, counterparts, exported)
}
