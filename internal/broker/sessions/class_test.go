//go:build linux

package sessions

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAClassIsItsPasswordAndParametersInAnyOrder(t *testing.T) {
	key := func(password, startup string) string {
		c, err := NewClass(password, []byte(startup))
		require.NoError(t, err)
		return c.key
	}
	base := key("pw", "user\x00a\x00database\x00b\x00\x00")
	assert.Equal(t, base, key("pw", "database\x00b\x00user\x00a\x00\x00"))
	assert.NotEqual(t, base, key("", "user\x00a\x00database\x00b\x00\x00"))
	assert.NotEqual(t, base, key("pw", "user\x00b\x00database\x00a\x00\x00"))
	assert.NotEqual(t, base, key("pw", "user\x00a\x00database\x00b\x00options\x00\x00\x00"))
}

func FuzzNewClass(f *testing.F) {
	const startup = "user\x00a\x00database\x00\x00\x00"
	for i := range len(startup) + 1 {
		f.Add("pw", []byte(startup[:i]))
		f.Add("", []byte(startup[i:]))
	}
	f.Fuzz(func(t *testing.T, password string, startup []byte) {
		c, err := NewClass(password, startup)
		if err != nil {
			return
		}
		var again []byte
		for name, value := range c.parameters {
			again = append(again, name+"\x00"+value+"\x00"...)
		}
		same, err := NewClass(password, append(again, 0))
		require.NoError(t, err)
		require.Equal(t, c.key, same.key)
	})
}
