package nestpgx

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/nestpool/nestpool/internal/adapter/readahead"
)

// movableRows are a single statement's rows on a spare. They pass each call to pgx's, until
// the pool needs the spare in a stall and has the rest read into memory.
type movableRows struct {
	pgx.Rows // for the methods that pgx adds; the same as live
	live     *rows
	turns    *readahead.Turns
	fields   []pgconn.FieldDescription // a copy, since the connection reuses its own

	types  *pgtype.Map // set when a move begins
	stored [][][]byte
	row    [][]byte // the reader's, unless that is live's

	isAtLiveRow bool
	mustStay    bool // the reader has the connection, its type map or its buffer
	isClosed    bool
	err         error  // of decoding a stored row
	closed      func() // set once the loan is about to end
}

func offerRows(live *rows) pgx.Rows {
	l := live.op.loan
	r := &movableRows{Rows: live, live: live, turns: readahead.NewTurns(&l.pool.rowsBudget), fields: slices.Clone(live.FieldDescriptions())}
	l.pool.adapted.OfferRows(l.handle, func() time.Duration { return r.turns.Move(mover{r}) })
	return r
}

// A mover is the pool's side of movableRows.
type mover struct{ *movableRows }

func (m mover) IdleBeforeMove() time.Duration {
	if m.mustStay || m.live.op.ended {
		return readahead.Never
	}
	return readahead.MinIdle
}

func (m mover) StoreNext() (more bool) {
	if m.types == nil {
		if !m.live.op.resume() {
			return false
		}
		m.types = detachedTypeMap(m.live.TypeMap(), m.fields)
		m.live.op.pause()
	}
	if m.types == nil {
		m.mustStay = true
		return false
	}
	if m.isAtLiveRow {
		m.row = cloneRow(m.live.RawValues())
		m.isAtLiveRow = false
	}
	if !m.live.advance() {
		l := m.live.op.loan
		m.closed = l.pool.adapted.RowsMoved(l.handle)
		m.live.Close()
		return false
	}
	row := cloneRow(m.live.RawValues())
	m.turns.Spend(costOf(row))
	m.stored = append(m.stored, row)
	return true
}

func cloneRow(row [][]byte) [][]byte {
	own := slices.Clone(row)
	for i, value := range own {
		own[i] = bytes.Clone(value)
	}
	return own
}

func costOf(row [][]byte) readahead.Cost {
	const sliceHeader, rounding = 24, 8
	cost := readahead.Cost{Values: 1, Overhead: 2*sliceHeader + (sliceHeader+rounding)*len(row)}
	for _, value := range row {
		cost.Values += max(len(value), 1)
	}
	return cost
}

// reading is the reader's side of movableRows, for as long as it has the turn. A pgx.RowScanner
// gets one too.
type reading struct {
	pgx.Rows // as in movableRows
	r        *movableRows
}

// inTurn makes a call of the reader's.
func inTurn[R any](r *movableRows, call func(reading) R) R {
	r.turns.Enter()
	defer r.turns.Leave()
	return call(reading{r.live, r})
}

func (r *movableRows) Next() bool                    { return inTurn(r, reading.Next) }
func (r *movableRows) Err() error                    { return inTurn(r, reading.Err) }
func (r *movableRows) CommandTag() pgconn.CommandTag { return inTurn(r, reading.CommandTag) }
func (r *movableRows) RawValues() [][]byte           { return inTurn(r, reading.RawValues) }
func (r *movableRows) Conn() *pgx.Conn               { return inTurn(r, reading.Conn) }
func (r *movableRows) TypeMap() *pgtype.Map          { return inTurn(r, reading.TypeMap) }

func (r *movableRows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }

func (r *movableRows) Scan(dest ...any) error {
	return inTurn(r, func(v reading) error { return v.Scan(dest...) })
}

func (r *movableRows) Values() ([]any, error) {
	r.turns.Enter()
	defer r.turns.Leave()
	return reading{r.live, r}.Values()
}

func (r *movableRows) Close() {
	r.turns.Enter()
	defer r.turns.Leave()
	reading{r.live, r}.Close()
}

func (v reading) Next() bool {
	r := v.r
	r.row, r.isAtLiveRow = nil, false
	if len(r.stored) > 0 {
		r.row = r.stored[0]
		r.stored[0] = nil
		r.stored = r.stored[1:]
		r.turns.Refund(costOf(r.row))
		return true
	}
	r.isAtLiveRow = r.live.Next()
	if !r.isAtLiveRow {
		v.Close()
	}
	return r.isAtLiveRow
}

func (v reading) Close() {
	r := v.r
	r.isClosed, r.isAtLiveRow, r.stored, r.row = true, false, nil, nil
	r.turns.RefundAll()
	if r.closed != nil {
		r.closed()
	}
	r.live.Close()
}

func (v reading) Err() error {
	if v.r.err != nil || v.r.closed != nil && !v.r.isClosed {
		return v.r.err // the server's comes after the rows that it sent
	}
	return v.r.live.Err()
}

// isStored reports whether the reader's row, if it has one, is in memory.
func (v reading) isStored() bool { return v.r.types != nil && !v.r.isAtLiveRow && !v.r.isClosed }

func (v reading) fail(err error) error {
	if err == nil {
		return nil
	}
	if v.isStored() {
		v.r.err = cmp.Or(v.r.err, err)
	}
	v.Close()
	return err
}

// A scanRow shows a pgx.RowScanner these rows, and not the ones inside.
type scanRow struct {
	pgx.RowScanner // the caller's
	rows           reading
}

func (s scanRow) ScanRow(pgx.Rows) error { return s.RowScanner.ScanRow(s.rows) }

func (v reading) Scan(dest ...any) error {
	r := v.r
	if scanner, ok := soleRowScanner(dest); ok {
		if v.isStored() && len(r.row) == len(r.fields) {
			return v.fail(scanner.ScanRow(v))
		}
		dest = []any{scanRow{scanner, v}}
	}
	if v.isStored() {
		return v.fail(pgx.ScanRow(r.types, r.fields, r.row, dest...))
	}
	r.mustStay = r.mustStay || slices.ContainsFunc(dest, borrowsBuffer)
	return v.fail(r.live.Scan(dest...))
}

func soleRowScanner(dest []any) (scanner pgx.RowScanner, ok bool) {
	if len(dest) == 1 {
		scanner, ok = dest[0].(pgx.RowScanner)
	}
	return scanner, ok
}

// borrowsBuffer is true of a *pgtype.DriverBytes, for one.
func borrowsBuffer(dest any) bool {
	_, ok := dest.(pgtype.BytesScanner)
	return ok
}

func (v reading) Values() ([]any, error) {
	r := v.r
	if !v.isStored() {
		values, err := r.live.Values()
		return values, v.fail(err)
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
			return nil, v.fail(err)
		}
	}
	return values, nil
}

func (v reading) RawValues() [][]byte {
	if v.isStored() {
		return v.r.row
	}
	return cloneRow(v.r.live.RawValues()) // a move may come before the caller has read them
}

func (v reading) FieldDescriptions() []pgconn.FieldDescription { return v.r.fields }

// Conn returns nil once the rows have been moved, as the connection is then somebody else's.
func (v reading) Conn() *pgx.Conn {
	if v.r.closed != nil {
		return nil
	}
	v.r.mustStay = true
	return v.r.live.Conn()
}

func (v reading) TypeMap() *pgtype.Map {
	if v.r.closed != nil {
		return v.r.types
	}
	v.r.mustStay = true
	return v.r.live.TypeMap()
}
