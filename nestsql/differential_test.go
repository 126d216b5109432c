package nestsql_test

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestsql"
)

// Random programs run step by step on database/sql and on nestsql. After each
// step both must have the same result, the same calls on the same sessions, and
// the same sessions and statements open. These are the only differences, and the
// code that allows one cites its name.
//
// size: nestsql has a default size, and a reserve inside SetMaxOpenConns. It
// keeps all idle connections by default, and a past limit does not lower that.
//
// trim: of too many idle connections, nestsql closes the least recently used.
//
// owner: an owner gets back the idle connection that it had last.
//
// ping: nestsql pings a connection that was idle for over 1 s, and the others
// after driver.ErrBadConn.
//
// reset: a bad ResetSession does not use up one of a call's three tries.
//
// time: lifetimes are up to a tenth shorter, and time limits are enforced on time.
//
// inner: a setter of the inner DB takes up to 100 ms, or until the next use if
// the DB is at rest. Its SetMaxOpenConns cannot lift the limit, or raise it above
// one that was set on the outer DB.
//
// drop: when a request finds no idle connection, or an inner setter closes handles,
// open statements of the DB or of a closed Conn may leave the server until their
// next use. Closed ones may then stay for 250 ms, or to the end of a loan.
//
// share: the DB's open statements with the same text may share the newer one's
// plan, and closing one may have the other prepared again.
//
// busy: on a connection that is in use, a closed statement of the DB may leave
// before the loan ends, and one of a closed Conn stays until then.
//
// order: closing a statement, or the pings after a bad connection, may change
// which idle connection is lent next.
//
// shrink: a lowered limit closes idle connections at once, but while more loans
// are out than fit beside the reserve, the reserve comes on top of them.
//
// unset: the inner DB cannot turn off a time limit that was set on the outer one.

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first random program")
	programs  = flag.Uint64("programs", 300, "how many random programs to run")
)

func TestRandomProgramsRunAsOnTheStockPool(t *testing.T) {
	for i := range *programs {
		if report := findDifference(t, *firstSeed+i, openOurs); report != "" {
			t.Fatalf("-seed %d -programs 1\n%s", *firstSeed+i, report)
		}
	}
}

func TestTheStockPoolDoesNotDifferFromItself(t *testing.T) {
	for i := range *programs / 10 {
		require.Empty(t, findDifference(t, *firstSeed+i, openStock))
	}
}

func TestAPlantedDifferenceIsFoundAndShortened(t *testing.T) {
	for _, defect := range []string{"keeps closed statements", "keeps invalid connections", "resets without the caller's context"} {
		report := ""
		for seed := uint64(0); seed < 100 && report == ""; seed++ {
			report = findDifference(t, seed, func(t *testing.T, r *recorder) side {
				r.defect = defect
				return openStock(t, r)
			})
		}
		assert.NotEmpty(t, report, defect)
		assert.Less(t, strings.Count(report, "\n"), 15, report)
	}
}

// A side is one of the two pools.
type side struct {
	*recorder
	outer frontDoor
	inner *sql.DB
}

