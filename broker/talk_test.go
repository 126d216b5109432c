package broker

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestASessionIsAtRestOnlyWhenAllIsAnsweredOutsideATransaction(t *testing.T) {
	ready, inTx := frame('Z', []byte("I")), frame('Z', []byte("T"))
	query, parse, sync := frame('Q', []byte("x\x00")), frame('P', []byte("abc")), frame('S', nil)
	for name, c := range map[string]struct {
		requests, replies [][]byte
		isAtRest          bool
	}{
		"new":                       {isAtRest: true},
		"answered":                  {[][]byte{query}, [][]byte{ready}, true},
		"unanswered":                {[][]byte{query}, nil, false},
		"in a transaction":          {[][]byte{query}, [][]byte{inTx}, false},
		"a row that ends as ready":  {[][]byte{query}, [][]byte{frame('D', ready)}, false},
		"half of a pipeline":        {[][]byte{parse, sync, parse, sync}, [][]byte{ready}, false},
		"a pipeline":                {[][]byte{parse, sync, parse, sync}, [][]byte{ready, ready}, true},
		"a request with no sync":    {[][]byte{query, parse}, [][]byte{ready}, false},
		"half of a request":         {[][]byte{query[:3]}, nil, false},
		"a copy":                    {[][]byte{query, frame('d', query), frame('c', nil)}, [][]byte{ready}, true},
		"a notification afterwards": {[][]byte{query}, [][]byte{ready, frame('A', []byte("x"))}, true},
	} {
		for _, size := range []int{1, 2, 7, 1000} {
			var talk talk
			for piece := range slices.Chunk(bytes.Join(c.requests, nil), size) {
				talk.requested(piece)
			}
			for piece := range slices.Chunk(bytes.Join(c.replies, nil), size) {
				talk.replied(piece)
			}
			assert.Equal(t, c.isAtRest, talk.isAtRest(), "%s, in pieces of %d", name, size)
		}
	}
}

func TestAClientOwesRowsFromTheServersCallUntilItEndsThem(t *testing.T) {
	for steps, owes := range map[string]bool{ // > is a request, and < a reply
		">Q": false, ">Q<G": true, ">Q<G>d": true, ">Q<G>d>c": false, ">Q<G>f": false, ">Q>d>c<G": false,
		">E<G>c>S": false, ">Q<G<E<Z": false, ">Q<G<E<Z>c>Q<G": true,
	} {
		var talk talk
		for step := range slices.Chunk([]byte(steps), 2) {
			if message := frame(step[1], []byte("I")); step[0] == '>' {
				talk.requested(message)
			} else {
				talk.replied(message)
			}
		}
		assert.Equal(t, owes, talk.owesRows(), steps)
	}
}
