package queue

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nestpool/nestpool/internal/clock"
)

func convinced() *Pacer {
	p := new(Pacer)
	for range minWaits + 1 {
		p.Waited()
	}
	return p
}

func TestNothingIsKeptWithoutEvidenceOrAfterAShortLoan(t *testing.T) {
	p := new(Pacer)
	p.Waited()
	assert.False(t, p.Wants(time.Hour))
	p = convinced()
	assert.False(t, p.Wants(keepFor-1))
	assert.True(t, p.Wants(keepFor))
}

func TestPermitsAreKeptForAsLongAsEachIsClaimedInTime(t *testing.T) {
	p := convinced()
	assert.Equal(t, keepFor, p.Keep(0))
	assert.Equal(t, keepFor, p.Keep(10))
	p.Granted()
	assert.Equal(t, keepFor+10, p.Expire(keepFor))
	assert.Equal(t, 1, p.Kept())

	assert.Equal(t, clock.Forever, p.Expire(keepFor+10))
	assert.False(t, p.Wants(time.Hour), "it needs new minWaits")
	assert.Zero(t, p.Kept())
}
