// Package owner answers "who is asking?". It owns the tokens in contexts, the ancestors of a
// request, and the stack of permits that each owner holds in one pool. The root package calls it:
// owner.go for tokens, and partition.go for the stacks.
package owner

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/nestpool/nestpool/internal/goroutine"
)

// An ID names an owner in every pool. Those of tokens are negative, and 0 is nobody.
type ID = int64

// A Thread is a goroutine, and the job that it is doing, if any. A job is an owner
// of its own, and the goroutine's child.
type Thread = goroutine.Thread

// Current returns the calling thread.
func Current() Thread { return goroutine.Current() }

// A Token is an owner's identity in a context. It holds nothing of any pool's.
type Token struct {
	id     ID
	parent *Token
	maker  Thread
	joint  bool
	fatal  atomic.Pointer[error]
}

var lastToken atomic.Int64

// Init makes t a new token of the calling thread's. parent may be nil.
func (t *Token) Init(parent *Token, joint bool) {
	t.id, t.parent, t.maker, t.joint = lastToken.Add(-1), parent, Current(), joint
}

// Holder returns the token that a connection taken for t's sake counts against:
// t, unless its parent counts every hold against itself.
func (t *Token) Holder() *Token {
	if t.parent != nil && t.parent.joint {
		return t.parent
	}
	return t
}

// NoteFatal tells t's ancestors of an error that has broken a connection of t's.
func (t *Token) NoteFatal(err error) {
	for up := t.parent; up != nil; up = up.parent {
		up.fatal.Store(&err)
	}
}

// Fatal returns what a descendant last noted, or nil.
func (t *Token) Fatal() error {
	if err := t.fatal.Load(); err != nil {
		return *err
	}
	return nil
}

// Ancestors are the owner of a request, and then everyone else whose permits count
// toward its level. One may be named twice.
type Ancestors struct {
	few    [4]ID // so that the usual ones need no allocation
	many   []ID
	parent ID // the first that is neither the holder nor its goroutine
	len    int32

	// own is how many are the owner and its ancestors, if a unit's first user asks on its behalf.
	own         int32
	byGoroutine bool
	isAlone     bool
}

// Add appends the ancestors of a request with token t, which may be nil. The asker is
// the zero Thread unless owners are goroutines, for which a token stands for its maker.
// A second call adds a unit's first user, who asks on the unit's behalf.
func (l *Ancestors) Add(t *Token, asker Thread, byGoroutine bool) {
	l.own, l.byGoroutine = l.len, byGoroutine
	if l.many != nil {
		l.many = slices.Clip(l.many) // l may be a copy
	}
	joint := t != nil && t.joint
	var last Thread
	if !joint {
		last = l.addThread(asker)
	}
	alone := l.len
	for ; t != nil; t = t.parent {
		if t.joint || !byGoroutine {
			l.add(t.id)
		}
		if byGoroutine && t.maker != last {
			last = l.addThread(t.maker)
		}
	}
	if joint && asker != last {
		l.addThread(asker)
	}
	if next := max(alone, 1); l.own == 0 && next < l.len {
		l.parent = l.IDs()[next]
	}
	l.isAlone = l.own == 0 && l.len == alone
}

func (l *Ancestors) addThread(t Thread) Thread {
	if t.Job != 0 {
		l.add(t.Job)
	}
	if t.Goroutine != 0 {
		l.add(t.Goroutine)
	}
	return t
}

func (l *Ancestors) add(id ID) {
	switch {
	case int(l.len) < len(l.few):
		l.few[l.len] = id
	case l.many != nil:
		l.many = append(l.many, id)
	default:
		l.many = append(append(make([]ID, 0, 4*len(l.few)), l.few[:]...), id)
	}
	l.len++
}

// IDs returns the owners, the holder first.
func (l *Ancestors) IDs() []ID {
	if l.many != nil {
		return l.many
	}
	return l.few[:l.len]
}

// Holder returns the owner that the permit will count against, or 0.
func (l *Ancestors) Holder() ID { return l.few[0] }

// Parent returns the holder's parent, or 0.
func (l *Ancestors) Parent() ID { return l.parent }

// IsAlone reports whether it names nobody but the asking thread.
func (l *Ancestors) IsAlone() bool { return l.isAlone }

// HasFirstUser reports whether someone else asks on the holder's behalf.
func (l *Ancestors) HasFirstUser() bool { return l.own > 0 }

// Describe names an owner for a report. It is "" for nobody.
func Describe(id ID) string {
	switch {
	case id == 0:
		return ""
	case id < 0:
		return fmt.Sprint("token ", -id)
	case id >= goroutine.FirstJobID:
		return fmt.Sprint("request ", id-goroutine.FirstJobID)
	}
	return fmt.Sprint("goroutine ", id)
}
