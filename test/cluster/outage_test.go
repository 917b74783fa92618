package cluster

import (
	"encoding/json"
	"slices"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
)

func (c *cluster) statusBy(h *host, code int, flags ...string) *api.Status {
	c.T.Helper()
	result, err := h.Coppice(append([]string{"status", "--json"}, flags...)...)
	c.Must(err)
	var status api.Status
	if err := json.Unmarshal([]byte(result.Stdout), &status); err != nil || result.Code != code {
		c.T.Fatalf("coppice status on %s exits with %d, want %d and JSON (%v):\n%s%s", h.Name, result.Code, code, err, result.Stdout, result.Stderr)
	}
	return &status
}

// staysStopped checks what an operator stopped before the mark.
func (c *cluster) staysStopped(status *api.Status, mark apptrace.Entry) {
	c.T.Helper()
	for _, p := range status.Processes {
		if stopped := string(p.Name) == mark.Name; stopped != (p.State == aggregate.Down) || stopped != p.Held {
			c.T.Errorf("%s is %s, and held is %t", p.Name, p.State, p.Held)
		}
	}
	if last := c.Apps.CopyOf(mark.Name); last != mark {
		c.T.Errorf("an operator had stopped it, yet: %v", last)
	}
}

func TestThreeWaySplit(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+everywhere)
	c.Coppice(c.H(1), 0, "stop", "m3")
	stopped, m1, m2, mark := c.Apps.CopyOf("m3"), c.Apps.CopyOf("m1"), c.Apps.CopyOf("m2"), apptrace.Now()
	for _, h := range c.Hosts {
		c.Must(c.Net.Isolate(h.Host))
	}
	c.Apps.AwaitGone(m1)
	c.Apps.AwaitGone(m2)
	c.Apps.Undisturbed(mark, c.failoverTime(), "p1", "p2", "p3")
	if starts := c.Apps.Trace().Since(mark).Event(apptrace.Start); len(starts) > 0 {
		t.Fatalf("without a quorum:\n%s", starts)
	}
	c.Status.AwaitWarning(c.H(2), "no quorum")

	c.Must(c.Net.Heal())
	c.Apps.Replaced(m1)
	c.Apps.Replaced(m2)
	c.staysStopped(c.SettleAll(), stopped)
	c.Apps.Undisturbed(mark, 0, "p1", "p2", "p3")
}

func TestPowerOffOfEverything(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+everywhere)
	c.Coppice(c.H(1), 0, "stop", "p2")
	stopped := c.Apps.CopyOf("p2")
	old := c.Apps.Trace().Event(apptrace.Start).Name("m1", "m2", "m3", "p3")
	for _, h := range c.Hosts {
		c.Must(h.PowerOff())
	}
	// Only the very first start needs every decider.
	c.Must(c.H(3).Boot(), c.H(2).Boot())
	for _, entry := range old {
		c.Apps.Replaced(entry)
	}
	c.Must(c.H(1).Boot())
	c.staysStopped(c.SettleAll(), stopped)
}

func TestLosingTheQuorumStopsOnlyWhatCouldMove(t *testing.T) {
	t.Parallel()
	// The end of a lease is no crash, so not even these keys keep the process from coming back.
	c := start(t, hosts(3, roomy)+"max_restarts = 0\nrestart = \"never\"\n"+movableAndPinned)
	old, pinned, mark := c.Apps.CopyOf("movable"), c.Apps.CopyOf("pinned"), apptrace.Now()
	for _, h := range c.Hosts[1:] {
		c.Must(h.EndDaemon(decider, syscall.SIGTERM))
	}
	c.Apps.AwaitEvent(mark, "movable", apptrace.Stop)
	c.Apps.Undisturbed(mark, atLength(c.Lease()/2, 5*time.Minute), "pinned")
	c.Apps.Steps(mark, []string{"movable"}, stopping("movable"))
	if status := c.statusBy(c.H(1), 1); status.Quorum || processIn(status, "pinned").PID != pinned.PID {
		t.Errorf("the status is %+v, want no quorum and the pid of %v", status, pinned)
	}
	c.Contains(c.Coppice(c.H(1), 1, "stop", "pinned"), "quorum")

	for _, h := range slices.Backward(c.Hosts[1:]) {
		c.Daemons.Start(h, decider)
	}
	c.Apps.Replaced(old)
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0, "pinned")
}
