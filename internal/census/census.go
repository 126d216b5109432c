// Package census lists the connections that a pgxpool.Pool has, since Hijack fires no hook.
// It reads the pool's unexported fields, under the pool's own lock if they change.
package census

import (
	"reflect"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// A path is where pgxpool and puddle keep things, as indexes of fields.
type path struct{ inner, lock, resources, value, conn int }

var found, isFound = find(reflect.TypeFor[pgxpool.Pool]())

// IsPossible reports whether this release of pgx has the fields that Of reads.
func IsPossible() bool { return isFound }

func find(pool reflect.Type) (p path, ok bool) {
	ok = true
	field := func(in reflect.Type, name string, kind reflect.Kind, index *int) reflect.Type {
		if ok = ok && in.Kind() == reflect.Struct; !ok {
			return in
		}
		f, has := in.FieldByName(name)
		if ok = has && len(f.Index) == 1 && f.Type.Kind() == kind; !ok {
			return in
		}
		t := f.Type
		for *index = f.Index[0]; t.Kind() == reflect.Slice || t.Kind() == reflect.Pointer; {
			t = t.Elem()
		}
		return t
	}
	inner := field(pool, "p", reflect.Pointer, &p.inner)
	lock := field(inner, "mux", reflect.Struct, &p.lock)
	value := field(field(inner, "allResources", reflect.Slice, &p.resources), "value", reflect.Pointer, &p.value)
	conn := field(value, "conn", reflect.Pointer, &p.conn)
	return p, ok && lock == reflect.TypeFor[sync.Mutex]() && conn == reflect.TypeFor[pgx.Conn]()
}

// Of returns the connections that are idle, in use or being closed. It needs IsPossible.
func Of(pool *pgxpool.Pool) map[*pgx.Conn]bool {
	inner := reflect.ValueOf(pool).Elem().Field(found.inner).Elem()
	lock := (*sync.Mutex)(inner.Field(found.lock).Addr().UnsafePointer())
	lock.Lock()
	defer lock.Unlock()
	resources := inner.Field(found.resources)
	conns := make(map[*pgx.Conn]bool, resources.Len())
	for i := range resources.Len() {
		if value := reflect.Indirect(resources.Index(i)).Field(found.value); !value.IsNil() {
			conns[(*pgx.Conn)(value.Elem().Field(found.conn).UnsafePointer())] = true
		}
	}
	return conns
}

// IsTracedBy reports whether tracer is the very one that pool calls for an acquire. The
// pool's Config is the caller's, who may be changing it. It is false if the field has moved.
func IsTracedBy[T any](pool *pgxpool.Pool, tracer *T) bool {
	field := reflect.ValueOf(pool).Elem().FieldByName("acquireTracer")
	return field.Kind() == reflect.Interface && field.Elem().Equal(reflect.ValueOf(tracer))
}
