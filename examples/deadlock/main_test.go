package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestStockPoolHangsWhereNestpoolFinishes(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(&out, ""))
	assert.Regexp(t, `lock cycle" kind=suspected .*inner=\S+lock.go:\d+ transaction=\S+lock.go:\d+`, out.String())
	before, after, found := strings.Cut(out.String(), "errgroup")
	require.True(t, found)
	for _, scene := range []string{before, after} {
		assert.Regexp(t, `stuck\s+[1-9]\d+\s+0\n`, scene)
		assert.Regexp(t, `finished\s+\d+\s+1000\n`, scene)
		assert.Regexp(t, `peak connections\s+10\s+([2-9]|10)\n`, scene)
	}
}
