package clock

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// start returns a clock, and a function that answers its next alarm.
func start() (c *Clock, answer func() time.Duration) {
	c = new(Clock)
	rings := make(chan struct{}, 8)
	c.Start(func() { rings <- struct{}{} })
	c.SetShortest(time.Hour)
	return c, func() time.Duration {
		<-rings
		c.Rang(Read())
		return c.Now()
	}
}

func TestTheAlarmRingsOneTickAfterAReadingAndThenSleeps(t *testing.T) {
	for shortest, tick := range map[time.Duration]time.Duration{1: time.Millisecond, 80 * time.Millisecond: 10 * time.Millisecond, Forever: 100 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			c, answer := start()
			c.SetShortest(shortest)
			c.Advance(Read())
			assert.Equal(t, tick, answer())
			assert.Equal(t, Forever, c.WakeAt())
		})
	}
}

func TestTheEarliestDeadlineSetsTheAlarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, answer := start()
		began := Read()
		c.WakeBy(time.Hour)
		assert.False(t, c.IsDue(time.Second))
		c.WakeBy(time.Minute)
		assert.Equal(t, time.Second, answer())
		assert.True(t, c.IsDue(time.Second))
		assert.Zero(t, c.TimeOf(began))
	})
}

func TestAStoppedClockIsSilentUntilItIsSetAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, answer := start()
		c.WakeBy(time.Second)
		c.Stop()
		<-time.After(time.Minute)
		c.Advance(Read())
		assert.Equal(t, time.Minute+c.tick, answer())
	})
}

func TestTimeIsFreshUntilTheAlarmAndNeverGoesBack(t *testing.T) {
	c, _ := start()
	defer c.Stop()
	r := Read()
	c.Advance(r + Reading(time.Second))
	now := c.Now()
	assert.True(t, c.IsFresh())
	c.Rang(r)
	assert.False(t, c.IsFresh())
	assert.Equal(t, now, c.Now())
}

func TestAVisitorAddsItsTimeAndLeavesTheTimerToOthers(t *testing.T) {
	c, answer := start()
	synctest.Test(t, func(t *testing.T) {
		c.Advance(Read())
		<-time.After(time.Hour)
		c.Advance(Read())
		assert.True(t, c.IsCallerInBubble())
		assert.False(t, c.IsFresh())
		assert.Equal(t, time.Hour, c.Now())
		assert.Nil(t, c.timer)
	})
	c.Advance(Read())
	assert.False(t, c.IsCallerInBubble())
	assert.Greater(t, answer(), time.Hour)
}

func TestBubblesSideBySideKeepTheirOwnTime(t *testing.T) {
	c, _ := start()
	synctest.Test(t, func(t *testing.T) {
		ahead, behind := Read(), Read()-Reading(time.Hour)
		for seconds := range Reading(3) {
			c.Rang(ahead + seconds*Reading(time.Second))
			c.Rang(behind + seconds*Reading(time.Second))
		}
		assert.Equal(t, 4*time.Second, c.Now())
	})
}

func TestAClockOutlivesTheBubbleOfItsBirth(t *testing.T) {
	var c Clock
	synctest.Test(t, func(*testing.T) {
		c.Start(func() {})
		c.WakeBy(time.Second)
		<-time.After(time.Hour)
		c.Advance(Read())
	})
	c.Advance(Read())
	c.Stop()
	assert.True(t, c.bubbleBorn)
	assert.Equal(t, time.Hour, c.Now())
}

// Under -race, Go can crash if a bubble's timer is set for the present while another fires.
func TestAlarmsMaySetThemselvesForThePresent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const clocks, seconds = 100, 200
		var running sync.WaitGroup
		start := time.Now()
		for range clocks {
			var mu sync.Mutex
			var c Clock
			rings := 0
			running.Add(1)
			c.Start(func() {
				mu.Lock()
				defer mu.Unlock()
				c.Rang(Read())
				if rings++; rings == 2*seconds {
					running.Done()
				} else {
					c.WakeBy(c.Now() + time.Duration(rings%2)*time.Second)
				}
			})
			mu.Lock()
			c.WakeBy(0)
			mu.Unlock()
		}
		running.Wait()
		assert.Equal(t, seconds*time.Second, time.Since(start))
	})
}
