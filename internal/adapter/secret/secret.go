// Package secret keeps the passwords of a connection string out of errors. The adapters and the
// broker pass the errors of their dials through it.
//
// A driver that misreads a mistyped string takes the password, or a piece of it,
// for a user, a host or a setting, and then it or the server quotes that.
package secret

import (
	"errors"
	"regexp"
	"strings"
)

const mask = "xxxxx"

// Secrets are the passwords of one connection string. They are safe for concurrent use.
type Secrets struct{ spellings []spelling }

// In finds the passwords in connString, which may be malformed and of any
// driver's syntax. It is "" if unknown; only what looks like a password is then hidden.
func In(connString string) *Secrets {
	s := new(Secrets)
	found := passwordsIn(connString)
	public := []byte(lower(connString))
	for _, p := range found {
		clear(public[p.start:p.end])
	}
	for _, p := range found {
		s.spellings = append(s.spellings, spell(connString, p, string(public))...)
	}
	return s
}

// Hide returns err itself if its text shows no secret. Otherwise it returns an
// error with masked text, in which [errors.Is] and [errors.As] find what they find in err.
func (s *Secrets) Hide(err error) error {
	if err == nil {
		return nil
	}
	text := err.Error()
	if masked := s.mask(text); masked != text {
		return &hidden{masked, err}
	}
	return err
}

// telltales match a password, as their first group, whatever string it came from.
var telltales = []*regexp.Regexp{
	regexp.MustCompile(`(?i)(?:password|passwd|pwd)\s*=\s*('(?:\\.|[^'\\])*'|\\?"[^"\s][^"]*"|\{[^}]*\}|\S*[^\s"'` + "`" + `:,)])`),
	regexp.MustCompile(`://[^\s:/@\[]*:(\S+)@`),
	regexp.MustCompile(`://[^\s:/@\[]*:(\d*[^\d\s/?,.;:)"'` + "`" + `][^"@\n` + "`" + `]*)`), // cut short, or with spaces
	regexp.MustCompile(`\w:(\S+)@(?:tcp[46]?|unix)\(`),
}

func (s *Secrets) mask(text string) string {
	secret := make([]bool, len(text))
	mark := func(start, end int) {
		for i := start; i < end; i++ {
			secret[i] = true
		}
	}
	for _, telltale := range telltales {
		for _, match := range telltale.FindAllStringSubmatchIndex(text, -1) {
			mark(match[2], match[3])
		}
	}
	folded := lower(text)
	for _, spelling := range s.spellings {
		spelling.findEchoes(folded, mark)
	}

	var b strings.Builder
	for i := range len(text) {
		if !secret[i] {
			b.WriteByte(text[i])
		} else if i == 0 || !secret[i-1] {
			b.WriteString(mask)
		}
	}
	return b.String()
}

// hidden has no Unwrap, since error reporters print each link of a chain.
type hidden struct {
	text  string
	cause error
}

func (e *hidden) Error() string        { return e.text }
func (e *hidden) GoString() string     { return e.text }
func (e *hidden) Is(target error) bool { return errors.Is(e.cause, target) }
func (e *hidden) As(target any) bool   { return errors.As(e.cause, target) }
