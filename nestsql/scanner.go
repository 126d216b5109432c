package nestsql

import (
	"bytes"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"reflect"
	"time"
)

// A columnScanner is Go 1.27's driver.RowsColumnScanner: rows that fill the caller's variables
// themselves, as pgx's do for slices. A wrapper must be one exactly if the rows inside are.
type columnScanner interface {
	driver.Rows
	NextRow() error
	ScanColumn(ctx scanContext, index int, dest any) error
}

// scanOwned is ScanColumn, but leaves the caller no part of the driver's buffer.
func scanOwned(rows columnScanner, ctx scanContext, index int, dest any) error {
	err := rows.ScanColumn(ctx, index, dest)
	if raw, ok := dest.(*sql.RawBytes); ok && raw != nil {
		*raw = bytes.Clone(*raw)
	}
	return err
}

// ownBytes replaces the parts of the driver's buffer in a row with copies.
func ownBytes(row []driver.Value) {
	for i, value := range row {
		if b, ok := value.([]byte); ok {
			row[i] = bytes.Clone(b)
		}
	}
}

// takesPlainValues reports whether database/sql can fill dest without the driver's help.
func takesPlainValues(dest any) bool {
	const maxPointers = 8
	t := reflect.TypeOf(dest)
	for i := 0; t != nil && t.Kind() == reflect.Pointer && i < maxPointers; i++ {
		if t.Implements(reflect.TypeFor[sql.Scanner]()) {
			return true
		}
		t = t.Elem()
	}
	if t == nil {
		return false
	}
	switch t.Kind() {
	case reflect.Slice: // a driver may know one that has methods
		hasNoMethods := reflect.PointerTo(t).NumMethod() == 0
		return t.Elem().Kind() == reflect.Uint8 && (hasNoMethods || t == reflect.TypeFor[json.RawMessage]())
	case reflect.Struct:
		return t.ConvertibleTo(reflect.TypeFor[time.Time]())
	case reflect.Array, reflect.Map, reflect.Pointer:
		return false
	default:
		return true
	}
}
