package locks

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A scene builds a Picture. A loan's session is its index plus 1, and other clients' are 100 or more.
type scene struct{ Picture }

func newScene() *scene { return &scene{Picture{Sessions: map[int64]Session{}, IsWhole: true}} }

// idle adds a loan in a transaction, and returns its session.
func (s *scene) idle(goroutine int64) int64 {
	s.Loans = append(s.Loans, Loan{Session: int64(len(s.Loans) + 1), Holder: goroutine, InTransaction: true})
	s.Sessions[int64(len(s.Loans))] = Session{IsIdle: true}
	return int64(len(s.Loans))
}

// statement adds a loan with a call that is younger than those before it.
func (s *scene) statement(goroutine int64, blockers ...int64) int64 {
	s.call(goroutine, len(s.Loans))
	s.Loans = append(s.Loans, Loan{Session: int64(len(s.Loans) + 1), Holder: goroutine})
	s.blocked(int64(len(s.Loans)), blockers...)
	return int64(len(s.Loans))
}

func (s *scene) call(goroutine int64, loan int) {
	s.Calls = append(s.Calls, Call{goroutine, loan, time.Hour - time.Duration(len(s.Calls))})
}

func (s *scene) blocked(session int64, by ...int64) {
	s.Sessions[session] = Session{IsBlocked: len(by) > 0, Blockers: by}
}

func TestFindNamesOneCallForEachCycle(t *testing.T) {
	for name, tc := range map[string]struct {
		build func(*scene)
		want  []Cycle
	}{
		"its own lock":    {func(s *scene) { s.statement(1, s.idle(1)) }, []Cycle{{0, 0}}},
		"slow":            {func(s *scene) { s.idle(1); s.statement(1) }, nil},
		"a neighbour's":   {func(s *scene) { s.idle(1); s.statement(1, s.idle(2)) }, nil},
		"handed over":     {func(s *scene) { s.statement(1, s.idle(1)); s.Loans[0].IsShared = true }, nil},
		"with bystanders": {func(s *scene) { o := s.idle(1); s.statement(1, o); s.idle(2); s.statement(2, o) }, []Cycle{{0, 0}}},
		"two apart":       {func(s *scene) { s.statement(1, s.idle(1)); s.statement(2, s.idle(2)) }, []Cycle{{1, 2}, {0, 0}}},
		"through another client": {func(s *scene) {
			s.blocked(100, s.idle(1))
			s.statement(1, 100)
		}, []Cycle{{0, 0}}},
		"each other's: the youngest": {func(s *scene) {
			a, b := s.idle(1), s.idle(2)
			s.statement(1, b)
			s.statement(2, a)
		}, []Cycle{{1, 1}}},
		"the inner statement, not one in a transaction": {func(s *scene) {
			s.idle(1)
			s.statement(1, 3)
			s.statement(2, 1)
		}, []Cycle{{0, 0}}},
		"one that the server sees": {func(s *scene) { s.blocked(100, s.statement(1, 100, s.idle(1))) }, nil},
		"through the queue": {func(s *scene) {
			holder := s.idle(1)
			s.idle(2)
			s.statement(2, holder)
			s.call(1, Queued)
			s.call(3, Queued)
		}, []Cycle{{1, 0}}},
		"the queue, beside a loan that can end": {func(s *scene) { s.statement(2, s.idle(1)); s.call(1, Queued); s.idle(3) }, nil},
		"the queue, beside a loan that changed": {func(s *scene) { s.statement(2, s.idle(1)); s.call(1, Queued); s.IsWhole = false }, nil},
		"the queue, with no lock":               {func(s *scene) { s.idle(1); s.idle(2); s.call(1, Queued); s.call(2, Queued) }, nil},
	} {
		s := newScene()
		tc.build(s)
		assert.Equal(t, tc.want, Find(s.Picture), name)
	}
}

