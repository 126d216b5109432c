package nestpgx

import (
	"reflect"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nestpool/nestpool/internal/adapter/peek"
)

// This file has every read of pgx's and puddle's private fields. Each has a way to do without,
// and a test that fails if an upgrade moves the field.

// A poolLayout is where pgxpool and puddle keep their list of connections, as indexes of fields.
type poolLayout struct{ inner, lock, resources, value, conn int }

var layout, canListConnections = layoutOf(reflect.TypeFor[pgxpool.Pool]())

func layoutOf(pool reflect.Type) (l poolLayout, ok bool) {
	inner := fieldType(pool, "p", reflect.Pointer, &l.inner)
	lock := fieldType(inner, "mux", reflect.Struct, &l.lock)
	resource := fieldType(inner, "allResources", reflect.Slice, &l.resources)
	value := fieldType(resource, "value", reflect.Pointer, &l.value)
	conn := fieldType(value, "conn", reflect.Pointer, &l.conn)
	return l, lock == reflect.TypeFor[sync.Mutex]() && conn == reflect.TypeFor[pgx.Conn]()
}

// fieldType sets index, and returns the type that the field leads to through any slices and
// pointers. It returns nil if parent is nil, or has no such field.
func fieldType(parent reflect.Type, name string, kind reflect.Kind, index *int) reflect.Type {
	if parent == nil || parent.Kind() != reflect.Struct {
		return nil
	}
	field, ok := parent.FieldByName(name)
	if !ok || len(field.Index) != 1 || field.Type.Kind() != kind {
		return nil
	}
	*index = field.Index[0]
	t := field.Type
	for t.Kind() == reflect.Slice || t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t
}

// connectionsOf returns those that are idle, in use or being closed, which is how a guard sees a
// Hijack. It needs canListConnections.
func connectionsOf(pool *pgxpool.Pool) map[*pgx.Conn]bool {
	inner := reflect.ValueOf(pool).Elem().Field(layout.inner).Elem()
	lock := (*sync.Mutex)(inner.Field(layout.lock).Addr().UnsafePointer())
	lock.Lock()
	defer lock.Unlock()
	resources := inner.Field(layout.resources)
	conns := make(map[*pgx.Conn]bool, resources.Len())
	for i := range resources.Len() {
		if value := reflect.Indirect(resources.Index(i)).Field(layout.value); !value.IsNil() {
			conns[(*pgx.Conn)(value.Elem().Field(layout.conn).UnsafePointer())] = true
		}
	}
	return conns
}

// defaultTypesOf returns what RegisterDefaultPgType has been told, or nil if that cannot be read.
func defaultTypesOf(m *pgtype.Map) *map[reflect.Type]string {
	return peek.Field[map[reflect.Type]string](m, "reflectTypeToName")
}

// registeredTypesOf returns what RegisterType has been told, or nil if that cannot be read.
func registeredTypesOf(m *pgtype.Map) *map[uint32]*pgtype.Type {
	return peek.Field[map[uint32]*pgtype.Type](m, "oidToType")
}

func canCopyTypeMaps() bool {
	m := pgtype.NewMap()
	return defaultTypesOf(m) != nil && registeredTypesOf(m) != nil
}
