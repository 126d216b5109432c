package nestpgx

import (
	"context"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
	"weak"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
)

func TestAnOptionThatCannotApplyToAGuardIsNamedAndChangesNothing(t *testing.T) {
	bad := map[string]nestpool.Options{"Primary": {Primary: 4}, "Reserved": {Reserved: []int{4}}, "Spare": {Spare: 3}, "Tracking": {Tracking: 9}}
	for _, field := range reflect.VisibleFields(reflect.TypeFor[nestpool.Options]()) {
		if field.IsExported() && field.Name != "OnTransition" && !slices.Contains(guardOptions, field.Name) {
			var o nestpool.Options
			switch v := reflect.ValueOf(&o).Elem().FieldByIndex(field.Index); v.Kind() {
			case reflect.Bool:
				v.SetBool(true)
			case reflect.Map:
				v.Set(reflect.MakeMap(v.Type()))
			case reflect.Struct:
				v.Field(0).SetInt(1)
			default:
				v.SetInt(1)
			}
			bad[field.Name] = o
		}
	}
	for name, o := range bad {
		config, err := pgxpool.ParseConfig("pool_max_conns=4")
		require.NoError(t, err)
		assert.ErrorContains(t, Guard(config, o), "Options."+name)
		assert.True(t, config.ConnConfig.Tracer == nil && config.ShouldPing == nil, name)
	}
	assert.Error(t, Guard(nil, nestpool.Options{}))
	assert.Nil(t, GateOf(nil))
}

func TestWithoutTheListOfConnectionsOnlyAClosedConnectionThatIsMissingLosesItsPermit(t *testing.T) {
	config, err := pgxpool.ParseConfig(servers.NewPostgres(t).DSN("postgres"))
	require.NoError(t, err)
	require.NoError(t, Guard(config, nestpool.Options{}))
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()
	gate := GateOf(pool)
	gate.canList = false

	dead, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	require.NoError(t, dead.Conn().Close(t.Context()))
	assert.Equal(t, 1, gate.freeHijacked())
	dead.Release()

	taken, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	conn := taken.Hijack()
	assert.Equal(t, 1, gate.freeHijacked())
	require.NoError(t, conn.Close(context.Background()))
	for gate.freeHijacked() > 0 { // pgxpool destroys the dead one in the background
		require.NoError(t, t.Context().Err())
	}
	assert.Zero(t, gate.permits.Stats().InUse)
}

// pgxpool reports neither a connection nor an error after a hook's panic.
func TestAnAcquireThatEndsWithNothingFreesItsPermit(t *testing.T) {
	config, err := pgxpool.ParseConfig("")
	require.NoError(t, err)
	require.NoError(t, Guard(config, nestpool.Options{}))
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()
	tracer := config.ConnConfig.Tracer.(pgxpool.AcquireTracer)
	ctx := tracer.TraceAcquireStart(t.Context(), pool, pgxpool.TraceAcquireStartData{})
	assert.Len(t, GateOf(pool).Snapshot().Holders, 1)
	tracer.TraceAcquireEnd(ctx, pool, pgxpool.TraceAcquireEndData{})
	assert.Empty(t, GateOf(pool).Snapshot().Holders)
}

func TestWithoutTheListOfConnectionsAClosedPoolIsCollectedThoughAHijackedConnectionLives(t *testing.T) {
	config, err := pgxpool.ParseConfig(servers.NewPostgres(t).DSN("postgres"))
	require.NoError(t, err)
	require.NoError(t, Guard(config, nestpool.Options{}))
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	GateOf(pool).canList = false
	taken, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	conn := taken.Hijack()
	defer func() { assert.NoError(t, conn.Close(t.Context())) }()
	pool.Close()
	left := weak.Make(pool)
	assert.Eventually(t, func() bool { runtime.GC(); return left.Value() == nil }, 10*time.Second, 10*time.Millisecond)
}