// finishes plays a picture out, and reports whether every statement ends once the failed calls have.
func finishes(p Picture, failed []Cycle) bool {
	ended := map[int64]bool{}
	for _, c := range failed {
		ended[p.Loans[p.Calls[c.Call].Loan].Session] = true
	}
	for range p.Loans {
		for _, l := range p.Loans {
			waits := slices.ContainsFunc(p.Sessions[l.Session].Blockers, func(s int64) bool { return !ended[s] })
			if p.Sessions[l.Session].IsIdle {
				waits = slices.ContainsFunc(p.Calls, func(c Call) bool { return c.Goroutine == l.Holder && !ended[p.Loans[c.Loan].Session] })
			}
			ended[l.Session] = ended[l.Session] || !waits
		}
	}
	return !slices.ContainsFunc(p.Loans, func(l Loan) bool { return !ended[l.Session] })
}

func TestFailingWhatFindNamesIsNeededAndEnough(t *testing.T) {
	withCycles := 0
	for seed := range uint64(2000) {
		r, s := rand.New(rand.NewPCG(seed, 0)), newScene()
		for goroutine := range int64(6) {
			for range r.IntN(3) {
				s.idle(goroutine)
			}
		}
		for goroutine := range int64(6) {
			var blockers []int64 // earlier sessions only, so that the server sees no deadlock
			for range min(r.IntN(3), len(s.Loans)) {
				blockers = append(blockers, 1+r.Int64N(int64(len(s.Loans))))
			}
			s.statement(goroutine, blockers...)
		}
		cycles := Find(s.Picture)
		require.True(t, finishes(s.Picture, cycles), "seed %d", seed)
		require.Equal(t, cycles == nil, finishes(s.Picture, nil), "seed %d", seed)
		withCycles += min(1, len(cycles))
	}
	assert.InDelta(t, 1000, withCycles, 800)
}

func TestSuspectGoesByTheServerIfThatNamesAHolder(t *testing.T) {
	for name, tc := range map[string]struct {
		build     func(*scene)
		isSuspect bool
	}{
		"another goroutine's idle transaction": {func(s *scene) { s.statement(2, s.idle(1)) }, true},
		"another client's lock":                {func(s *scene) { s.idle(1); s.statement(1, 100) }, false},
		"slow":                                 {func(s *scene) { s.idle(1); s.statement(1) }, false},
		"no holder is named":                   {func(s *scene) { s.idle(1); s.Sessions[s.statement(1)] = Session{IsBlocked: true} }, true},
		"its own transaction has no id":        {func(s *scene) { s.idle(1); s.statement(1, 100); s.Loans[0].Session = 0 }, true},
		"no answer":                            {func(s *scene) { s.idle(1); s.statement(1); s.Sessions = nil }, true},
		"no answer, and not nested":            {func(s *scene) { s.idle(1); s.statement(2); s.Sessions = nil }, false},
		"no answer, and no transaction":        {func(s *scene) { s.idle(1); s.statement(1); s.Sessions, s.Loans[0].InTransaction = nil, false }, false},
	} {
		s := newScene()
		tc.build(s)
		_, ok := Suspect(s.Picture, 0)
		assert.Equal(t, tc.isSuspect, ok, name)
	}
}

func TestMariaDBNamesNoBlockerAmongSeveralThatHaveOnlyRead(t *testing.T) {
	waiter, reader := []string{"0", "1", "77", "1", "0"}, []string{"0", "2", "0", "1", ""}
	asker, otherReader := []string{"1", "9", "0", "0", ""}, []string{"0", "3", "0", "1", ""}
	sessions := map[int64]Session{}
	addWaits(sessions, [][]string{waiter, reader, asker})
	assert.Equal(t, map[int64]Session{1: {IsBlocked: true, Blockers: []int64{2}}}, sessions)

	clear(sessions)
	addWaits(sessions, [][]string{waiter, reader, otherReader, asker})
	assert.Equal(t, map[int64]Session{1: {IsBlocked: true}}, sessions)
}

func TestOnlyTheServersCancellationIsOne(t *testing.T) {
	assert.True(t, IsCancellation(errors.New("Error 1317 (70100): Query execution was interrupted")))
	assert.False(t, IsCancellation(errors.New("Error 1062 (23000): Duplicate entry")))
}
