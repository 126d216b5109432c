//go:build linux

package sessions

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// A Class is all that a login depends on. A session never serves another.
type Class struct {
	key        string
	password   string
	parameters map[string]string
}

// salt keeps a class's key from being a means to guess its password.
var salt = rand.Text()

// NewClass takes parameters as a startup message has them: names and values that each end
// in a zero byte, and then one more.
func NewClass(password string, startup []byte) (*Class, error) {
	fields := strings.Split(string(startup), "\x00")
	end := len(fields) - 2
	if end < 0 || end%2 != 0 || fields[end] != "" || fields[end+1] != "" || strings.Contains(password, "\x00") {
		return nil, errors.New("the startup parameters or the password are not well formed")
	}
	c := &Class{password: password, parameters: map[string]string{}}
	for pair := range slices.Chunk(fields[:end], 2) {
		if pair[0] == "" {
			return nil, errors.New("a startup parameter has no name")
		}
		c.parameters[pair[0]] = pair[1]
	}
	text := []byte(salt + password + "\x00")
	for _, name := range slices.Sorted(maps.Keys(c.parameters)) {
		text = fmt.Appendf(text, "%s\x00%s\x00", name, c.parameters[name])
	}
	sum := sha256.Sum256(text)
	c.key = fmt.Sprintf("%x", sum[:16])
	return c, nil
}

// A Label is what may be shown of a class.
type Label struct {
	User        string `json:"user"`
	Database    string `json:"database"`
	Application string `json:"application,omitempty"`
}

// looksSecret matches a value into which a mistyped connection string has put its password.
var looksSecret = regexp.MustCompile(`(?is)password\s*=|:.*@`)

// Label has no password, even if the client's string was mistyped.
func (c *Class) Label() Label {
	shown := func(value string) string {
		if looksSecret.MatchString(value) {
			return "(hidden)"
		}
		return value
	}
	p := c.parameters
	return Label{shown(p["user"]), shown(cmp.Or(p["database"], p["user"])), shown(p["application_name"])}
}
