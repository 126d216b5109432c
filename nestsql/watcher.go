package nestsql

import (
	"sync/atomic"
	"time"
)

// A watcher is a goroutine that looks after what no call of ours is told of. It
// sleeps while the DB is not in use.
type watcher struct {
	isAwake    atomic.Bool
	wake, stop chan struct{}
}

const (
	watchPeriod = 100 * time.Millisecond

	// periodsToArrive is ample for a caller that database/sql has sent on its way.
	periodsToArrive = 10
)

func (s *source) startWatcher() {
	s.wake, s.stop = make(chan struct{}, 1), make(chan struct{})
	go func() {
		for {
			select {
			case <-s.wake:
			case <-s.stop:
				return
			}
			select {
			case <-time.After(watchPeriod):
				s.lookAround()
			case <-s.stop:
				return
			}
		}
	}()
}

func (w *watcher) stopWatcher() { close(w.stop) }

// watch has the watcher look around within its period.
func (w *watcher) watch() {
	if !w.isAwake.Load() && !w.isAwake.Swap(true) {
		w.wake <- struct{}{}
	}
}

func (s *source) lookAround() {
	s.isAwake.Store(false)
	// database/sql keeps its lock while a statement is closed, and waiting for a
	// lock would stop the clock of a synctest bubble.
	if s.isLocked() {
		s.watch()
		return
	}
	// A caller that queues in the front DB runs none of our code.
	s.adoptSettings()
	closed, hasOrphans := s.plans.closeOrphans()
	if closed {
		s.dropClosedPlans()
	}
	s.mayBeQueued.age()
	s.sentRound.age()
	if s.retries.forgetOld() || s.mayBeQueued.holds() || s.sentRound.holds() || hasOrphans || s.db.Stats().InUse > 0 {
		s.watch()
	}
}

// A lately is a fact that holds for periodsToArrive.
type lately struct{ periodsLeft atomic.Int64 }

func (l *lately) set()        { l.periodsLeft.Store(periodsToArrive) }
func (l *lately) holds() bool { return l.periodsLeft.Load() > 0 }

func (l *lately) age() {
	left := l.periodsLeft.Load()
	l.periodsLeft.CompareAndSwap(left, max(0, left-1))
}
