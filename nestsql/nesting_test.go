package nestsql_test

import (
	"context"
	"database/sql"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
)

func TestNestedCallsFinishWithNoContextPlumbing(t *testing.T) {
	holds := map[string]func(*sql.DB) (release func() error, err error){
		"transaction": func(db *sql.DB) (func() error, error) { tx, err := db.Begin(); return tx.Commit, err },
		"rows":        func(db *sql.DB) (func() error, error) { r, err := db.Query("q"); return r.Close, err },
		"conn":        func(db *sql.DB) (func() error, error) { c, err := db.Conn(context.Background()); return c.Close, err },
	}
	inners := map[string]func(*sql.DB) error{
		"exec":  func(db *sql.DB) error { _, err := db.Exec("q"); return err },
		"query": func(db *sql.DB) error { return db.QueryRow("q").Scan(new(int)) },
		"prepare": func(db *sql.DB) error {
			s, err := db.Prepare("q")
			if err != nil {
				return err
			}
			return s.Close()
		},
	}
	for outerName, hold := range holds {
		for innerName, inner := range inners {
			t.Run(innerName+" inside "+outerName, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					f := new(fake)
					db := open(t, f, nestpool.Options{Primary: 1, Reserved: []int{1}, Strict: true})
					var callers sync.WaitGroup
					for range 20 {
						callers.Go(func() {
							release, err := hold(db.DB)
							require.NoError(t, err)
							time.Sleep(time.Millisecond)
							assert.NoError(t, inner(db.DB))
							assert.NoError(t, release())
						})
					}
					callers.Wait()
					assert.Len(t, f.seen("dial"), 2)
				})
			})
		}
	}
}
