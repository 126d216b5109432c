package main

import (
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestOnlyNestpoolKeepsServing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		require.NoError(t, run(&out))
		assert.Regexp(t, `as pgxpool\) +1?\d% useful`, out.String())
		assert.Regexp(t, `at random +[3-8]\d% useful`, out.String())
		assert.Regexp(t, `nestpool +(9[5-9]|10\d)% useful`, out.String())
	})
}
