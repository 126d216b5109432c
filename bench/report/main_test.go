package main

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRatiosAreTakenWithinEachRound(t *testing.T) {
	var rounds string
	for range 3 {
		rounds += "BenchmarkCycle/a_b/nestpool-2 1 100 ns/op 0 allocs/step\nBenchmarkCycle/a_b/database-sql-2 1 200 ns/op 3 allocs/step\n" +
			"BenchmarkCycle/a_b/nestpool-2 1 300 ns/op 0 allocs/step\nBenchmarkCycle/a_b/database-sql-2 1 600 ns/op 3 allocs/step\n"
	}
	works, err := read(strings.NewReader(rounds))
	require.NoError(t, err)
	assert.Contains(t, table(works), "| Cycle: a b | 200 ns ±50% | 0 | database-sql **2.00** ±0% |")
	assert.Contains(t, draw(works), ">2.00x<")
	assert.NoError(t, xml.Unmarshal([]byte(draw(works)), new(struct{})))

	_, err = read(strings.NewReader(rounds + "BenchmarkCycle/a_b/nestpool-2 1 100 ns/op\n"))
	assert.ErrorContains(t, err, "every round")
}