func TestAGuardPutsTheRestOnTopOfPrimaryUnlessATotalWasChosen(t *testing.T) {
	standard := int32(max(4, runtime.NumCPU()))
	for name, tc := range map[string]struct {
		dsn     string
		options nestpool.Options
		want    int32
	}{
		"primary":         {"", nestpool.Options{Primary: 50, Spare: 2}, 54},
		"parameters":      {"pool_spare=1 pool_reserved=3 pool_first_come_first_served=true", nestpool.Options{Primary: 50}, 54},
		"the options win": {"pool_spare=1 pool_reserved=3", nestpool.Options{Primary: 50, Reserved: []int{}, Spare: 2}, 52},
		"no primary":      {"", nestpool.Options{Spare: 2}, standard},
		"a chosen total":  {fmt.Sprint("pool_max_conns=", standard), nestpool.Options{Primary: 1}, standard},
	} {
		config, err := pgxpool.ParseConfig(tc.dsn)
		require.NoError(t, err)
		require.NoError(t, Guard(config, tc.options), name)
		assert.Equal(t, tc.want, config.MaxConns, name)
		assert.Empty(t, config.ConnConfig.RuntimeParams, name)
	}
	for _, name := range []string{"pool_spare", "pool_reserved", "pool_reserved_dbnames", "pool_broker", "pool_broker_level"} {
		config, err := pgxpool.ParseConfig(name + "=x")
		require.NoError(t, err)
		assert.ErrorContains(t, Guard(config, nestpool.Options{Primary: 50}), name)
		assert.Equal(t, standard, config.MaxConns)
		assert.Contains(t, config.ConnConfig.RuntimeParams, name)
	}
}

// pgx may add a method to any of its interfaces in a minor release. A type that inherits
// the interface from a field still compiles then.
func TestEveryTypeInheritsTheInterfacesOfPgxsThatItImplements(t *testing.T) {
	var inherits func(own, theirs reflect.Type) bool
	inherits = func(own, theirs reflect.Type) bool {
		if own.Kind() == reflect.Pointer {
			own = own.Elem()
		}
		if strings.HasPrefix(own.PkgPath(), "github.com/jackc/pgx") {
			return own.Implements(theirs) || reflect.PointerTo(own).Implements(theirs)
		}
		return own.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(own), func(f reflect.StructField) bool {
			return f.Anonymous && inherits(f.Type, theirs)
		})
	}
	for theirs, ours := range map[reflect.Type][]any{
		reflect.TypeFor[pgx.Rows]():              {rows{}, sharedRows{}, failedRows{}, movableRows{}, reading{}},
		reflect.TypeFor[pgx.Row]():               {row{}, sharedRow{}},
		reflect.TypeFor[pgx.RowScanner]():        {scanRow{}},
		reflect.TypeFor[pgx.BatchResults]():      {batchResults{}},
		reflect.TypeFor[pgx.Tx]():                {Tx{}},
		reflect.TypeFor[pgx.CopyFromSource]():    {nestedSource{}},
		reflect.TypeFor[pgx.QueryTracer]():       {guard{}},
		reflect.TypeFor[pgx.BatchTracer]():       {guard{}},
		reflect.TypeFor[pgx.CopyFromTracer]():    {guard{}},
		reflect.TypeFor[pgxpool.AcquireTracer](): {guard{}, wrapper{}},
		reflect.TypeFor[pgxpool.ReleaseTracer](): {guard{}, wrapper{}},
	} {
		for _, own := range ours {
			assert.True(t, inherits(reflect.TypeOf(own), theirs), "%T does not inherit %v", own, theirs)
		}
	}
}

func TestALaterGuardSetsTheTotalAgainUnlessTheUserChoseIt(t *testing.T) {
	config, err := pgxpool.ParseConfig("host=127.0.0.1 pool_min_conns=4")
	require.NoError(t, err)
	require.ErrorContains(t, Guard(config, nestpool.Options{Primary: 1}), "MinConns")
	require.NoError(t, Guard(config, nestpool.Options{Primary: 1000}))
	require.NoError(t, Guard(config, nestpool.Options{Primary: 2000}))
	assert.EqualValues(t, 2002, config.MaxConns)

	config.MaxConns = 500
	assert.ErrorContains(t, Guard(config, nestpool.Options{Primary: 2000}), "Primary")
}

func TestThisReleaseOfPgxPassesTheSelfChecks(t *testing.T) {
	assert.True(t, seesStatements())
	assert.True(t, canCopyTypeMaps())
}
