package nestpool

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func failWith(err error) func(context.Context, *fakeConn) error {
	return func(context.Context, *fakeConn) error { return err }
}

func TestPurgePolicies(t *testing.T) {
	for policy, want := range map[PurgePolicy]struct{ open, pings int }{
		0:                {0, 0},
		PurgeFailingOnly: {3, 0},
		PurgeCheckAll:    {3, 3},
	} {
		synctest.Test(t, func(t *testing.T) {
			var s fakeServer
			p := newPool(t, s.driver(), Options{Primary: 4, Purge: policy})
			fill(t.Context(), t, p, 4)
			held := mustAcquire(t.Context(), t, p)
			assert.ErrorIs(t, p.Do(t.Context(), failWith(errBroken)), errBroken)
			synctest.Wait()
			assert.False(t, held.Value().closed.Load(), "a holder is never cut off")
			held.Release()
			assert.Equal(t, want.open, p.Stats().Open)
			fill(t.Context(), t, p, 3)
			fill(t.Context(), t, p, 3)
			assert.Equal(t, want.pings, s.counts().pings)
		})
	}
}

func TestOneOutagePurgesOnce(t *testing.T) {
	for _, policy := range []PurgePolicy{PurgeEntirePool, PurgeCheckAll} {
		p := plainPool(t, Options{Primary: 4, Purge: policy})
		a, b := mustAcquire(t.Context(), t, p), mustAcquire(t.Context(), t, p)
		a.Report(errBroken)
		a.Release()
		fresh := mustAcquire(t.Context(), t, p)
		b.Report(errBroken)
		b.Release()
		a.Report(errBroken)
		assert.EqualValues(t, 1, p.Stats().Purges)
		fresh.Report(errBroken)
		fresh.Release()
		assert.EqualValues(t, 2, p.Stats().Purges, "that is a new outage")
	}
}

func TestTheCallersOwnTroubleNeverPurges(t *testing.T) {
	d := new(fakeServer).driver()
	d.IsFatal = func(error) bool { return true }
	p := newPool(t, d, Options{})
	for _, err := range []error{context.Canceled, fmt.Errorf("read: %w", context.DeadlineExceeded), &Error{}} {
		require.Error(t, p.Do(t.Context(), failWith(err)))
	}
	ctx, cancel := context.WithCancel(t.Context())
	require.Error(t, p.Do(ctx, func(context.Context, *fakeConn) error { cancel(); return errBroken }))
	assert.Zero(t, p.Stats().Purges)
}

func TestANestedFatalErrorIsNotBlamedOnTheOuterConnection(t *testing.T) {
	p := plainPool(t, Options{Purge: PurgeFailingOnly})
	require.Error(t, p.Do(t.Context(), func(ctx context.Context, _ *fakeConn) error {
		return fmt.Errorf("inner: %w", p.Do(ctx, failWith(errBroken)))
	}))
	assert.Equal(t, 1, nextID(t.Context(), t, p))
}

func TestAReadOnlyErrorAfterFailoverCanBeFatal(t *testing.T) {
	errReadOnly := errors.New("read-only transaction")
	d := new(fakeServer).driver()
	d.IsFatal = func(err error) bool { return errors.Is(err, errReadOnly) }
	p := newPool(t, d, Options{})
	fill(t.Context(), t, p, 3)
	require.Error(t, p.Do(t.Context(), failWith(errRefused)))
	assert.Equal(t, 3, p.Stats().Open)
	require.Error(t, p.Do(t.Context(), failWith(errReadOnly)))
	assert.Equal(t, 4, nextID(t.Context(), t, p))
}

func TestPurgeCoversADialInProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: slowDial(time.Second)}
		p := newPool(t, s.driver(), single())
		a := startAcquire(t.Context(), p)
		p.Purge()
		c, err := a.result()
		require.NoError(t, err)
		defer c.Release()
		assert.Equal(t, 2, c.Value().id)
	})
}
