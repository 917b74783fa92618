package cluster

import (
	"fmt"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
)

func (c *cluster) awaitBrokenLink(a, b *host) {
	c.T.Helper()
	there := api.Link{From: apptree.HostName(a.Name), To: apptree.HostName(b.Name)}
	back := api.Link{From: there.To, To: there.From}
	c.Status.Await("that link alone is named", func(s *api.Status) bool {
		return len(s.BrokenLinks) > 0 && !slices.ContainsFunc(s.BrokenLinks, func(l api.Link) bool { return l != there && l != back })
	})
}

func TestBrokenLinkRestartsNothing(t *testing.T) {
	t.Parallel()
	for _, strategy := range strategies {
		parallel(t, strategy, func(t *testing.T) {
			c := start(t, hosts(3, fmt.Sprintf("strategy = %q", strategy))+everywhere)
			a, b, mark := c.victim("coordinator"), c.victim("follower"), apptrace.Now()
			c.Must(c.Net.Cut(a.Host, b.Host))
			c.awaitBrokenLink(a, b)
			c.Apps.Undisturbed(mark, c.failoverTime())
			c.Contains(c.Coppice(c.H(3), 0, "status"), "link")

			// Crashes at both ends are still recovered, and nothing else is touched.
			pa, pb := "p"+a.Name[1:], "p"+b.Name[1:]
			c.Apps.Crash(pa)
			c.Apps.Crash(pb)
			c.Must(c.Net.Heal())
			c.SettleAll()
			c.Apps.Steps(mark, c.Apps.Trace().Event(apptrace.Start).Names(), starting(pa, pb))
		})
	}
}

func TestOneWayAndFlappingLinkKeepsOneCoordinator(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+everywhere)
	a, b, mark := c.victim("coordinator"), c.victim("follower"), apptrace.Now()
	c.Must(c.Net.CutOneWay(a.Host, b.Host))
	c.awaitBrokenLink(a, b)
	for _, down := range []time.Duration{c.Lease() / 8, c.Lease() * 5 / 8, c.Lease() / 4, c.Lease()} {
		c.Must(c.Net.Heal())
		c.Apps.Undisturbed(mark, c.Lease()/8)
		c.Must(c.Net.Cut(a.Host, b.Host))
		c.Apps.Undisturbed(mark, down)
	}
	var agreed apptree.HostName
	c.Await("all deciders name one coordinator", func() bool {
		named := map[apptree.HostName]bool{}
		for _, h := range c.Hosts {
			agreed = c.coordinatorAt(h)
			named[agreed] = true
		}
		return len(named) == 1 && agreed != ""
	})
	c.Apps.Undisturbed(mark, c.Lease())
	for _, h := range c.Hosts {
		if now := c.coordinatorAt(h); now != agreed {
			t.Errorf("the coordinator was %s, and %s now names %q", agreed, h.Name, now)
		}
	}
}

func (c *cluster) coordinatorAt(h *host) apptree.HostName {
	c.T.Helper()
	return c.Status.AwaitAt(h, "it answers", func(*api.Status) bool { return true }).Coordinator
}

func TestPacketLossRestartsNothing(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+everywhere)
	mark := apptrace.Now()
	c.Must(c.Net.Loss(10))
	c.Apps.Undisturbed(mark, 5*c.Lease())
	c.Apps.Crash("p2")
	c.Apps.Undisturbed(mark, c.Lease()/2, "m1", "m2", "m3", "p1", "p3")
}

// This one runs alone, since it takes the cores from everybody.
func TestBusyCoresRestartNothing(t *testing.T) {
	c := start(t, hosts(3)+everywhere)
	mark := apptrace.Now()
	for i := range 2 * runtime.NumCPU() {
		_, err := c.Hosts[i%3].Start("", "timeout", "10", "sh", "-c", "while :; do :; done")
		c.Must(err)
	}
	c.Apps.Undisturbed(mark, 2*c.Lease())
}

func TestRollingRestartRestartsNothing(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, roomy)+everywhere)
	mark := apptrace.Now()
	for _, h := range c.Hosts {
		for _, daemon := range h.Daemons() {
			c.Daemons.Restart(h, daemon)
			c.SettleAll()
		}
	}
	c.Apps.Undisturbed(mark, c.failoverTime())
	c.Apps.Crash("m2") // an adopted process is still watched
}

func TestShortCutBetweenTheLastTwoDeciders(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, roomy)+everywhere)
	mark := apptrace.Now()
	c.Must(c.H(3).EndDaemon(decider, syscall.SIGTERM))
	pids := []int{c.H(1).PID(decider), c.H(2).PID(decider)}
	for range 2 {
		c.Must(c.Net.Cut(c.H(1).Host, c.H(2).Host))
		c.Apps.Undisturbed(mark, c.Lease()*3/20)
		c.Must(c.Net.Heal())
		c.Apps.Undisturbed(mark, c.failoverTime())
	}
	if now := []int{c.H(1).PID(decider), c.H(2).PID(decider)}; !slices.Equal(now, pids) {
		t.Errorf("the deciders' pids went from %v to %v", pids, now)
	}
}
