package secret

import (
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A spelling is a connection string as a message might quote it, in lower case.
type spelling struct {
	password
	text   string
	public string // the string without its passwords
}

// spell returns the ways in which parsers and formatters may rewrite a password and what is round it.
func spell(s string, p password, public string) (all []spelling) {
	for _, read := range []func(string) string{strings.Clone, percentDecode, unescape, strings.ToLower} {
		for _, write := range []func(string) string{strings.Clone, quote, url.PathEscape} {
			before, value := write(read(s[:p.start])), write(read(s[p.start:p.end]))
			text := lower(before + value + write(read(s[p.end:])))
			one := spelling{password{len(before), len(before) + len(value), p.fragile}, text, public}
			if !slices.Contains(all, one) {
				all = append(all, one)
			}
		}
	}
	return all
}

// findEchoes marks the parts of message that repeat the password, or some of it.
func (s spelling) findEchoes(message string, mark func(start, end int)) {
	// A password may be any word. It is surely meant if it follows the same word as in the string.
	lead := strings.TrimRightFunc(s.text[:s.start], func(r rune) bool { return !isWord(r) })
	lead = s.text[len(strings.TrimRightFunc(lead, isWord)):s.start]
	value := s.text[s.start:s.end]
	for i := range len(message) {
		rest := message[i:]
		if lead != "" && strings.HasSuffix(message[:i], lead) {
			if n := commonPrefix(rest, value); n == len(value) || isEdge(message, i+n) {
				mark(i, i+n)
			}
		}
		if strings.HasPrefix(rest, value) && isUnusual(value) && !strings.Contains(s.public, value) {
			mark(i, i+len(value))
		}
		if s.fragile && isEdge(message, i) {
			mark(i, i+s.longestPiece(message, i))
		}
	}
}

// longestPiece measures the piece of a fragile password that begins at message[i].
func (s spelling) longestPiece(message string, i int) (longest int) {
	const (
		quotes    = "\"'`"
		telling   = 4  // a shorter word may be there by chance
		truncated = 12 // as may a shorter start of a word
	)
	value := s.text[s.start:s.end]
	for j := range len(value) {
		if value[j] != message[i] || !isEdge(value, j) {
			continue
		}
		for n := commonPrefix(message[i:], value[j:]); n > longest; n-- {
			piece, before, after := value[j:j+n], byteAt(message, i-1), byteAt(message, i+n)
			if !isEdge(message, i+n) || !strings.ContainsFunc(piece, isWord) || hasWord(s.public, piece) {
				continue
			}
			quoted := strings.ContainsAny(before, quotes) && before == after
			setOff := strings.ContainsAny(before, quotes+"=:/@(") || strings.ContainsAny(after, quotes+"@")
			if quoted || n >= truncated || isEdge(value, j+n) && (n >= telling || setOff) {
				longest = n
			}
		}
	}
	return longest
}

// isUnusual reports whether no message would have the word by chance.
func isUnusual(word string) bool {
	const letters = "abcdefghijklmnopqrstuvwxyz"
	return len(word) >= 20 || len(word) >= 6 && strings.ContainsAny(word, letters) && strings.Trim(word, letters+" -_") != ""
}

func isWord(r rune) bool { return 'a' <= r && r <= 'z' || '0' <= r && r <= '9' || r >= 0x80 }

// isEdge reports whether s can be cut at i without cutting a word.
func isEdge(s string, i int) bool {
	return i == 0 || i == len(s) || !isWord(rune(s[i-1])) || !isWord(rune(s[i]))
}

func hasWord(s, word string) bool {
	for i := range len(s) {
		if strings.HasPrefix(s[i:], word) && isEdge(s, i) && isEdge(s, i+len(word)) {
			return true
		}
	}
	return false
}

func byteAt(s string, i int) string {
	if i < 0 || i >= len(s) {
		return " "
	}
	return s[i : i+1]
}

func commonPrefix(a, b string) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// lower folds only ASCII, so that every byte keeps its place.
func lower(s string) string {
	b := []byte(s)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] += 'a' - 'A'
		}
	}
	return string(b)
}

var (
	percentEscape   = regexp.MustCompile(`%[[:xdigit:]]{2}`)
	backslashEscape = regexp.MustCompile(`\\(.)`)
)

// percentDecode leaves bad escapes as they are, where net/url would give up.
func percentDecode(s string) string {
	return percentEscape.ReplaceAllStringFunc(s, func(escape string) string {
		decoded, _ := url.PathUnescape(escape)
		return decoded
	})
}

func unescape(s string) string { return backslashEscape.ReplaceAllString(s, "$1") }

func quote(s string) string {
	quoted := strconv.Quote(s)
	return quoted[1 : len(quoted)-1]
}
