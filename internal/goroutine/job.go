package goroutine

import (
	"sync"
	"sync/atomic"
)

// A Job is one of the unrelated pieces of work that a goroutine does in turn,
// such as the requests of an HTTP connection. What it still holds when it is
// over has been handed on, and is no longer the goroutine's.
type Job struct {
	id, goroutine int64
	done          <-chan struct{}
	ended         atomic.Bool
}

// firstJobID is beyond every goroutine's id.
const firstJobID = 1 << 62

var (
	jobs    sync.Map // by goroutine
	lastJob atomic.Int64
)

// BeginJob starts a job on the calling goroutine. It is over once End has been
// called and done is closed. It returns nil if the goroutine has a job already.
func BeginJob(done <-chan struct{}) *Job {
	j := &Job{id: firstJobID + lastJob.Add(1), goroutine: ID(), done: done}
	if _, nested := jobs.LoadOrStore(j.goroutine, j); nested {
		return nil
	}
	return j
}

// JobOf returns the job that a goroutine has begun and not ended, or nil.
func JobOf(goroutine int64) *Job {
	if lastJob.Load() == 0 {
		return nil
	}
	found, _ := jobs.Load(goroutine)
	j, _ := found.(*Job)
	return j
}

// End does nothing on a nil Job.
func (j *Job) End() {
	if j != nil {
		jobs.Delete(j.goroutine)
		j.ended.Store(true)
	}
}

// ID stands in for the goroutine's id once the job is over.
func (j *Job) ID() int64 { return j.id }

// IsOver is false for a nil Job.
func (j *Job) IsOver() bool {
	if j == nil || !j.ended.Load() {
		return false
	}
	select {
	case <-j.done:
		return true
	default:
		return false
	}
}
