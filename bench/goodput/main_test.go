package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEachPoolGetsACurve(t *testing.T) {
	curves, err := read(strings.NewReader(`goos: linux
BenchmarkGoodput/load=1/pool=database-sql-2   1   0.5 goodput
BenchmarkGoodput/load=1/pool=nestpgx-2        1   1.0 goodput
BenchmarkGoodput/load=2/pool=database-sql-2   1   0.25 goodput
`))
	require.NoError(t, err)
	assert.Equal(t, []*curve{{"database-sql", []point{{1, 0.5}, {2, 0.25}}}, {"nestpgx", []point{{1, 1}}}}, curves)
	assert.Contains(t, draw(curves), `points="310,180 560,245"`)

	_, err = read(strings.NewReader("PASS"))
	assert.Error(t, err)
}
