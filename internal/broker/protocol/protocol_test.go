//go:build linux

package protocol

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const get = "G\x01\x00\x00\x00\x00\x00\x00\x00\x02\x00\x02\x00\x03pwabc"

func TestTheLayoutOfAMessageIsFixed(t *testing.T) {
	packet, err := Message{Kind: Get, Number: 2, Text: "pw", Data: []byte("abc")}.Encode()
	require.NoError(t, err)
	assert.Equal(t, get, string(packet))
	_, err = Message{Text: strings.Repeat("x", MaxSize)}.Encode()
	assert.ErrorContains(t, err, "above the limit")
}

func TestOnlyAHelloMaySayMore(t *testing.T) {
	_, err := Parse([]byte(get + "more"))
	assert.ErrorIs(t, err, ErrMalformed)
	m, err := Parse([]byte("H" + get[1:] + "more"))
	assert.NoError(t, err)
	assert.Equal(t, Message{Kind: Hello, Number: 2, Text: "pw", Data: []byte("abc")}, m)
}

func FuzzParse(f *testing.F) {
	for i := range len(get) + 1 {
		f.Add([]byte(get[:i]))
		f.Add([]byte(get[:i] + "\xff" + get[min(i+1, len(get)):]))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		m, err := Parse(packet)
		if err != nil {
			require.ErrorIs(t, err, ErrMalformed)
			return
		}
		again, err := m.Encode()
		require.NoError(t, err)
		if m.Kind == Hello {
			packet = packet[:len(again)]
		}
		require.Equal(t, packet, again)
	})
}

func bothEnds(t *testing.T) (broker, client *Word, fd int) {
	broker, fd, err := NewWord()
	require.NoError(t, err)
	t.Cleanup(func() { CloseFile(fd) })
	client, err = MapWord(fd)
	require.NoError(t, err)
	return broker, client, fd
}

func TestOfAClaimAndARecallOnlyOneWins(t *testing.T) {
	broker, client, _ := bothEnds(t)
	for range 2000 {
		broker.Grant(time.Now())
		require.True(t, client.Claim())
		seen := client.Park(time.Now())
		var isClaimed, isTaken bool
		var both sync.WaitGroup
		both.Go(func() { isClaimed = client.Claim() })
		both.Go(func() { isTaken = broker.Take(seen) })
		both.Wait()
		require.NotEqual(t, isClaimed, isTaken)
	}
}

func TestALoanThatWasUsedMeanwhileIsNotTaken(t *testing.T) {
	broker, client, _ := bothEnds(t)
	seen := client.Park(time.Now())
	client.Claim()
	client.Park(time.Now())
	assert.False(t, broker.Take(seen))
}

func TestNeitherEndCanCutOffThePage(t *testing.T) {
	_, _, fd := bothEnds(t)
	assert.ErrorIs(t, unix.Ftruncate(fd, 0), unix.EPERM)
}
