package nestpool

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAtTheCapTheLeastRecentlyUsedClassIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 3, Reserved: []int{}, Classes: map[string]ClassOptions{"kept": {Min: 1}}})
		use := func(class string) int { pass(time.Millisecond); return nextID(WithClass(t.Context(), class), t, p) }
		var ids []int
		for _, class := range []string{"kept", "a", "b", "a", "c", "a", "kept", "b"} {
			ids = append(ids, use(class))
		}
		assert.Equal(t, []int{1, 2, 3, 2, 4, 2, 1, 5}, ids)
		assert.Equal(t, []int64{3, 5}, []int64{p.Stats().ClassHits, p.Stats().ClassMisses})
		assert.NoError(t, together(3, func() error { return nest(t.Context(), p, 1) }))
		assert.Equal(t, 3, p.Stats().Partitions[0].Peak, "a minimum gives way to a permit")
	})
}

func TestAFullClassHoldsBackOnlyItsOwnFirstRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 4, ClassDefaults: ClassOptions{Max: 1}, MaxWaiting: 3})
		a := WithClass(t.Context(), "a")
		owner := WithOwner(a)
		held := mustAcquire(owner, t, p)
		leaving, leave := context.WithCancel(a)
		startAcquire(leaving, p)
		var log grantLog
		log.join(a, t, p, "a1")
		log.join(a, t, p, "a2")
		assert.Equal(t, 3, p.Stats().Partitions[0].Waiting)
		assert.ErrorIs(t, nest(a, p, 1), ErrQueueFull)

		assert.NoError(t, nest(WithClass(t.Context(), "b"), p, 1))
		assert.NoError(t, nest(owner, p, 2))
		leave()
		held.Release()
		assert.Equal(t, []string{"a1", "a2"}, log.order())
	})
}

func TestAClassHasItsOwnMinimumAndUnusedTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{
			Primary: 6, ClassDefaults: ClassOptions{UnusedTimeout: time.Minute}, Classes: map[string]ClassOptions{"kept": {Min: 1}},
		})
		for _, class := range []string{"", "kept", "other"} {
			fill(WithClass(t.Context(), class), t, p, 2)
		}
		pass(2 * time.Minute)
		assert.Equal(t, 3, p.Stats().Open)
		pass(30 * time.Minute)
		assert.Equal(t, 1, p.Stats().Open)
	})
}

func TestOneTenantsTroubleIsItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(ctx context.Context, _ int) error {
			return map[string]error{"locked out": errRefused}[ClassOf(ctx)]
		}}
		p := newPool(t, s.driver(), Options{})
		good := WithClass(t.Context(), "good")
		for range 10 {
			assert.ErrorIs(t, nest(WithClass(t.Context(), "locked out"), p, 1), errRefused)
		}
		start := time.Now()
		id := nextID(good, t, p)
		assert.Zero(t, time.Since(start))
		require.Error(t, p.Do(WithClass(t.Context(), "broken"), failWith(errBroken)))
		assert.Equal(t, id, nextID(good, t, p))
	})
}

func TestQuietClassesAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := fakeServer{onConnect: func(_ context.Context, id int) error { return []error{nil, errRefused}[id%2] }}
		p := newPool(t, s.driver(), Options{Primary: 8, ClassDefaults: ClassOptions{Max: 2}})
		for i := range 10_000 {
			c, _ := p.Acquire(WithClass(t.Context(), fmt.Sprint(i)))
			c.Release()
		}
		pass(time.Minute)
		assert.Len(t, p.engine.classes, p.Stats().Open)
	})
}

func TestBadClassAndSharingOptionsNameTheirField(t *testing.T) {
	for field, o := range map[string]Options{
		"ClassDefaults.Max": {ClassDefaults: ClassOptions{Max: -1}},
		`Classes["a"].Min`:  {ClassDefaults: ClassOptions{Max: 1}, Classes: map[string]ClassOptions{"a": {Min: 2}}},
		"Options.Sharing":   {Sharing: 3},
		"ForceSharing":      {ForceSharing: -1},
	} {
		_, err := New(new(fakeServer).driver(), o)
		assert.ErrorContains(t, err, field)
	}
}

func TestAFullClassDoesNotUseUpMaxWaitingForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, Options{Primary: 2, Reserved: []int{}, MaxWaiting: 2, ClassDefaults: ClassOptions{Max: 1}})
		ctx, cancel := context.WithCancel(t.Context())
		defer synctest.Wait()
		defer cancel()
		for _, class := range []string{"noisy", "other"} {
			defer startAcquire(WithClass(ctx, class), p).conn.Release()
		}
		startAcquire(WithClass(ctx, "noisy"), p)
		startAcquire(WithClass(ctx, "noisy"), p)
		quiet := startAcquire(WithClass(ctx, "quiet"), p)
		cancel()
		_, err := quiet.result()
		assert.NotErrorIs(t, err, ErrQueueFull)
	})
}
