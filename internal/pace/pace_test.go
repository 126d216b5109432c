package pace

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nestpool/nestpool/internal/clock"
)

func convinced() *Pacer {
	p := new(Pacer)
	for range evidence + 1 {
		p.Waited()
	}
	return p
}

func TestNothingIsKeptWithoutEvidenceOrAfterAShortLoan(t *testing.T) {
	p := new(Pacer)
	p.Waited()
	assert.Equal(t, clock.Forever, p.Offer(0, time.Hour))
	p = convinced()
	assert.Equal(t, clock.Forever, p.Offer(0, keepFor-1))
	assert.Zero(t, p.Kept())
}

func TestPermitsAreKeptForAsLongAsEachIsClaimedInTime(t *testing.T) {
	p := convinced()
	assert.Equal(t, keepFor, p.Offer(0, keepFor))
	assert.Equal(t, keepFor, p.Offer(10, keepFor))
	p.Granted()
	assert.Equal(t, keepFor+10, p.Expire(keepFor))
	assert.Equal(t, 1, p.Kept())

	assert.Equal(t, clock.Forever, p.Expire(keepFor+10))
	assert.Equal(t, clock.Forever, p.Offer(time.Second, time.Hour), "it needs new evidence")
	assert.Zero(t, p.Kept())
}
