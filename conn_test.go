package nestpool

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestStaleHandleCannotTouchTheNextLoan(t *testing.T) {
	p := plainPool(t, Options{Primary: 1})
	stale := mustAcquire(t.Context(), t, p)
	value := stale.Value()
	require.NoError(t, stale.StartWork())
	stale.Release()
	next := mustAcquire(t.Context(), t, p)
	defer next.Release()
	require.NoError(t, next.StartWork())

	stale.EndWork()
	stale.Release()
	stale.Discard()
	assert.Nil(t, stale.Value())
	assert.ErrorIs(t, stale.StartWork(), ErrReleased)
	assert.Same(t, value, next.Value())
	assert.EqualValues(t, 1, next.loan.conn.lease.Load()&workMask)
	assert.Equal(t, []int{1, 0, 0}, permitsOut(p))
}

func TestZeroConnIsAnEndedLoan(t *testing.T) {
	var c Conn[*fakeConn]
	c.Release()
	c.Discard()
	c.EndWork()
	assert.Nil(t, c.Value())
	assert.ErrorIs(t, c.StartWork(), ErrReleased)
}

func TestUnpairedEndWorkKeepsTheLoan(t *testing.T) {
	c := mustAcquire(t.Context(), t, plainPool(t, Options{}))
	defer c.Release()
	c.EndWork()
	assert.NotNil(t, c.Value())
}

func TestRacingCopiesEndALoanOnce(t *testing.T) {
	p := plainPool(t, Options{})
	ctx, _ := ownerHolding(t, p, 1)
	for range 300 {
		c := mustAcquire(ctx, t, p)
		var wg sync.WaitGroup
		for _, f := range []func(){c.Release, c.Discard, c.Release, c.EndWork, func() { _ = c.StartWork() }, func() { c.Value() }} {
			wg.Go(f)
		}
		wg.Wait()
		require.Nil(t, c.Value())
		require.Equal(t, []int{1, 0, 0}, permitsOut(p))
	}
}
