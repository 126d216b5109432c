package nestpool

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// taggingPool has the chosen hooks, which write down their calls.
func taggingPool(t *testing.T, retag, reset bool) (*fakePool, *[]string) {
	calls := new([]string)
	d := new(fakeServer).driver()
	if retag {
		d.Retag = func(_ context.Context, c *fakeConn, from, to string) error {
			*calls = append(*calls, fmt.Sprintf("%d:%s>%s", c.id, from, to))
			return map[string]error{"bad": errRefused}[from]
		}
	}
	if reset {
		d.Reset = func(_ context.Context, c *fakeConn) error {
			*calls = append(*calls, fmt.Sprintf("%d:reset", c.id))
			return nil
		}
	}
	return newPool(t, d, Options{}), calls
}

func tagged(t *testing.T, p *fakePool, tags ...string) {
	for _, tag := range tags {
		c := mustAcquire(t.Context(), t, p)
		defer c.Release()
		c.SetTag(tag)
	}
}

func TestAMatchingTagIsPreferred(t *testing.T) {
	p, calls := taggingPool(t, true, true)
	tagged(t, p, "de", "fr", "en")
	assert.Equal(t, 2, nextID(WithTag(t.Context(), "fr"), t, p))
	assert.Empty(t, *calls)
	assert.Equal(t, 2, nextID(WithTag(t.Context(), "it"), t, p))
	assert.Equal(t, []string{"2:fr>it"}, *calls)
	assert.Equal(t, []int64{1, 1}, []int64{p.Stats().TagHits, p.Stats().TagMisses})
}

func TestNobodyGetsAnotherStateAsItIs(t *testing.T) {
	ctx := context.Background()
	for _, tc := range []struct {
		retag, reset bool
		ctx          context.Context
		id           int
		tag          string
		calls        []string
	}{
		{true, true, ctx, 1, "", []string{"1:reset"}},
		{true, false, ctx, 1, "", []string{"1:de>"}},
		{false, false, ctx, 2, "", nil},
		{false, true, WithTag(ctx, "fr"), 1, "", []string{"1:reset"}},
		{false, false, WithTag(ctx, "fr"), 2, "", nil},
		{true, true, WithClean(WithTag(ctx, "de")), 1, "de", []string{"1:reset", "1:>de"}},
		{true, false, WithClean(ctx), 2, "", nil},
	} {
		p, calls := taggingPool(t, tc.retag, tc.reset)
		tagged(t, p, "de")
		c := mustAcquire(tc.ctx, t, p)
		assert.Equal(t, []any{tc.id, tc.tag, tc.calls}, []any{c.Value().id, c.Tag(), *calls})
		c.Release()
	}
}

func TestACleanConnectionIsOpenedAtTheCapWithoutAResetHook(t *testing.T) {
	p := plainPool(t, Options{Primary: 3, Reserved: []int{}})
	fill(t.Context(), t, p, 3)
	assert.Equal(t, 4, nextID(WithClean(t.Context()), t, p))
	assert.Equal(t, map[Reason]int64{ReasonEvicted: 1}, p.Stats().Closes)
}

func TestAFailedRetagDestroysTheConnection(t *testing.T) {
	p, _ := taggingPool(t, true, false)
	tagged(t, p, "bad")
	assert.Equal(t, 2, nextID(WithTag(t.Context(), "fr"), t, p))
	assert.Equal(t, map[Reason]int64{ReasonCheckFailed: 1}, p.Stats().Closes)
}

func TestAnOwnerGetsItsLastConnectionBackAndCanTell(t *testing.T) {
	for _, tracking := range []Tracking{ByContext, ByGoroutine} {
		p := plainPool(t, Options{Tracking: tracking})
		me, anyone := WithOwner(t.Context()), WithoutOwner(t.Context())
		mine, other := mustAcquire(me, t, p), mustAcquire(anyone, t, p)
		assert.False(t, mine.Resumed())
		mine.Release()
		other.Release()

		mine = mustAcquire(me, t, p)
		require.Equal(t, 1, mine.Value().id)
		assert.True(t, mine.Resumed())
		mine.Release()

		require.Equal(t, 1, nextID(anyone, t, p))
		mine = mustAcquire(me, t, p)
		assert.False(t, mine.Resumed())
		mine.Release()
	}
}
