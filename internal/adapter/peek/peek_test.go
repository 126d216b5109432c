package peek

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOnlyAFieldOfTheExpectedShapeIsFound(t *testing.T) {
	value := struct{ count int }{7}
	assert.Same(t, &value.count, Field[int](&value, "count"))
	assert.Nil(t, Field[int64](&value, "count"))
	assert.Nil(t, Field[int](&value, "total"))
	assert.Nil(t, Field[int](value, "count"))
	assert.Nil(t, Field[int](nil, "count"))
}
