package goroutine

import (
	"context"
	"sync"
	"sync/atomic"
)

// A Job is one of the unrelated pieces of work that a goroutine does in turn,
// such as the requests of an HTTP connection. What it still holds when it is
// over has been handed on, and is no longer the goroutine's.
type Job struct {
	id, goroutine int64
	ctx           context.Context
	ended         atomic.Bool
}

// FirstJobID is beyond every goroutine's id.
const FirstJobID = 1 << 62

var (
	jobs    sync.Map // by goroutine
	lastJob atomic.Int64
)

// BeginJob starts a job on the calling goroutine. It is over once End has been called
// and ctx has ended. It returns nil if that cannot happen, or a job is not over yet.
func BeginJob(ctx context.Context) *Job {
	me := ID()
	if ctx.Done() == nil || JobOf(me) != 0 {
		return nil
	}
	j := &Job{id: FirstJobID + lastJob.Add(1), goroutine: me, ctx: ctx}
	jobs.Store(me, j)
	return j
}

// JobOf returns the id of a goroutine's job, or 0 if it has none that is not over.
func JobOf(goroutine int64) int64 {
	if lastJob.Load() == 0 {
		return 0
	}
	found, _ := jobs.Load(goroutine)
	if j, _ := found.(*Job); j != nil && (!j.ended.Load() || j.ctx.Err() == nil) {
		return j.id
	}
	return 0
}

// End does nothing on a nil Job.
func (j *Job) End() {
	if j != nil {
		j.ended.Store(true)
		context.AfterFunc(j.ctx, func() { jobs.CompareAndDelete(j.goroutine, j) })
	}
}
