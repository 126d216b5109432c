package secret

import (
	"regexp"
	"strings"
)

// A password is a span of a connection string. Where its end is in doubt, the span is the longest.
type password struct {
	start, end int
	fragile    bool // a parser may cut it up, and quote a piece alone
}

var (
	passwordKey = regexp.MustCompile(`(?i)(?:password|passwd|pwd|\bpass)["']?\s*[=:]\s*`)
	quotedValue = regexp.MustCompile(`^('(?:\\.|[^'\\])*')(?:\s*$|\s+\w+\s*=)`)
	nextSetting = regexp.MustCompile(`[\s&]+\w+\s*=|;\s*\w+(?: \w+)?\s*=|[\s;]*$`)

	// An @ in the value of a URL's parameter does not end a password.
	soundURL  = regexp.MustCompile(`^(?:[^@/?]*@[^@/?]*|[^@/?:]*(?::\d+)?)/[\w.-]*\?\w+=`)
	userEnd   = regexp.MustCompile(`^[^\s=:]*:`)
	notAPort  = regexp.MustCompile(`^\d*[^\d\s/?,"'][^/]*`)
	urlSafe   = regexp.MustCompile(`^(?:[\w.~!$*+-]|%[[:xdigit:]]{2})*$`)
	mysqlTail = regexp.MustCompile(`^@(?:\w+\(.*\))?/`)
)

func passwordsIn(connString string) []password {
	var found []password
	if p, ok := afterUser(connString); ok {
		found = append(found, p)
	}
	for _, key := range passwordKey.FindAllStringIndex(connString, -1) {
		if p := afterKey(connString, key[0], key[1]); p.end > p.start {
			found = append(found, p)
		}
	}
	return found
}

// afterKey reads the value of password=, in any of the syntaxes that have keys.
func afterKey(s string, key, start int) password {
	rest := s[start:]
	if quoted := quotedValue.FindStringSubmatch(rest); quoted != nil {
		// After an empty setting, the key is read as that one's value and the quotes count for nothing.
		swallowed := strings.HasSuffix(strings.TrimSpace(strings.TrimSuffix(s[:key], "ssl")), "=")
		return password{start + 1, start + len(quoted[1]) - 1, swallowed}
	}
	from := 0
	if i := strings.IndexAny(rest, `'"{`); i == 0 {
		from = strings.IndexAny(rest[1:], `'"}`) + 1
	}
	value := rest[:from+nextSetting.FindStringIndex(rest[from:])[0]]
	separators := " \t\r\n'\";"
	if strings.Contains(s[:key], "?") {
		separators += "&#%@/="
	}
	return password{start, start + len(value), strings.ContainsAny(value, separators)}
}

// afterUser reads user:password@, in a URL or a MySQL DSN.
func afterUser(s string) (p password, ok bool) {
	rest, isURL := s, false
	if scheme, after, found := strings.Cut(s, "://"); found && !strings.Contains(scheme, "@") {
		rest, isURL = after, true
	}
	rest = strings.TrimSpace(rest)
	offset := strings.LastIndex(s, rest)
	if head := soundURL.FindString(rest); isURL && head != "" {
		rest = head
	}
	user := userEnd.FindString(rest)
	if user == "" || user[0] == '[' {
		return password{}, false
	}
	rest, start := rest[len(user):], offset+len(user)
	at := strings.LastIndexByte(rest, '@')
	if at < 0 { // there is no password, or the @ is missing
		n := len(notAPort.FindString(rest))
		return password{start, start + n, true}, isURL && n > 0 && !strings.ContainsAny(user, "@/")
	}
	sound := urlSafe.MatchString(rest[:at]) || !isURL && mysqlTail.MatchString(rest[at:])
	return password{start, start + at, !sound}, at > 0
}
