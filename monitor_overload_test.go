package nestpool_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/traffic"
)

var busyHour = traffic.Run{Connections: 4, Statement: 10 * time.Millisecond, Settle: time.Second, Measure: 4 * time.Second}

// twiceTheLoad has each holder end its loan with the given function, and the error of its work.
func twiceTheLoad(p *fakePool, end func(nestpool.Conn[*fakeConn], error)) traffic.Flow {
	return traffic.Flow{Load: 2, Context: traffic.Deadline(100 * time.Millisecond), Do: traffic.Each(func(ctx context.Context, d time.Duration) error {
		c, err := p.Acquire(ctx)
		if err != nil {
			return err
		}
		err = take(ctx, d)
		end(c, err)
		return err
	})}
}

func justRelease(c nestpool.Conn[*fakeConn], _ error) { c.Release() }

func TestThePoolLearnsOfOverloadHoweverAHolderEndsItsLoan(t *testing.T) {
	hangsUp := traffic.HangsUp(100*time.Millisecond, 100*time.Millisecond)
	for name, change := range map[string]func(*fakePool, *traffic.Flow){
		"it releases at its deadline": func(*fakePool, *traffic.Flow) {},
		"it reports the error": func(p *fakePool, flow *traffic.Flow) {
			*flow = twiceTheLoad(p, func(c nestpool.Conn[*fakeConn], err error) { c.Report(err); c.Release() })
			flow.Context = hangsUp
		},
		"it discards the connection": func(p *fakePool, flow *traffic.Flow) {
			*flow = twiceTheLoad(p, func(c nestpool.Conn[*fakeConn], err error) {
				if err != nil {
					c.Discard()
				}
				c.Release()
			})
			flow.Context = hangsUp
		},
		"it uses Do": func(p *fakePool, flow *traffic.Flow) {
			flow.Context = hangsUp
			flow.Do = traffic.Each(func(ctx context.Context, d time.Duration) error {
				return p.Do(ctx, func(ctx context.Context, _ *fakeConn) error { return take(ctx, d) })
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := plainPool(t, nestpool.Options{Primary: busyHour.Connections})
				flow := twiceTheLoad(p, justRelease)
				change(p, &flow)
				assert.Greater(t, busyHour.Offer(flow)[0].Goodput, 0.95)
			})
		})
	}
}

func TestAnOverloadIsLoggedAsItBeginsAndEndsAndIsNoStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logLines
		p := plainPool(t, nestpool.Options{Primary: busyHour.Connections, Logger: log.logger(), StallThreshold: time.Second})
		busyHour.Offer(twiceTheLoad(p, justRelease))
		require.Len(t, log.with(""), 1)
		assert.Regexp(t, `overloaded: .* gave_up="\d+ of \d+ callers.* after=100ms .*raise Options.Primary`, log.with("")[0])
		assert.True(t, p.Stats().Overloaded)
		assert.Positive(t, p.Stats().PassedOver)

		pass(2 * time.Second)
		require.Len(t, log.with(""), 2)
		assert.Regexp(t, `overload has ended.*\((4[5-9]|5[0-5])%\)`, log.with("")[1])
		assert.False(t, p.Stats().Overloaded)
	})
}

func TestAStallAndAnOutageAreNoOverload(t *testing.T) {
	for name, breakPool := range map[string]func(*testing.T, *fakePool, *fakeServer){
		"leak": func(t *testing.T, p *fakePool, _ *fakeServer) {
			for range busyHour.Connections {
				ownerHolding(t, p, 1)
			}
		},
		"a leak that ends": func(t *testing.T, p *fakePool, _ *fakeServer) {
			for range busyHour.Connections {
				_, held := ownerHolding(t, p, 1)
				time.AfterFunc(busyHour.Settle+busyHour.Measure-200*time.Millisecond, held[0].Release)
			}
		},
		"hanging dials": func(_ *testing.T, _ *fakePool, s *fakeServer) { s.onConnect = slowDial(time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log logLines
				server := new(fakeServer)
				p := newPool(t, server.driver(), nestpool.Options{Primary: busyHour.Connections, Logger: log.logger(), StallThreshold: time.Second})
				breakPool(t, p, server)
				busyHour.Offer(twiceTheLoad(p, justRelease))
				assert.Len(t, log.with("stalled"), 1)
				assert.Empty(t, log.with("overloaded"))
			})
		})
	}
}

