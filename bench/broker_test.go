package bench

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	osexec "os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
)

const clientVariable, pauseVariable = "NESTPOOL_BENCH_DSN", "NESTPOOL_BENCH_PAUSES"

// runClient is the main of a process that queries, and answers each byte of its input with its count.
func runClient(dsn string) {
	ctx := context.Background()
	pool, err := nestpgx.New(ctx, dsn)
	if err != nil {
		log.Fatal(err)
	}
	var done atomic.Int64
	go func() {
		for pauses := os.Getenv(pauseVariable) == "true"; ; done.Add(1) {
			if err := pool.QueryRow(ctx, "select 1").Scan(new(int)); err != nil {
				log.Fatal(err)
			}
			if pauses {
				time.Sleep(5*time.Millisecond + rand.N(10*time.Millisecond))
			}
		}
	}()
	for {
		if _, err := os.Stdin.Read(make([]byte, 1)); err != nil {
			return
		}
		fmt.Println(done.Load())
	}
}

// startClient returns a function that asks for its count.
func startClient(b *testing.B, dsn string, pauses bool) (count func() int64) {
	cmd := osexec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), clientVariable+"="+dsn, fmt.Sprint(pauseVariable, "=", pauses)), os.Stderr
	stdin, err := cmd.StdinPipe()
	require.NoError(b, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(b, err)
	require.NoError(b, cmd.Start())
	b.Cleanup(func() {
		require.NoError(b, stdin.Close())
		require.NoError(b, cmd.Wait())
	})
	return func() (n int64) {
		_, err := io.WriteString(stdin, "?")
		require.NoError(b, err)
		_, err = fmt.Fscanln(stdout, &n)
		require.NoError(b, err)
		return n
	}
}

// cpuBelow returns the CPU time of a process's descendants: the clients, the server, and what is between.
func cpuBelow(pid string) (used time.Duration) {
	const parent, firstTime, lastTime, tick = 1, 11, 14, 10 * time.Millisecond // see proc(5)
	paths, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range paths {
		stat, _ := os.ReadFile(path) // it may have exited
		fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
		if len(fields) <= lastTime || string(fields[parent]) != pid {
			continue
		}
		for _, field := range fields[firstTime : lastTime+1] {
			ticks, _ := strconv.Atoi(string(field))
			used += time.Duration(ticks) * tick
		}
		used += cpuBelow(filepath.Base(filepath.Dir(path)))
	}
	return used
}

const fourSessions = `[databases]
app = host=127.0.0.1 port=5432 dbname=postgres pool_size=4
admin = host=127.0.0.1 port=5432 dbname=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = 6432
unix_socket_dir =
auth_type = md5
auth_file = userlist.txt
pool_mode = transaction
`

func BenchmarkBroker(b *testing.B) {
	if runtime.GOOS != "linux" {
		b.Skip("nestbroker works only on Linux")
	}
	db := servers.SharedPostgres(b).NewDatabase(b)
	dsns := map[string]string{
		"nestpool":  db.DSN + "&pool_broker=" + servers.NewBroker(b, db, "-sessions", "4").Socket,
		"PgBouncer": servers.NewPgBouncer(b, db, fourSessions).DSN("app") + "&default_query_exec_mode=cache_describe",
		"direct":    db.DSN,
	}
	for _, work := range []struct {
		name      string
		processes int
		pauses    bool // and the cost is CPU time
		ways      []string
	}{
		{"one_busy_process", 1, false, []string{"nestpool", "PgBouncer", "direct"}},
		{"8_busy_on_4_sessions", 8, false, []string{"nestpool", "PgBouncer"}},
		{"8_occasional_on_4,_CPU", 8, true, []string{"nestpool", "PgBouncer"}},
	} {
		b.Run(work.name, func(b *testing.B) {
			for _, way := range inTurn(work.ways...) {
				b.Run(way, func(b *testing.B) { measureClients(b, dsns[way], work.processes, work.pauses) })
			}
		})
	}
}

func measureClients(b *testing.B, dsn string, processes int, pauses bool) {
	var clients []func() int64
	for range processes {
		clients = append(clients, startClient(b, dsn, pauses))
	}
	for _, count := range clients {
		for count() < 30 {
			time.Sleep(10 * time.Millisecond)
		}
	}
	start, window := time.Now(), 1500*time.Millisecond
	cost := func() time.Duration { return time.Since(start) }
	if pauses {
		window, cost = 3*time.Second, func() time.Duration { return cpuBelow(strconv.Itoa(os.Getpid())) }
	}
	total := func() (n int64) {
		for _, count := range clients {
			n += count()
		}
		return n
	}
	done, spent := total(), cost()
	time.Sleep(window)
	done, spent = total()-done, cost()-spent
	b.ReportMetric(float64(spent)/float64(done), "ns/op")
}
