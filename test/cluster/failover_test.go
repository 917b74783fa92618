package cluster

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testcluster"
)

func TestPowerOff(t *testing.T) {
	t.Parallel()
	for _, strategy := range strategies {
		for _, victim := range []string{"coordinator", "follower"} {
			parallel(t, strategy+"/"+victim, func(t *testing.T) {
				c := start(t, hosts(4, fmt.Sprintf("strategy = %q", strategy))+`
[process]
db-h1.hosts = ["h1", "h2"]
db-h2.hosts = ["h2", "h3"]
db-h3.hosts = ["h3", "h1"]
api-h1 = { host = "h4", needs = ["db-h1"] }
api-h2 = { host = "h4", needs = ["db-h2"] }
api-h3 = { host = "h4", needs = ["db-h3"] }
web-h1 = { host = "h4", needs = ["api-h1"] }
web-h2 = { host = "h4", needs = ["api-h2"] }
web-h3 = { host = "h4", needs = ["api-h3"] }
`)
				h := c.victim(victim)
				chain := []string{"db-" + h.Name, "api-" + h.Name, "web-" + h.Name}
				others := without(c.Apps.Trace().Event(apptrace.Start).Names(), chain...)
				old, mark := c.Apps.RunsOn(chain[0], h), apptrace.Now()
				c.Must(h.PowerOff())
				c.Apps.Moved(old)
				c.Settle()
				c.Apps.Steps(mark, chain, stopping(chain[1:]...), starting(chain...))

				back := apptrace.Now()
				c.Must(h.Boot())
				c.SettleAll()
				c.Apps.Undisturbed(back, c.Lease()/4, chain...) // nothing moves back
				c.Apps.Undisturbed(mark, 0, others...)
			})
		}
	}
}

// victim returns the host of the "coordinator", or that of a "follower".
func (c *cluster) victim(role string) *host {
	status := c.Status.Await("there is a coordinator", func(s *api.Status) bool { return s.Coordinator != "" })
	return c.Hosts[slices.IndexFunc(c.Hosts, func(h *host) bool {
		return (h.Name == string(status.Coordinator)) == (role == "coordinator")
	})]
}

// stubborn has a movable process that only SIGKILL to its whole tree stops.
const stubborn = `
[process.movable]
hosts = ["h1", "h2"]
command = [$APP, "-tick", "10ms", "-ignore-term", "-orphan"]
[process.pinned]
host = "h1"
`

func TestCutOffHostLetsGoFirst(t *testing.T) {
	t.Parallel()
	isolate := func(c *cluster) { c.Must(c.Net.Isolate(c.H(1).Host)) }
	freeze := func(c *cluster) { c.Daemons.Signal(c.H(1), monitor, syscall.SIGSTOP) }
	thaw := func(c *cluster) { c.Daemons.Signal(c.H(1), monitor, syscall.SIGCONT) }
	kill := func(c *cluster) { c.Must(c.H(1).EndDaemon(monitor, syscall.SIGKILL)) }
	stop := func(c *cluster) { c.Must(c.H(1).EndDaemon(monitor, syscall.SIGTERM)) }
	restart := func(c *cluster) { c.Daemons.Start(c.H(1), monitor) }
	killGuard := func(c *cluster) {
		c.Must(c.H(1).EndDaemon(guard, syscall.SIGKILL))
		c.Await("there is a new guard", func() bool { return c.H(1).PID(guard) != 0 })
		c.SettleAll()
	}
	mute := func(c *cluster) {
		c.Must(c.Net.CutOneWay(c.H(1).Host, c.H(2).Host), c.Net.CutOneWay(c.H(1).Host, c.H(3).Host))
	}
	deafen := func(c *cluster) {
		c.Must(c.Net.CutOneWay(c.H(2).Host, c.H(1).Host), c.Net.CutOneWay(c.H(3).Host, c.H(1).Host))
	}
	type steps = []func(*cluster)
	for name, test := range map[string]struct {
		faults, repairs steps
		network         nshost.Options
		flags           []string
	}{
		"isolated":                      {faults: steps{isolate}},
		"cannot send":                   {faults: steps{mute}},
		"cannot receive":                {faults: steps{deafen}},
		"monitor frozen":                {faults: steps{freeze, isolate}, repairs: steps{thaw}},
		"monitor frozen, no cgroups":    {faults: steps{freeze, isolate}, repairs: steps{thaw}, network: nshost.Options{NoCgroups: true}},
		"monitor frozen, second guard":  {faults: steps{killGuard, freeze, isolate}, repairs: steps{thaw}},
		"monitor killed and revived":    {faults: steps{isolate, kill}},
		"monitor killed for good":       {faults: steps{isolate, kill}, repairs: steps{restart}, flags: []string{"--supervised"}},
		"monitor stopped, network fine": {faults: steps{stop}, repairs: steps{restart}},
	} {
		parallel(t, name, func(t *testing.T) {
			c := prepare(t, testcluster.Options{Definition: hosts(3) + stubborn, Network: test.network})
			c.Up(test.flags...)
			c.Apps.AwaitEvent(0, "movable", apptrace.Orphan)
			old, mark := c.Apps.RunsOn("movable", c.H(1)), apptrace.Now()
			for _, fault := range test.faults {
				fault(c)
			}
			next := c.Apps.Moved(old)
			if c.Apps.Alive(old) {
				t.Fatalf("%v still runs beside %v", old, next)
			}
			c.Status.AwaitProcess("pinned", aggregate.Unknown, "h1")
			c.Apps.AwaitEvent(next.Time, "movable", apptrace.Orphan)

			back := apptrace.Now()
			c.Must(c.Net.Heal())
			for _, repair := range test.repairs {
				repair(c)
			}
			if epoch := hostIn(c.SettleAll(), c.H(1)).Epoch; epoch < 2 {
				t.Errorf("h1 is back with epoch %d, want a new one", epoch)
			}
			c.Apps.Undisturbed(back, c.Lease()/4, "movable")
			c.Apps.Undisturbed(mark, 0, "pinned")
		})
	}
}

