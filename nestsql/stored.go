package nestsql

import (
	"database/sql/driver"
	"io"
	"reflect"
	"slices"
	"time"

	"github.com/nestpool/nestpool/internal/adapter/readahead"
)

// A storedSet is what has been read ahead of one result set.
type storedSet struct {
	columns []string
	types   []columnType // nil until the set is described
	rows    [][]driver.Value
	end     error // what follows the rows; nil if the driver has more
	isTold  bool  // the caller has had end
	hasNext bool
	nextErr error // of NextResultSet
}

// An answer is what a driver said to a question that the caller may never ask. Some drivers
// panic over an unusual column, and that is kept for a caller who does ask.
type answer[T any] struct {
	value    T
	panicked any
}

func askAhead[T any](question func() T) (a answer[T]) {
	defer func() { a.panicked = recover() }()
	return answer[T]{value: question()}
}

func (a answer[T]) get() T {
	if a.panicked != nil {
		panic(a.panicked)
	}
	return a.value
}

type columnType struct {
	scanType answer[reflect.Type]
	name     answer[string]
	length   answer[length]
	nullable answer[nullable]
	size     answer[decimalSize]
}

func (s *storedSet) describe(rows driver.Rows) {
	s.columns = slices.Clone(rows.Columns())
	s.types = make([]columnType, len(s.columns))
	for i := range s.types {
		s.types[i] = columnType{
			scanType: askAhead(func() reflect.Type { return scanTypeOf(rows, i) }),
			name:     askAhead(func() string { return typeNameOf(rows, i) }),
			length:   askAhead(func() length { return lengthOf(rows, i) }),
			nullable: askAhead(func() nullable { return nullableOf(rows, i) }),
			size:     askAhead(func() decimalSize { return decimalSizeOf(rows, i) }),
		}
	}
}

// untold returns an error that the caller has not read as far as.
func (s *storedSet) untold() error {
	if !s.isTold && !isEOF(s.end) {
		return s.end
	}
	if !isEOF(s.nextErr) {
		return s.nextErr
	}
	return nil
}

func isEOF(err error) bool { return err == io.EOF } //nolint:errorlint // as in database/sql

// costOf returns what a stored row counts for. It is not plain if it has a value, such as a
// cursor, which may be good only until the next row.
func costOf(row []driver.Value) (cost readahead.Cost, isPlain bool) {
	const sliceHeader, boxedValue = 24, 40
	cost.Overhead = 2*sliceHeader + boxedValue*len(row)
	isPlain = true
	for _, value := range row {
		switch v := value.(type) {
		case []byte:
			cost.Values += len(v)
		case string:
			cost.Values += len(v)
		case nil:
		case bool, int, int8, int16, int32, int64, uint, uint8, uint16, uint32, uint64, float32, float64, time.Time:
			cost.Values += 8
		default:
			isPlain = false
		}
	}
	cost.Values = max(cost.Values, len(row), 1)
	return cost, isPlain
}
