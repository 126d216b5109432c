package nestpgx

import (
	"maps"
	"reflect"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// detachedTypeMap returns a map that decodes the fields as m does, but shares no changing state
// with it, since m's connection will have another user. It returns nil if there is no such map.
func detachedTypeMap(m *pgtype.Map, fields []pgconn.FieldDescription) *pgtype.Map {
	defaults := defaultTypesOf(m) // which Copy leaves out
	if defaults == nil {
		return nil
	}
	own := m.Copy()
	own.TryWrapScanPlanFuncs = slices.Clone(m.TryWrapScanPlanFuncs)
	for goType, name := range *defaults {
		own.RegisterDefaultPgType(reflect.Zero(goType).Interface(), name)
	}
	for _, field := range fields {
		if !detachField(field, own) {
			return nil
		}
	}
	return own
}

func detachField(field pgconn.FieldDescription, m *pgtype.Map) bool {
	t, known := m.TypeForOID(field.DataTypeOID)
	if !known || holdsRecords(t) { // either may be decoded as any type
		return detachAll(m)
	}
	return detach(&t, m)
}

// detachAll detaches every registered type. pgx has no way to list those.
func detachAll(m *pgtype.Map) bool {
	registered := registeredTypesOf(m)
	if registered == nil {
		return false
	}
	return !slices.ContainsFunc(slices.Collect(maps.Values(*registered)), func(t *pgtype.Type) bool { return !holdsRecords(t) && !detach(&t, m) })
}

func holdsRecords(t *pgtype.Type) bool {
	return t.OID == pgtype.RecordOID || t.OID == pgtype.RecordArrayOID
}

// detach replaces *t in m with a type that shares no changing state, and reports whether it could.
func detach(t **pgtype.Type, m *pgtype.Map) bool {
	own, ok := **t, true
	switch codec := own.Codec.(type) {
	case *pgtype.EnumCodec:
		own.Codec = new(pgtype.EnumCodec)
	case *pgtype.ArrayCodec:
		c := *codec
		own.Codec, ok = &c, detach(&c.ElementType, m)
	case *pgtype.RangeCodec:
		c := *codec
		own.Codec, ok = &c, detach(&c.ElementType, m)
	case *pgtype.MultirangeCodec:
		c := *codec
		own.Codec, ok = &c, detach(&c.ElementType, m)
	case *pgtype.CompositeCodec:
		c := &pgtype.CompositeCodec{Fields: slices.Clone(codec.Fields)}
		for i := range c.Fields {
			ok = ok && detach(&c.Fields[i].Type, m)
		}
		own.Codec = c
	case pgtype.RecordCodec, *pgtype.RecordCodec:
		return false // it may hold any type
	default:
		kind := reflect.Indirect(reflect.ValueOf(codec)).Type()
		return kind.Size() == 0 || kind.PkgPath() == reflect.TypeFor[pgtype.Type]().PkgPath()
	}
	m.RegisterType(&own)
	*t = &own
	return ok
}