func TestMonitorThatReachesOneDecider(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(4)+`
[process]
movable.hosts = ["h4", "h1"]
pinned.host = "h4"
`)
	old, mark := c.Apps.RunsOn("movable", c.H(4)), apptrace.Now()
	c.Must(c.Net.Cut(c.H(4).Host, c.H(1).Host), c.Net.Cut(c.H(4).Host, c.H(2).Host))
	c.Apps.Moved(old)
	c.Settle()
	c.Apps.Undisturbed(mark, 0, "pinned")
	// The one decider passes its reports on, so a crash there is still recovered.
	after := apptrace.Now()
	c.Apps.Crash("pinned")
	c.Apps.Undisturbed(after, c.Lease(), "movable")
}

func TestTwoHostsAndAWitness(t *testing.T) {
	t.Parallel()
	c := prepare(t, testcluster.Options{Definition: hosts(3) + "[process.web]\nhosts = [\"h1\", \"h2\"]\n"})
	c.Must(c.H(1).StartDaemons(), c.H(2).StartDaemons())
	c.Daemons.Start(c.H(3), decider)
	c.Status.Await("h3 is a witness that is up", func(s *api.Status) bool {
		return hostIn(s, c.H(3)).Witness && hostIn(s, c.H(3)).State == aggregate.Up
	})
	c.Settle()
	for range 2 {
		old := c.Apps.CopyOf("web")
		h := c.Apps.HostOf(old)
		c.Must(h.PowerOff())
		c.Apps.Moved(old)
		c.Must(h.Boot())
		c.Status.Await(h.Name+" is back", func(s *api.Status) bool {
			return hostIn(s, h).Lease == api.LeaseHeld && deciderIn(s, h).State == aggregate.Up && len(s.BrokenLinks) == 0
		})
	}
	c.Settle()
	mark := apptrace.Now()
	c.Must(c.H(3).PowerOff())
	c.Apps.Undisturbed(mark, c.failoverTime())
}

func TestTwoDecidersAreRefused(t *testing.T) {
	t.Parallel()
	c := prepare(t, testcluster.Options{Definition: hosts(3) + movableAndPinned})
	h := c.H(1)
	c.Must(h.Define(strings.Replace(hosts(3), `, "h3"]`, "]", 1) + movableAndPinned))
	c.Exits(h, c.Daemons.Start(h, decider), 2)
	c.Contains(h.Log(), "witness")
}

// BenchmarkFailover measures from a host's power-off until its process has
// started elsewhere. The aim is the lease and 0.3 s at most.
func BenchmarkFailover(b *testing.B) {
	for _, victim := range []string{"coordinator", "follower"} {
		b.Run(victim, func(b *testing.B) {
			var took []time.Duration
			for b.Loop() {
				c := start(b, hosts(3)+everywhere)
				h := c.victim(victim)
				old := c.Apps.RunsOn("m"+h.Name[1:], h)
				// Spread the power-offs over the time between two renewals.
				c.Apps.Undisturbed(apptrace.Now(), c.Lease()/4+time.Duration(len(took)%10)*c.Lease()/8/10)
				mark := apptrace.Now()
				c.Must(h.PowerOff())
				took = append(took, c.Apps.Moved(old).Time-mark)
				for _, other := range c.Hosts {
					if other != h {
						c.Must(other.PowerOff())
					}
				}
			}
			slices.Sort(took)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(took[len(took)/2].Seconds(), "median-s")
			b.ReportMetric(took[len(took)-1].Seconds(), "worst-s")
		})
	}
}
