package nestpgx

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"reflect"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/peek"
)

// storedRows are rows that were read ahead, so that a spare does not wait for the caller.
// If they were too many, they go on with the live ones. They decode with a type map of
// their own, since the connection's may have another user by then.
type storedRows struct {
	pgx.Rows // closed, unless there are more
	types    *pgtype.Map
	fields   []pgconn.FieldDescription
	stored   [][][]byte
	row      [][]byte
	err      error
	closed   bool
	onClose  func()
}

// readAhead returns live itself if its columns cannot be decoded apart from the connection.
func readAhead(live *rows) pgx.Rows {
	r := &storedRows{Rows: live, types: live.TypeMap().Copy(), fields: slices.Clone(live.FieldDescriptions())}
	r.types.TryWrapScanPlanFuncs = slices.Clone(live.TypeMap().TryWrapScanPlanFuncs)
	for _, field := range r.fields {
		if t, known := r.types.TypeForOID(field.DataTypeOID); known && (holdsRecords(t) && !detachAll(r.types) || !holdsRecords(t) && !detach(&t, r.types)) {
			return live
		}
	}
	l := live.op.lease
	r.onClose = l.pool.adapted.ReadAhead(l.loan)
	for room, size := new(adapter.Budget), 0; room.Spend(size) && live.Next(); {
		row := slices.Clone(live.RawValues())
		size = len(row)
		for i, value := range row {
			row[i], size = bytes.Clone(value), size+len(value)
		}
		r.stored = append(r.stored, row)
	}
	return r
}

// A firstRow is QueryRow's result, for rows that may have been read ahead.
type firstRow struct{ rows pgx.Rows }

func (r firstRow) Scan(dest ...any) error {
	defer r.rows.Close()
	if slices.ContainsFunc(dest, func(d any) bool { _, is := d.(*pgtype.DriverBytes); return is }) {
		return errors.New("cannot scan into *pgtype.DriverBytes from QueryRow")
	}
	if !r.rows.Next() {
		return cmp.Or(r.rows.Err(), pgx.ErrNoRows)
	}
	err := r.rows.Scan(dest...)
	r.rows.Close()
	return cmp.Or(err, r.rows.Err())
}

// detachAll is for a record, which may hold any type. pgx has no way to list those.
func detachAll(m *pgtype.Map) bool {
	registered := peek.Field[map[uint32]*pgtype.Type](m, "oidToType")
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

func (r *storedRows) Next() bool {
	switch {
	case r.closed:
	case len(r.stored) > 0:
		r.row, r.stored[0], r.stored = r.stored[0], nil, r.stored[1:]
		return true
	case r.Rows.Next():
		r.row = r.Rows.RawValues()
		return true
	}
	r.Close()
	return false
}

func (r *storedRows) Close() {
	r.closed, r.stored, r.row = true, nil, nil
	r.onClose()
	r.Rows.Close()
}

func (r *storedRows) Err() error {
	if r.err != nil || !r.closed {
		return r.err // the server's comes after the rows that it sent
	}
	return r.Rows.Err()
}

func (r *storedRows) fail(err error) error {
	if err != nil && r.err == nil {
		r.err = err
		r.Close()
	}
	return err
}

func (r *storedRows) Scan(dest ...any) error {
	if r.closed {
		return cmp.Or(r.Err(), errResultsClosed)
	}
	if len(dest) == 1 && len(r.row) == len(r.fields) {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return r.fail(scanner.ScanRow(r))
		}
	}
	return r.fail(pgx.ScanRow(r.types, r.fields, r.row, dest...))
}

func (r *storedRows) Values() ([]any, error) {
	if r.closed {
		return nil, cmp.Or(r.Err(), errResultsClosed)
	}
	values := make([]any, len(r.row))
	for i, raw := range r.row {
		field := &r.fields[i]
		var err error
		switch t, known := r.types.TypeForOID(field.DataTypeOID); {
		case raw == nil:
		case known:
			values[i], err = t.Codec.DecodeValue(r.types, field.DataTypeOID, field.Format, raw)
		case field.Format == pgx.TextFormatCode:
			values[i] = string(raw)
		default:
			values[i] = bytes.Clone(raw)
		}
		if err != nil {
			return nil, r.fail(err)
		}
	}
	return values, nil
}

func (r *storedRows) RawValues() [][]byte                          { return r.row }
func (r *storedRows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }
func (r *storedRows) TypeMap() *pgtype.Map                         { return r.types }
