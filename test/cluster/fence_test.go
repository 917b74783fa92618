package cluster

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

// mockAgent records each victim, and does what the file "mode" says. To cut the
// power it waits until the test has done so.
const mockAgent = `#!/bin/sh
cd "$(dirname "$0")"
input=$(cat)
victim=$(echo "$input" | sed -n 's/^nodename=//p')
mode=$(cat mode)
echo "$victim" >> victims
case $mode in
fail) echo "the device refuses this login:" $input >&2; exit 1 ;;
hang) exec sleep 60 ;;
cut) until test -e "off-$victim"; do sleep 0.02; done ;;
already-off) echo "Success: Already OFF" ;;
*) exit 1 ;;
esac
`

const fencePassword = "correct-horse"

func startWithMockAgents(t *testing.T, mode, timeout, processes string) *cluster {
	var fences []string
	for _, name := range []string{"h1", "h2"} {
		fences = append(fences, fmt.Sprintf(`%s.fence = { agent = "$DIR/agent", timeout = %q, params = { password = %q } }`, name, timeout, fencePassword))
	}
	c := prepare(t, testcluster.Options{Definition: hosts(3, fences...) + processes})
	c.Files.Write("mode", mode)
	c.Files.Write("agent", mockAgent)
	c.Up()
	return c
}

func (c *cluster) victims() []string { return strings.Fields(c.Files.Read("victims")) }

func (c *cluster) wantVictims(want ...string) {
	c.T.Helper()
	if got := c.victims(); !slices.Equal(got, want) {
		c.T.Fatalf("the agent was called for %q, want %q", got, want)
	}
}

func TestFenceDummy(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, `h1.fence = { agent = "fence_dummy", params = { status_file = "$DIR/power" } }`)+movableAndPinned)
	c.Files.Write("power", "on")
	old := c.Apps.RunsOn("movable", c.H(1))
	c.Must(c.H(1).PowerOff())
	c.Apps.Moved(old)
	if power := c.Files.Read("power"); power != "off" {
		t.Fatalf("the process has moved, and the power is %q", power)
	}
	c.Contains(c.Coppice(c.H(2), 0, "events", "--json"), "its power was cut")
	c.Must(c.H(1).Boot())
	c.SettleAll()
}

func TestFrozenHostIsPoweredOffFirst(t *testing.T) {
	t.Parallel()
	c := startWithMockAgents(t, "cut", "60s", movableAndPinned+"[process.clock]\nhost = \"h3\"\n")
	old, mark := c.Apps.RunsOn("movable", c.H(1)), apptrace.Now()
	c.Must(c.H(1).Freeze())
	c.Await("the agent is called", func() bool { return len(c.victims()) > 0 })
	c.Apps.Undisturbed(mark, c.Lease()/2, "clock")
	c.Apps.Steps(mark, []string{"movable"})
	c.Must(c.H(1).PowerOff())
	c.Files.Touch("off-h1")
	c.Apps.Moved(old)
	c.wantVictims("h1")
}

func TestFailedFenceStartsNothing(t *testing.T) {
	t.Parallel()
	for mode, reason := range map[string]string{"fail": "the device refuses", "hang": "no result within 1s"} {
		parallel(t, mode, func(t *testing.T) {
			c := startWithMockAgents(t, mode, "1s", movableAndPinned)
			old, mark := c.Apps.RunsOn("movable", c.H(1)), apptrace.Now()
			c.Must(c.H(1).PowerOff())
			c.awaitHostReason(c.H(1), reason)
			c.Await("the agent is tried again", func() bool { return len(c.victims()) >= 2 })
			c.Apps.Steps(mark, []string{"movable"})

			c.Files.Write("mode", "already-off")
			c.Apps.Moved(old)
			if victims := slices.Compact(c.victims()); !slices.Equal(victims, []string{"h1"}) {
				t.Errorf("the agent was called for %q, want h1 alone", victims)
			}
			if said := c.Coppice(c.H(2), 0, "events", "--json") + c.H(2).Log() + c.H(3).Log(); strings.Contains(said, fencePassword) {
				t.Errorf("the password shows in:\n%s", said)
			}
		})
	}
}

func TestReturningHostNeedsNoFence(t *testing.T) {
	t.Parallel()
	c := startWithMockAgents(t, "fail", "60s", movableAndPinned)
	old, mark := c.Apps.RunsOn("movable", c.H(1)), apptrace.Now()
	c.Must(c.Net.Isolate(c.H(1).Host))
	c.awaitHostReason(c.H(1), "its fence agent failed")
	c.Must(c.Net.Heal())
	c.Apps.Replaced(old) // the monitor's own word is as good as a fence
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0, "pinned")
}

// Were the host to get a lease meanwhile, the agent would cut the power under a new copy.
func TestReturningHostWaitsForTheFenceCall(t *testing.T) {
	t.Parallel()
	c := startWithMockAgents(t, "cut", "60s", movableAndPinned)
	h := c.H(1)
	old, epoch := c.Apps.RunsOn("movable", h), hostIn(c.SettleAll(), h).Epoch
	c.Must(c.Net.Isolate(h.Host))
	c.Await("the agent is called", func() bool { return len(c.victims()) > 0 })
	c.Must(c.Net.Heal())
	back := apptrace.Now()
	c.Status.Await("h1 is heard", func(s *api.Status) bool { return hostIn(s, h).State == aggregate.Up })
	c.Apps.Undisturbed(back, c.Lease(), "pinned")
	if now := hostIn(c.Status.Await("there is a quorum", func(*api.Status) bool { return true }), h); now.Epoch != epoch || now.Lease == api.LeaseHeld {
		t.Fatalf("the agent still runs, and h1 is %+v", now)
	}
	c.Must(h.PowerOff())
	c.Files.Touch("off-h1")
	c.Apps.Moved(old)
	c.wantVictims("h1")
}

func TestFenceRace(t *testing.T) {
	t.Parallel()
	c := startWithMockAgents(t, "already-off", "60s", movableAndPinned)
	old := c.Apps.RunsOn("movable", c.H(1))
	c.Must(c.H(1).PowerOff())
	c.Apps.Moved(old)
	c.Must(c.H(1).Boot())
	c.SettleAll()
	c.wantVictims("h1")

	mark := apptrace.Now()
	c.Must(c.Net.Cut(c.H(1).Host, c.H(2).Host))
	c.awaitBrokenLink(c.H(1), c.H(2))
	c.Apps.Undisturbed(mark, c.failoverTime())
	// A host with nothing movable on it is not worth its pinned processes.
	c.Must(c.Net.Isolate(c.H(1).Host))
	c.awaitHostReason(c.H(1), "do not hear")
	c.Apps.Undisturbed(mark, c.failoverTime())
	c.wantVictims("h1")
}
