package nestsql

import (
	"database/sql/driver"
	"io"
	"reflect"
)

// A wrapper of rows offers every optional interface. These functions ask the rows inside
// if they have it, and otherwise answer as database/sql does.

type (
	length struct {
		value int64
		ok    bool
	}
	nullable    struct{ value, ok bool }
	decimalSize struct {
		precision, scale int64
		ok               bool
	}
)

func scanTypeOf(rows driver.Rows, column int) reflect.Type {
	if r, ok := rows.(driver.RowsColumnTypeScanType); ok {
		return r.ColumnTypeScanType(column)
	}
	return reflect.TypeFor[any]()
}

func typeNameOf(rows driver.Rows, column int) string {
	if r, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		return r.ColumnTypeDatabaseTypeName(column)
	}
	return ""
}

func lengthOf(rows driver.Rows, column int) (l length) {
	if r, ok := rows.(driver.RowsColumnTypeLength); ok {
		l.value, l.ok = r.ColumnTypeLength(column)
	}
	return l
}

func nullableOf(rows driver.Rows, column int) (n nullable) {
	if r, ok := rows.(driver.RowsColumnTypeNullable); ok {
		n.value, n.ok = r.ColumnTypeNullable(column)
	}
	return n
}

func decimalSizeOf(rows driver.Rows, column int) (s decimalSize) {
	if r, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
		s.precision, s.scale, s.ok = r.ColumnTypePrecisionScale(column)
	}
	return s
}

func hasNextSet(rows driver.Rows) bool {
	r, ok := rows.(driver.RowsNextResultSet)
	return ok && r.HasNextResultSet()
}

func nextSet(rows driver.Rows) error {
	if r, ok := rows.(driver.RowsNextResultSet); ok {
		return r.NextResultSet()
	}
	return io.EOF
}
