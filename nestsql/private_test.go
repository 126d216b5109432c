package nestsql

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
)

// If this fails on a new release of Go, the inner DB's setters no longer reach the pool.
func TestThisReleaseOfGoHasTheFieldsThatAreRead(t *testing.T) {
	assert.NotZero(t, privateOf(new(sql.DB)))
}
