package nestsql_test

import (
	"context"
	"database/sql/driver"
	"fmt"
	"io"
	"slices"
	"sync"
)

// A dialect is the set of optional interfaces that a recorder offers.
type dialect string

const (
	everyInterface dialect = "full"
	likeMySQL      dialect = "skipping"    // prepares every query that has arguments
	likePgx        dialect = "unvalidated" // has no IsValid
	noInterface    dialect = "bare"
)

// A mishap is what goes wrong in the driver during one step of a program.
type mishap struct {
	badConns  int  // this many sessions die at their next statement
	badResets int  // this many die in ResetSession
	invalid   bool // IsValid says no
	cancel    bool // the caller gives up during the statement
}

// A cue tells a recorder about the step that is running.
type cue struct {
	mishap
	step     int
	borrower int // the step that asked for the connection in use
	planned  int // the step that prepared the statement in use
	giveUp   func()
}

type callerKey struct{}

// A recorder is a driver that knows what a server would: its sessions, whom each
// is set up for, and the statements open on it.
type recorder struct {
	dialect dialect
	defect  string // planted, to test the comparison itself

	mu sync.Mutex
	record
	sessions []*session // the open ones
	dials    int
}

// A record is what a recorder has been told, and has seen.
type record struct {
	cue
	events  []string // of this step
	pinged  bool     // in this step
	stirred bool     // a statement has been closed, or a session has died
	wrongs  []string // what no pool may do
}

type session struct {
	*recorder
	id          int
	dead        bool
	closed      bool
	setUpFor    any
	setUpInStep int
	plans       []*plan
}

func (r *recorder) start(c cue) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cue, r.events, r.pinged = c, nil, false
}

func (r *recorder) read() record {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.record
}

func (r *recorder) Driver() driver.Driver            { return r }
func (r *recorder) Open(string) (driver.Conn, error) { return r.Connect(context.Background()) }

func (r *recorder) Connect(ctx context.Context) (driver.Conn, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dials++
	s := &session{recorder: r, id: r.dials}
	r.sessions = append(r.sessions, s)
	s.setUpLocked(ctx, "dial")
	switch r.dialect {
	case noInterface:
		return s, nil
	case likePgx:
		return modernSession{s}, nil
	}
	return validatedSession{modernSession{s}}, nil
}

func (s *session) noteLocked(event string) {
	s.events = append(s.events, fmt.Sprintf("s%d %s", s.id, event))
}

func (s *session) forbidLocked(happened bool, what string) {
	if happened {
		s.wrongs = append(s.wrongs, fmt.Sprintf("s%d %s", s.id, what))
	}
}

func (s *session) setUpLocked(ctx context.Context, how string) {
	s.forbidLocked(s.setUpInStep == s.step, "was set up twice")
	s.setUpFor, s.setUpInStep = ctx.Value(callerKey{}), s.step
	s.noteLocked(fmt.Sprint(how, " for ", s.setUpFor))
}

// run is any statement, BEGIN and COMMIT included.
func (s *session) run(ctx context.Context, text string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forbidLocked(s.closed, "was used after Close")
	s.forbidLocked(s.dialect != noInterface && s.setUpFor != s.borrower, fmt.Sprint("is set up for ", s.setUpFor))
	if !s.dead && s.badConns > 0 {
		s.badConns--
		s.dead, s.stirred = true, true
	}
	if s.dead {
		s.noteLocked("is bad")
		return driver.ErrBadConn
	}
	s.noteLocked(text)
	if s.cancel && ctx.Done() != nil {
		s.giveUp()
		<-ctx.Done()
	}
	return ctx.Err()
}

func (s *session) Begin() (driver.Tx, error) { return s, s.run(context.Background(), "begin") }
func (s *session) Commit() error             { return s.run(context.Background(), "commit") }
func (s *session) Rollback() error           { return s.run(context.Background(), "rollback") }

func (s *session) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forbidLocked(s.closed, "was closed twice")
	s.closed = true
	s.sessions = slices.DeleteFunc(s.sessions, func(other *session) bool { return other == s })
	return nil
}

// Prepare is no event, as a pool may prepare again when it likes.
func (s *session) Prepare(text string) (driver.Stmt, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dead {
		s.noteLocked("is bad")
		return nil, driver.ErrBadConn
	}
	p := &plan{s, text, s.step}
	s.plans = append(s.plans, p)
	if s.dialect == noInterface {
		return p, nil
	}
	return modernPlan{p}, nil
}

type modernSession struct{ *session }

func (s modernSession) ResetSession(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.defect == "resets without the caller's context" {
		ctx = context.Background()
	}
	s.setUpLocked(ctx, "reset")
	if s.badResets > 0 {
		s.badResets--
		s.dead, s.stirred = true, true
		return driver.ErrBadConn
	}
	return nil
}

func (s modernSession) Ping(context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pinged = true
	if s.dead {
		return driver.ErrBadConn
	}
	return nil
}

func (s modernSession) CheckNamedValue(*driver.NamedValue) error { return driver.ErrSkip }

func (s modernSession) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	return s.session, s.run(ctx, "begin")
}

func (s modernSession) PrepareContext(_ context.Context, text string) (driver.Stmt, error) {
	return s.Prepare(text)
}

func (s modernSession) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	_, err := s.QueryContext(ctx, text, args)
	return driver.RowsAffected(len(text)), err
}

func (s modernSession) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	if s.dialect == likeMySQL && len(args) > 0 {
		return nil, driver.ErrSkip
	}
	return &echo{text: text}, s.run(ctx, fmt.Sprint(text, args))
}

type validatedSession struct{ modernSession }

func (s validatedSession) IsValid() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.invalid || s.defect == "keeps invalid connections"
}

// A plan is a statement that is prepared on the server.
type plan struct {
	session *session
	text    string
	step    int
}

func (p *plan) NumInput() int { return -1 }

func (p *plan) Close() error {
	s := p.session
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stirred = true
	if s.defect != "keeps closed statements" {
		s.plans = slices.DeleteFunc(s.plans, func(other *plan) bool { return other == p })
	}
	return nil
}

func (p *plan) run(ctx context.Context, args any) (driver.Rows, error) {
	s := p.session
	s.mu.Lock()
	s.forbidLocked(!slices.Contains(s.plans, p), "ran a closed statement")
	s.forbidLocked(p.step < s.planned, fmt.Sprint("ran the old plan of step ", p.step))
	s.mu.Unlock()
	return &echo{text: p.text}, s.run(ctx, fmt.Sprint("prepared ", p.text, args))
}

func (p *plan) Query(args []driver.Value) (driver.Rows, error) {
	return p.run(context.Background(), args)
}

func (p *plan) Exec(args []driver.Value) (driver.Result, error) {
	_, err := p.Query(args)
	return driver.RowsAffected(len(p.text)), err
}

type modernPlan struct{ *plan }

func (p modernPlan) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return p.run(ctx, args)
}

func (p modernPlan) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	_, err := p.run(ctx, args)
	return driver.RowsAffected(len(p.text)), err
}

// An echo has one row, the text of its query.
type echo struct {
	text string
	read bool
}

func (e *echo) Columns() []string { return []string{"text"} }
func (e *echo) Close() error      { return nil }

func (e *echo) Next(dest []driver.Value) error {
	if e.read {
		return io.EOF
	}
	dest[0], e.read = e.text, true
	return nil
}
