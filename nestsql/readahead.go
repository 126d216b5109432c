package nestsql

import (
	"bytes"
	"cmp"
	"database/sql/driver"
	"io"
	"reflect"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter"
)

// storedRows are rows that were read ahead, so that a spare does not wait for the caller.
// If they were too many, or not plain values, the last set goes on with the driver's.
type storedRows struct {
	sets     []*resultSet // the first is the present one
	rest     driver.Rows  // nil once all are stored
	closeErr error
	closed   func() // set if the loan has ended
}

type resultSet struct {
	columns []string
	types   []columnType
	rows    [][]driver.Value
	end     error // what follows the rows; nil if the driver has more
	isTold  bool  // the caller has had end
	hasNext bool
	nextErr error // of NextResultSet
}

type columnType struct {
	scanType                                  reflect.Type
	name                                      string
	length, precision, scale                  int64
	hasLength, nullable, hasNullable, hasSize bool
}

// readAhead closes inner if it has stored all of it.
func readAhead(inner driver.Rows) *storedRows {
	r, room := &storedRows{rest: inner}, new(adapter.Budget)
	further, _ := inner.(driver.RowsNextResultSet)
	for {
		set := describe(inner)
		r.sets = append(r.sets, set)
		if !set.fill(inner, room) {
			return r
		}
		if set.hasNext = set.end == io.EOF && further != nil && further.HasNextResultSet(); set.hasNext { //nolint:errorlint // as in database/sql
			if set.nextErr = further.NextResultSet(); set.nextErr == nil {
				continue
			}
		}
		r.rest, r.closeErr = nil, inner.Close()
		return r
	}
}

func describe(rows driver.Rows) *resultSet {
	set := &resultSet{columns: slices.Clone(rows.Columns()), nextErr: io.EOF}
	set.types = make([]columnType, len(set.columns))
	for i := range set.types {
		t := &set.types[i]
		t.scanType = reflect.TypeFor[any]()
		if r, ok := rows.(driver.RowsColumnTypeScanType); ok {
			t.scanType = r.ColumnTypeScanType(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
			t.name = r.ColumnTypeDatabaseTypeName(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeLength); ok {
			t.length, t.hasLength = r.ColumnTypeLength(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeNullable); ok {
			t.nullable, t.hasNullable = r.ColumnTypeNullable(i)
		}
		if r, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
			t.precision, t.scale, t.hasSize = r.ColumnTypePrecisionScale(i)
		}
	}
	return set
}

// fill reports whether it has reached the set's end.
func (s *resultSet) fill(from driver.Rows, room *adapter.Budget) bool {
	for {
		row := make([]driver.Value, len(s.columns))
		if s.end = from.Next(row); s.end != nil {
			return true
		}
		s.rows = append(s.rows, row)
		size, isPlain := 0, true
		for i, value := range row {
			switch v := value.(type) {
			case []byte:
				row[i], size = bytes.Clone(v), size+len(v)
			case string:
				size += len(v)
			case nil:
			case bool, int, int8, int16, int32, int64, uint, uint8, uint16, uint32, uint64, float32, float64, time.Time:
				size += 8
			default:
				isPlain = false // such as a cursor, which may be good only until the next row
			}
		}
		if !room.Spend(max(size, len(row))) || !isPlain {
			return false
		}
	}
}

// live returns the driver's rows if they are at the present set.
func (r *storedRows) live() driver.Rows {
	if len(r.sets) > 1 {
		return nil
	}
	return r.rest
}

func (r *storedRows) Next(dest []driver.Value) error {
	switch set := r.sets[0]; {
	case len(set.rows) > 0:
		copy(dest, set.rows[0])
		set.rows[0], set.rows = nil, set.rows[1:]
		return nil
	case set.end != nil:
		set.isTold = true
		return set.end
	}
	return r.rest.Next(dest)
}

func (r *storedRows) HasNextResultSet() bool {
	if further, ok := r.live().(driver.RowsNextResultSet); ok {
		return further.HasNextResultSet()
	}
	return r.sets[0].hasNext
}

func (r *storedRows) NextResultSet() error {
	if further, ok := r.live().(driver.RowsNextResultSet); ok {
		err := further.NextResultSet()
		if err == nil {
			r.sets[0] = describe(r.rest)
		}
		return err
	}
	if set := r.sets[0]; len(r.sets) == 1 {
		err := cmp.Or(set.untold(), set.nextErr)
		set.isTold, set.nextErr = true, io.EOF
		return err
	}
	r.sets = r.sets[1:]
	return nil
}

// untold returns an error that the caller has not read as far as.
func (s *resultSet) untold() error {
	if !s.isTold && s.end != io.EOF { //nolint:errorlint // as in database/sql
		return s.end
	} else if s.nextErr != io.EOF { //nolint:errorlint // as in database/sql
		return s.nextErr
	}
	return nil
}

// Close reports a later error, as a driver's does. That is how QueryRow hears of a failed commit.
func (r *storedRows) Close() error {
	if r.rest != nil {
		return r.rest.Close()
	}
	r.closed()
	return cmp.Or(r.sets[len(r.sets)-1].untold(), r.closeErr)
}

func (r *storedRows) Columns() []string { return r.sets[0].columns }

func (r *storedRows) ColumnTypeScanType(i int) reflect.Type   { return r.sets[0].types[i].scanType }
func (r *storedRows) ColumnTypeDatabaseTypeName(i int) string { return r.sets[0].types[i].name }

func (r *storedRows) ColumnTypeLength(i int) (int64, bool) {
	t := &r.sets[0].types[i]
	return t.length, t.hasLength
}

func (r *storedRows) ColumnTypeNullable(i int) (nullable, ok bool) {
	t := &r.sets[0].types[i]
	return t.nullable, t.hasNullable
}

func (r *storedRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	t := &r.sets[0].types[i]
	return t.precision, t.scale, t.hasSize
}
