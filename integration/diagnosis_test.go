package integration

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

// marked returns the file and line that end in the comment "site: " + name.
func marked(t *testing.T, file, name string) string {
	t.Helper()
	text, err := os.ReadFile(file)
	require.NoError(t, err)
	before, _, found := strings.Cut(string(text), "// site: "+name+"\n")
	require.True(t, found)
	return fmt.Sprint(file, ":", strings.Count(before, "\n")+1)
}

type sharedLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *sharedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *sharedLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// forBothAdapters gives test a pool of one, and the sites in transact_test.go of its calls.
func forBothAdapters(t *testing.T, o nestpool.Options, test func(t *testing.T, a adapter, log *sharedLog, rows, begin string)) {
	for kind, api := range map[string]string{"nestpgx": "pgx", "pgx": "sql"} {
		t.Run(api, func(t *testing.T) {
			var log sharedLog
			o.Primary, o.Logger = 1, slog.New(slog.NewTextHandler(&log, nil))
			o.AcquireTimeout, o.StallThreshold = time.Second, 400*time.Millisecond
			a := newAdapter(t, kind, newTarget(t, kind).dsn, o)
			test(t, a, &log, marked(t, "transact_test.go", api+" rows"), marked(t, "transact_test.go", api+" begin"))
		})
	}
}

func TestUnclosedRowsAreTracedToTheirLine(t *testing.T) {
	forBothAdapters(t, nestpool.Options{TrackCallers: true}, func(t *testing.T, a adapter, log *sharedLog, rows, _ string) {
		var closeRows func()
		require.NoError(t, concurrently(1, func(int) (err error) {
			closeRows, err = a.openRows(t.Context())
			return err
		}))
		defer closeRows()
		err := a.exec(t.Context(), "select 1")
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.Regexp(t, "holder: .*"+rows, err.Error())
		assert.Regexp(t, "kind=leak .*"+rows+".*only the primary partition of 1.*LISTEN", log.String())
	})
}

func TestOneConnectionAndStrictNameBothLinesAtOnce(t *testing.T) {
	forBothAdapters(t, nestpool.Options{Strict: true, Reserved: []int{}}, func(t *testing.T, a adapter, _ *sharedLog, rows, begin string) {
		end, err := a.begin(t.Context(), "select 1")
		require.NoError(t, err)
		_, err = a.openRows(context.Background())
		require.NoError(t, end(false))
		assert.ErrorIs(t, err, nestpool.ErrTooDeep)
		assert.Regexp(t, "(?s)asked at .*"+rows+".*its owner holds: .*"+begin, err.Error())
	})
}

func TestACycleThroughAMutexIsTracedToItsHolder(t *testing.T) {
	forBothAdapters(t, nestpool.Options{TrackCallers: true}, func(t *testing.T, a adapter, log *sharedLog, rows, begin string) {
		var mu sync.Mutex
		var holder sync.WaitGroup
		begun := make(chan struct{})
		mu.Lock()
		holder.Go(func() {
			end, err := a.begin(t.Context(), "select 1")
			close(begun)
			mu.Lock()
			defer mu.Unlock()
			if assert.NoError(t, err) {
				assert.NoError(t, end(true))
			}
		})
		<-begun
		_, err := a.openRows(t.Context())
		mu.Unlock()
		holder.Wait()
		assert.ErrorIs(t, err, nestpool.ErrTimeout)
		assert.Regexp(t, "(?s)asked at .*"+rows+".*holder: .*"+begin, err.Error())
		assert.Regexp(t, begin+`.*sync\.Mutex\.Lock`, log.String())
	})
}

func TestCallSitesAreFoundPastGORM(t *testing.T) {
	db := newTarget(t, "pgx").ours(t, nestpool.Options{TrackCallers: true})
	orm := openGORM(t, db.DB)
	tx := orm.Begin() // site: outer
	defer tx.Rollback()
	require.NoError(t, orm.Exec("select 1").Error) // site: inner
	nestings := db.Snapshot().Nestings
	require.Len(t, nestings, 1)
	assert.Contains(t, nestings[0].Outer, marked(t, "diagnosis_test.go", "outer"))
	assert.Contains(t, nestings[0].Inner, marked(t, "diagnosis_test.go", "inner"))
}