type frontDoor interface {
	querier
	settable
	Conn(context.Context) (*sql.Conn, error)
	Stats() sql.DBStats
	Close() error
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

type settable interface {
	SetMaxOpenConns(int)
	SetMaxIdleConns(int)
	SetConnMaxLifetime(time.Duration)
	SetConnMaxIdleTime(time.Duration)
}

func openStock(_ *testing.T, r *recorder) side {
	db := sql.OpenDB(r)
	return side{r, db, db}
}

func openOurs(t *testing.T, r *recorder) side {
	db, err := nestsql.OpenDB(r, nestpool.Options{Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	return side{r, db, db.DB}
}

type program struct {
	dialect  dialect
	oneOwner bool // else each step has a goroutine of its own
	inner    bool // the first limit is set on the inner DB
	steps    []step
}

// A step names what it acts on by a number, so that it outlives the removal of others.
type step struct {
	verb   string
	pick   int
	n      int
	inner  bool
	ended  bool // its context has ended already
	mishap mishap
}

var verbs = strings.Fields(`Exec Exec Exec Query Query Prepare Prepare Prepare Run Run Run Rows Stmt Begin Begin Conn Ping
	Close Close Close Close Close Close cancel pause wait Set Set outage`)

func randomProgram(seed uint64) program {
	r := rand.New(rand.NewPCG(seed, 0))
	p := program{
		dialect:  []dialect{everyInterface, likeMySQL, likePgx, noInterface}[r.IntN(4)],
		oneOwner: r.IntN(3) == 0,
		inner:    r.IntN(2) == 0,
	}
	for range 50 {
		s := step{verb: verbs[r.IntN(len(verbs))], pick: r.IntN(5040), n: r.IntN(5040), inner: r.IntN(2) == 0}
		switch r.IntN(30) {
		case 0, 1:
			s.mishap.badConns = 1 + r.IntN(3)
		case 2:
			s.mishap.badResets = 1 + r.IntN(3)
		case 3:
			s.mishap.invalid = true
		case 4:
			s.mishap.cancel = true
		case 5:
			s.ended = true
		}
		p.steps = append(p.steps, s)
	}
	return p
}

// findDifference returns a failing program from which no step can be left out, or "".
func findDifference(t *testing.T, seed uint64, second func(*testing.T, *recorder) side) string {
	p := randomProgram(seed)
	report := p.run(t, second)
	for shortened := report != ""; shortened; {
		shortened = false
		for i := len(p.steps) - 1; i >= 0; i-- {
			shorter := p
			shorter.steps = slices.Delete(slices.Clone(p.steps), i, i+1)
			if r := shorter.run(t, second); r != "" {
				p, report, shortened = shorter, r, true
			}
		}
	}
	return report
}

func (p program) run(t *testing.T, second func(*testing.T, *recorder) side) (report string) {
	synctest.Test(t, func(t *testing.T) {
		c := &comparison{program: p, maxIdle: 8, era: time.Now()}
		c.sides = [2]side{openStock(t, &recorder{dialect: p.dialect}), second(t, &recorder{dialect: p.dialect})}
		c.setMaxOpen(8, p.inner) // size
		for _, s := range p.steps {
			if c.difference == "" {
				c.perform(s)
				c.compareServers()
			}
		}
		c.startAfresh()
		for _, s := range c.sides {
			assert.NoError(t, s.outer.Close())
		}
		if c.difference != "" {
			report = fmt.Sprintf("%s driver, one owner: %t\n%s", p.dialect, p.oneOwner, c.difference)
		}
	})
	return report
}

// A thing is a DB, Conn, Tx, Stmt or Rows that the program has on both sides.
type thing struct {
	kind     string
	values   [2]any
	parent   *thing
	step     int // that made it
	borrower int // the step that asked for its connection, or 0 if it has none
	planned  int
	text     string
	cancel   func()
	closed   bool
	inner    bool // made by the inner DB
}

func (th *thing) String() string {
	if th.parent == nil {
		return th.kind
	}
	return fmt.Sprint(th.kind, th.step)
}

// A placed is the text of a statement that is open on a session.
type placed struct {
	session int
	text    string
}

type comparison struct {
	program
	sides      [2]side // the stock pool, then the other
	things     []*thing
	step       int
	listing    []string
	difference string

	maxOpen, ceiling, maxIdle int
	trimmed                   int64
	era                       time.Time // of the last long wait
	outerTimed                [2]bool   // the lifetime and the idle time were last set on the outer DB
	aged                      bool
	dropTime                  time.Time
	dropStep                  int
}

const (
	timeLimit   = 20 * time.Second
	innerDelay  = 100 * time.Millisecond
	dropDelay   = 250 * time.Millisecond
	staleEnough = 1100 * time.Millisecond
)

func (c *comparison) say(format string, args ...any) {
	c.listing = append(c.listing, fmt.Sprintf("%3d  ", c.step)+fmt.Sprintf(format, args...))
}

func (c *comparison) expectSame(what string, stock, ours any) {
	if c.difference == "" && fmt.Sprint(stock) != fmt.Sprint(ours) {
		c.difference = fmt.Sprintf("%s\n%s:\n  stock: %v\n  ours:  %v", strings.Join(c.listing, "\n"), what, stock, ours)
	}
}

// choose picks an open thing of one of the kinds, or nil.
func (c *comparison) choose(s step, kinds ...string) *thing {
	var found []*thing
	if slices.Contains(kinds, "db") {
		db := &thing{kind: "db", values: [2]any{c.sides[0].outer, c.sides[1].outer}}
		found = append(found, db, db)
	}
	for _, th := range c.things {
		if !th.closed && slices.Contains(kinds, th.kind) && !c.busy(th) {
			found = append(found, th)
		}
	}
	if len(found) == 0 {
		return nil
	}
	return found[s.pick%len(found)]
}

// busy is true of a Conn with open rows or a transaction, which can block its methods.
func (c *comparison) busy(th *thing) bool {
	if th.kind == "stmt" {
		th = th.parent
	}
	return th.kind == "conn" && slices.ContainsFunc(c.things, func(other *thing) bool {
		return !other.closed && other.borrower == th.borrower && (other.kind == "rows" || other.kind == "tx")
	})
}

// full reports whether one more request might wait (size).
func (c *comparison) full() bool {
	return c.maxOpen > 0 && c.sides[0].outer.Stats().InUse >= c.primary()
}

func (c *comparison) primary() int { return max(1, min(c.maxOpen-1, 6)) }

type action func(ctx context.Context, on any, side int) (any, error)

func (c *comparison) perform(s step) {
	c.step++
	text, args := []string{"a", "b", "c"}[s.n%3], []any{s.n}[:s.n%2]
	shown := fmt.Sprintf("%s(%q, %v)", s.verb, text, args)
	switch s.verb {
	case "Exec":
		c.call(s, c.choose(s, "db", "conn", "tx"), shown, nil, func(ctx context.Context, on any, _ int) (any, error) {
			return affected(on.(querier).ExecContext(ctx, text, args...))
		})
	case "Query":
		c.call(s, c.choose(s, "db", "conn", "tx"), shown, &thing{kind: "rows"}, func(ctx context.Context, on any, _ int) (any, error) {
			return on.(querier).QueryContext(ctx, text, args...)
		})
	case "Prepare":
		made := &thing{kind: "stmt", text: text, planned: c.step}
		c.call(s, c.choose(s, "db", "conn", "tx"), fmt.Sprintf("Prepare(%q)", text), made, func(ctx context.Context, on any, _ int) (any, error) {
			return on.(querier).PrepareContext(ctx, text)
		})
	case "Run":
		c.call(s, c.choose(s, "stmt"), "Exec()", nil, func(ctx context.Context, on any, _ int) (any, error) {
			return affected(on.(*sql.Stmt).ExecContext(ctx, args...))
		})
	case "Rows":
		c.call(s, c.choose(s, "stmt"), "Query()", &thing{kind: "rows"}, func(ctx context.Context, on any, _ int) (any, error) {
			return on.(*sql.Stmt).QueryContext(ctx, args...)
		})
	case "Stmt":
		if from := c.choose(step{pick: s.n}, "stmt"); from != nil {
			made := &thing{kind: "stmt", text: from.text, planned: from.planned}
			c.call(s, c.choose(s, "tx"), fmt.Sprintf("Stmt(%v)", from), made, func(ctx context.Context, on any, side int) (any, error) {
				return on.(*sql.Tx).StmtContext(ctx, from.values[side].(*sql.Stmt)), nil
			})
		}
	case "Begin":
		c.call(s, c.choose(s, "db", "conn"), "Begin()", &thing{kind: "tx"}, func(ctx context.Context, on any, _ int) (any, error) {
			return on.(interface {
				BeginTx(context.Context, *sql.TxOptions) (*sql.Tx, error)
			}).BeginTx(ctx, nil)
		})
	case "Conn":
		c.call(s, c.choose(s, "db"), map[bool]string{false: "Conn()", true: "DB.Conn()"}[s.inner], &thing{kind: "conn", inner: s.inner}, func(ctx context.Context, on any, side int) (any, error) {
			if s.inner {
				on = c.sides[side].inner
			}
			return on.(frontDoor).Conn(ctx)
		})
	case "Ping":
		c.call(s, c.choose(s, "db", "conn"), "Ping()", nil, func(ctx context.Context, on any, side int) (any, error) {
			err := on.(interface{ PingContext(context.Context) error }).PingContext(ctx)
			return c.sides[side].read().pinged, err
		})
	case "Close":
		c.close(s, c.choose(s, "conn", "tx", "stmt", "rows"))
	case "cancel":
		if th := c.choose(s, "conn", "tx", "stmt", "rows"); th != nil {
			c.call(step{verb: s.verb, mishap: s.mishap}, th, "cancel()", nil, func(context.Context, any, int) (any, error) { return nil, nil })
		}
	case "pause":
		c.sleep([]time.Duration{dropDelay, staleEnough}[s.n%2])
	case "wait":
		if s.n%2 == 0 {
			c.outwaitLimits()
		}
	case "Set":
		c.set(s)
	case "outage":
		c.outage(s)
	}
}

func affected(r sql.Result, err error) (any, error) {
	if err != nil {
		return nil, err
	}
	return r.RowsAffected()
}

func (c *comparison) close(s step, th *thing) {
	if th == nil {
		return
	}
	th.closed, s.verb = true, "Close"
	shown := "Close()"
	if th.kind == "tx" {
		shown = []string{"Rollback()", "Commit()"}[s.n%2]
	}
	c.call(s, th, shown, nil, func(_ context.Context, on any, _ int) (any, error) {
		switch on := on.(type) {
		case *sql.Tx:
			return nil, []func() error{on.Rollback, on.Commit}[s.n%2]()
		case *sql.Rows:
			var text string
			if on.Next() {
				_ = on.Scan(&text) // a failure shows in the text
			}
			return fmt.Sprint(text, on.Err()), on.Close()
		}
		return nil, on.(interface{ Close() error }).Close()
	})
}

// call acts on a thing on both sides, compares what happens, and keeps what it made.
func (c *comparison) call(s step, on *thing, shown string, made *thing, act action) {
	if on == nil {
		return
	}
	borrows := on.borrower == 0 && s.verb != "Close" && s.verb != "cancel"
	if borrows && c.full() {
		return
	}
	q := cue{mishap: s.mishap, step: c.step, borrower: on.borrower, planned: c.step}
	if borrows {
		q.borrower = c.step
	}
	if on.kind == "stmt" {
		q.planned = on.planned // share
	}
	if made != nil {
		made.parent, made.step, made.borrower = on, c.step, q.borrower
		if made.kind == "stmt" {
			made.borrower = on.borrower
		}
	}
	c.describe(s, on, shown, made)

	var results [2]string
	var cancels [2]func()
	succeeded := true
	for i, side := range c.sides {
		ctx, cancel := context.WithCancel(context.WithValue(context.Background(), callerKey{}, c.step))
		if cancels[i], q.giveUp = cancel, cancel; s.ended {
			cancel()
		}
		side.start(q)
		var value any
		var err error
		c.asOwner(func() { value, err = act(ctx, on.values[i], i) })
		if made != nil {
			if err == nil {
				made.values[i] = value
			}
			value, succeeded = nil, succeeded && err == nil
		}
		results[i] = fmt.Sprint(value, ", ", err)
	}
	if s.verb == "cancel" {
		on.cancel()
	}
	synctest.Wait()
	if made != nil {
		made.cancel = func() { cancels[0](); cancels[1]() }
		if succeeded {
			c.things = append(c.things, made)
		} else {
			defer abandon(made)
		}
	}
	c.expectSame("results", results[0], results[1])
	c.compareEvents(s, borrows)
}

// abandon releases what only one side made.
func abandon(th *thing) {
	th.cancel()
	for _, value := range th.values {
		if conn, ok := value.(*sql.Conn); ok {
			_ = conn.Close() // the difference is known already
		}
	}
}

func (c *comparison) describe(s step, on *thing, shown string, made *thing) {
	shown = fmt.Sprint(on, ".", shown)
	if made != nil {
		shown = fmt.Sprint(made, " = ", shown)
	}
	if s.ended {
		shown += " with an ended context"
	}
	if s.mishap != (mishap{}) {
		shown += fmt.Sprintf(" %+v", s.mishap)
	}
	c.say("%s", shown)
}

func (c *comparison) asOwner(f func()) {
	if c.oneOwner {
		f()
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	<-done
}

func (c *comparison) compareEvents(s step, borrows bool) {
	stock, ours := c.sides[0].read(), c.sides[1].read()
	c.expectSame("broken rules", stock.wrongs, ours.wrongs)
	c.expectSame("broken rules on both sides", stock.wrongs, []string{})
	mayPickAnother := borrows && (c.oneOwner || ours.stirred) // owner, order
	saw := func(part string) bool { return strings.Contains(fmt.Sprint(ours.events), part) }
	if saw("dial") {
		c.dropTime, c.dropStep = time.Now(), c.step
	}
	switch {
	case s.verb == "outage", // ping
		s.verb == "Stmt" && len(stock.events)+len(ours.events) > 0, // drop, share: only one side need prepare on a dead session
		c.dialect == noInterface && saw("is bad"),                  // ping
		s.mishap.badResets-stock.badResets > 1:                     // reset
		c.startAfresh()
	case mayPickAnother && !slices.Equal(stock.events, ours.events):
		c.expectSame("calls", anonymous(stock.events), anonymous(ours.events))
		c.startAfresh()
	default:
		c.expectSame("calls", strings.Join(stock.events, "; "), strings.Join(ours.events, "; "))
		if mayPickAnother && len(ours.events) == 0 && len(sessionIDs(c.sides[1])) > 1 {
			c.startAfresh() // nothing shows which session it got
		}
	}
}

func anonymous(events []string) (calls []string) {
	for _, event := range events {
		_, call, _ := strings.Cut(event, " ")
		calls = append(calls, call)
	}
	return calls
}

// outage kills every session, after which a plain statement must still work.
func (c *comparison) outage(s step) {
	if s.n%3 != 0 || c.full() {
		return
	}
	c.say("every session dies")
	for _, side := range c.sides {
		side.mu.Lock()
		for _, session := range side.sessions {
			session.dead = true
		}
		side.mu.Unlock()
	}
	c.call(step{verb: s.verb}, c.choose(s, "db"), `Exec("a")`, nil, func(ctx context.Context, on any, _ int) (any, error) {
		return affected(on.(querier).ExecContext(ctx, "a"))
	})
}

func (c *comparison) sleep(d time.Duration) {
	if time.Since(c.era)+d >= timeLimit*8/10 {
		c.outwaitLimits()
		return
	}
	c.say("sleep %v", d)
	time.Sleep(d)
	synctest.Wait()
}

// outwaitLimits keeps every age well away from timeLimit, on one side or the other (time).
func (c *comparison) outwaitLimits() {
	c.say("sleep past the time limits")
	time.Sleep(timeLimit + 2*time.Second)
	synctest.Wait()
	c.era, c.aged = time.Now(), true
}

func (c *comparison) apply(inner bool, name string, value any, set func(settable)) {
	c.say("%s.%s(%v)", map[bool]string{false: "db", true: "db.DB"}[inner], name, value)
	for _, side := range c.sides {
		side.start(cue{step: c.step})
		if inner {
			set(side.inner)
		} else {
			set(side.outer)
		}
	}
	if inner {
		c.dropTime, c.dropStep = time.Now(), c.step
		time.Sleep(innerDelay)   // inner
		c.sides[1].outer.Stats() // counts as a use
	}
	synctest.Wait()
}

func (c *comparison) set(s step) {
	d := timeLimit * time.Duration(min(s.n%3, 1))
	if s.pick%4 >= 2 {
		if s.inner && d == 0 && c.outerTimed[s.pick%2] {
			return // unset
		}
		c.outerTimed[s.pick%2] = !s.inner && d > 0
	}
	switch s.pick % 4 {
	case 0:
		c.setMaxOpen([]int{0, 1, 2, 3, 5, 8}[s.n%6], s.inner)
		return
	case 1:
		c.maxIdle = []int{0, 1, 2, 3, 8, 8}[s.n%6]
		c.apply(s.inner, "SetMaxIdleConns", c.maxIdle, func(db settable) { db.SetMaxIdleConns(c.maxIdle) })
		return
	case 2:
		c.apply(s.inner, "SetConnMaxLifetime", d, func(db settable) { db.SetConnMaxLifetime(d) })
	case 3:
		c.apply(s.inner, "SetConnMaxIdleTime", d, func(db settable) { db.SetConnMaxIdleTime(d) })
	}
	if c.aged {
		c.outwaitLimits()
	}
}

func (c *comparison) setMaxOpen(n int, inner bool) {
	if inner && (n == 0 || c.ceiling > 0 && n > c.ceiling) {
		return // inner
	}
	if c.maxOpen = n; !inner {
		c.ceiling = n
	}
	c.apply(inner, "SetMaxOpenConns", n, func(db settable) { db.SetMaxOpenConns(n) })
	for _, side := range c.sides {
		side.outer.SetMaxIdleConns(c.maxIdle) // size
	}
	synctest.Wait()
	if stats := c.sides[0].outer.Stats(); n > 0 && (stats.InUse > c.primary() || stats.OpenConnections > n) {
		c.startAfresh() // shrink
	}
}

// compareServers compares what is open between steps.
func (c *comparison) compareServers() {
	stock, ours := c.sides[0], c.sides[1]
	figures := func(s side) string {
		stats := s.outer.Stats()
		return fmt.Sprintf("limit %d, in use %d, idle %d, sessions %d", stats.MaxOpenConnections, stats.InUse, stats.Idle, len(sessionIDs(s)))
	}
	c.expectSame("figures", figures(stock), figures(ours))
	if stock.outer.Stats().MaxIdleClosed > c.trimmed {
		c.closeIdle() // trim
	}
	c.expectSame("sessions", sessionIDs(stock), sessionIDs(ours))

	want, got := openStatements(stock), openStatements(ours)
	lacking, extra := maps.Clone(want), maps.Clone(got)
	maps.DeleteFunc(lacking, func(p placed, _ bool) bool { return got[p] || c.anyStmt(p.text, c.mayBeGone) })
	maps.DeleteFunc(extra, func(p placed, _ bool) bool { return want[p] || c.anyStmt(p.text, c.mayStay) })
	c.expectSame("statements that the other side has not", lacking, extra)
}

func (c *comparison) anyStmt(text string, is func(*thing) bool) bool {
	return slices.ContainsFunc(c.things, func(th *thing) bool { return th.kind == "stmt" && th.text == text && is(th) })
}

func (c *comparison) mayBeGone(stmt *thing) bool {
	dropped := c.dropStep > stmt.step
	if stmt.parent.kind != "db" {
		return dropped && stmt.parent.kind == "conn" && stmt.parent.closed // drop
	}
	return dropped || stmt.closed // drop; busy, share
}

func (c *comparison) mayStay(stmt *thing) bool {
	dropped, lent := c.dropStep > stmt.step, c.sides[0].outer.Stats().InUse > 0
	switch stmt.parent.kind {
	case "db":
		return !stmt.closed || dropped && (lent || time.Since(c.dropTime) < dropDelay) // share; drop
	case "conn":
		return stmt.parent.closed && lent // busy
	}
	return false
}

func sessionIDs(s side) (ids []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, session := range s.sessions {
		ids = append(ids, session.id)
	}
	return ids
}

func openStatements(s side) map[placed]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := map[placed]bool{}
	for _, session := range s.sessions {
		for _, p := range session.plans {
			found[placed{session.id, p.text}] = true
		}
	}
	return found
}

// closeIdle brings the sides together again when they kept different idle connections.
func (c *comparison) closeIdle() {
	c.say("(close the idle connections)")
	for _, side := range c.sides {
		side.outer.SetMaxIdleConns(0)
		synctest.Wait()
		side.outer.SetMaxIdleConns(c.maxIdle)
	}
	c.trimmed = c.sides[0].outer.Stats().MaxIdleClosed
}

// startAfresh brings the sides together again when they may hold different
// connections. Only the DB's own statements stay open.
func (c *comparison) startAfresh() {
	c.say("(release everything)")
	for _, th := range slices.Backward(c.things) {
		if th.borrower == 0 || th.closed {
			continue
		}
		th.closed = true
		for i, side := range c.sides {
			side.start(cue{step: c.step, borrower: th.borrower})
			switch value := th.values[i].(type) {
			case *sql.Tx:
				_ = value.Rollback() // it may have ended, or lost its session
			case interface{ Close() error }:
				_ = value.Close()
			}
		}
		synctest.Wait()
	}
	c.closeIdle()
	for _, side := range c.sides {
		c.expectSame("sessions left", []int{}, sessionIDs(side))
		side.mu.Lock()
		side.dials, side.stirred = 0, false
		side.mu.Unlock()
	}
}