func TestABusyPoolThatServesEverybodyKeepsItsOrder(t *testing.T) {
	const work = 10 * time.Millisecond
	for name, request := range map[string]func(*fakePool) error{
		"the context is cancelled just before the release": func(p *fakePool) error {
			ctx, cancel := context.WithTimeout(context.Background(), time.Second)
			c, err := p.Acquire(ctx)
			time.Sleep(work)
			cancel()
			c.Release()
			return err
		},
		"the deadline is for the wait alone": func(p *fakePool) error {
			ctx, cancel := context.WithTimeout(context.Background(), 9*work+work/4)
			defer cancel()
			c, err := p.Acquire(ctx)
			time.Sleep(work)
			c.Release()
			return err
		},
		"slow statements time out by themselves": func(p *fakePool) error {
			ctx, cancel := context.WithCancel(context.Background())
			defer cancel()
			c, err := p.Acquire(ctx)
			if c.Value().id == 1 {
				time.Sleep(100 * work)
				cancel()
				c.Report(ctx.Err())
			}
			time.Sleep(work)
			c.Release()
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log logLines
				p := plainPool(t, nestpool.Options{Primary: 4, Logger: log.logger()})
				var clients sync.WaitGroup
				for range 40 {
					clients.Go(func() {
						for range 100 {
							assert.NoError(t, request(p))
						}
					})
				}
				clients.Wait()
				assert.Zero(t, p.Stats().PassedOver)
				assert.Empty(t, log.with(""))
			})
		})
	}
}

func TestCallersWhoLeaveNowAndThenAmongWorkersAreNoOverload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: 4})
		work := func(ctx context.Context, _ *fakeConn) error { return take(ctx, 10*time.Millisecond) }
		running, stop := context.WithCancel(t.Context())
		var workers sync.WaitGroup
		for range 20 {
			workers.Go(func() {
				for running.Err() == nil {
					_ = p.Do(running, work)
				}
			})
		}
		for range 30 {
			time.Sleep(400 * time.Millisecond)
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
			assert.ErrorIs(t, p.Do(ctx, work), context.DeadlineExceeded)
			cancel()
		}
		assert.Zero(t, p.Stats().PassedOver)
		stop()
		workers.Wait()
	})
}

func TestCallersWhoRunIntoAcquireTimeoutAreAnOverloadToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, nestpool.Options{Primary: busyHour.Connections, AcquireTimeout: 100 * time.Millisecond})
		flow := twiceTheLoad(p, justRelease)
		flow.Context = traffic.Deadline(125 * time.Millisecond)
		assert.Greater(t, busyHour.Offer(flow)[0].Goodput, 0.95)
		assert.True(t, p.Stats().Overloaded)
	})
}

func TestAFewCallersWhoLeaveChangeNobodysTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := plainPool(t, single())
		_, held := ownerHolding(t, p, 1)
		var served grantLog
		var want []string
		for i := range 200 {
			if i%10 == 0 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				startAcquire(ctx, p)
			}
			want = append(want, fmt.Sprint(i))
			served.join(t.Context(), t, p, want[i])
			pass(time.Millisecond)
		}
		pass(time.Second)
		held[0].Release()
		assert.Equal(t, want, served.order())
	})
}

func TestATimeoutSaysHowLongItWaitedInTheQueueAndForADial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, (&fakeServer{onConnect: slowDial(time.Second)}).driver(), single())
		_, held := ownerHolding(t, p, 1)
		time.AfterFunc(700*time.Millisecond, held[0].Discard)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := p.Acquire(ctx)
		assert.ErrorContains(t, err, "700ms in the queue, and then 300ms with a permit, waiting for a dial")
	})
}
