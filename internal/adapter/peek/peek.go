// Package peek finds the unexported fields of other packages' types, for the few
// facts that those have no way to report. Callers only read them, under the
// owner's own lock, and do without if a field is not as they expect. Each adapter's private.go calls it.
package peek

import "reflect"

// Field returns the address of the named field of the struct that pointer points
// to, or nil if it has no such field of type T.
func Field[T any](pointer any, name string) *T {
	v := reflect.Indirect(reflect.ValueOf(pointer))
	if v.Kind() != reflect.Struct || !v.CanAddr() {
		return nil
	}
	f := v.FieldByName(name)
	if !f.IsValid() || f.Type() != reflect.TypeFor[T]() {
		return nil
	}
	return (*T)(f.Addr().UnsafePointer())
}
